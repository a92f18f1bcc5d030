/* Preloaded into a daemon, keeps the thread named $HOLD_THREAD from starting while the file $HOLD_FILE exists.
 *
 * A Rust thread sets its own name before it runs any of its work, so a thread that waits here holds no lock.
 * The file $HOLD_FILE.PID tells the test that the thread was found. */

#define _GNU_SOURCE
#include <dlfcn.h>
#include <fcntl.h>
#include <limits.h>
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

int pthread_setname_np(pthread_t thread, const char *name) {
    int (*set_name)(pthread_t, const char *) = dlsym(RTLD_NEXT, "pthread_setname_np");
    const char *held_name = getenv("HOLD_THREAD"), *hold_file = getenv("HOLD_FILE");
    if (held_name && hold_file && strcmp(name, held_name) == 0) {
        char marker[PATH_MAX];
        snprintf(marker, sizeof marker, "%s.%d", hold_file, getpid());
        close(creat(marker, 0644));
        while (access(hold_file, F_OK) == 0) usleep(20000);
    }
    return set_name(thread, name);
}

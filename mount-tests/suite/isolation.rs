//! A call or a notice to the kernel that is stuck on one tier does not hold up another tier.

use std::fs::{self, File};
use std::io::Write;
use std::thread::{scope, sleep};
use std::time::Duration;

use crate::support::*;

/// Time for a call in another thread to get as far as it can. If it has not, a test passes without having tested.
const TIME_TO_BLOCK: Duration = Duration::from_millis(700);

#[test]
fn a_hung_server_times_out_while_a_retried_open_is_stuck_on_a_frozen_ssd() {
    let rig = Rig::new();
    put(rig.tier("ssd", "ssd").join("leased"), "old");
    put(rig.path("nas.server/far/f"), "far");
    rig.tier("nas", "nas");
    let pool = rig.mount_config(&format!("[[tier]]\npath = 'ssd'\n{}", network_tier("nas", "3s")));
    assert_eq!(names(pool.at("far")), ["f"]);
    let lease = Background::python(
        &rig,
        "import fcntl, os, signal
signal.signal(signal.SIGIO, signal.SIG_IGN)
fcntl.fcntl(os.open('ssd/leased', os.O_RDONLY), fcntl.F_SETLEASE, fcntl.F_RDLCK)",
    );

    scope(|scope| {
        // The open waits for the lease. The daemon tries it again once the disk is frozen.
        scope.spawn(|| File::create(pool.at("leased")).unwrap());
        sleep(TIME_TO_BLOCK);
        let frozen = rig.freeze("ssd");
        drop(lease);
        sleep(TIME_TO_BLOCK);

        rig.tier("hang", "nas");
        let outcome = fs::read(pool.at("far/f"));
        rig.tier("resume", "nas");
        assert!(matches!(errno(outcome), Errno::IO | Errno::TIMEDOUT));
        assert!(frozen.is_still_frozen(), "the server's deadline waited for the SSD");
    });
}

#[test]
fn a_grown_file_is_sent_whole_while_a_page_of_a_frozen_disk_cannot_be_dropped() {
    let rig = Rig::new();
    let (healthy, hung) = (rig.tier("ssd", "healthy"), rig.tier("ssd", "hung"));
    put(healthy.join("log"), noise(0, 1000));
    put(hung.join("mapped"), noise(0, 65536));
    let pool = rig.mount("healthy=hdd:hung=hdd", &format!("timeout={LONG_TIMEOUT}"));
    let append = |path| File::options().append(true).open(path).unwrap().write_all(&noise(1, 1000)).unwrap();
    let grow_and_send = || {
        let held = File::open(pool.at("log")).unwrap();
        std::io::copy(&mut &held, &mut std::io::sink()).unwrap();
        append(healthy.join("log"));
        let (sent, expected) = (read_by_sendfile(&File::open(pool.at("log")).unwrap()), fs::read(healthy.join("log")));
        assert!(sent == expected.unwrap(), "{} bytes were sent of {}", sent.len(), stat(healthy.join("log")).len());
    };
    grow_and_send();

    let _dirty_page = Background::python(
        &rig,
        "import mmap, os
mapping = mmap.mmap(os.open('pool/mapped', os.O_RDWR), 0)
mapping[0] = 1",
    );
    append(hung.join("mapped"));
    scope(|scope| {
        let frozen = rig.freeze("hung");
        // The file has changed, so this open drops its pages. The kernel must first write the dirty one.
        scope.spawn(|| fs::read(pool.at("mapped")).unwrap());
        sleep(2 * TIME_TO_BLOCK);
        for _ in 0..3 {
            grow_and_send();
        }
        assert!(frozen.is_still_frozen(), "the healthy disk waited for the frozen one");
    });
}

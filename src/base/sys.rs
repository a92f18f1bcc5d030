//! Calls about the process and the kernel, and system calls that have no safe wrapper. The project has no other
//! `unsafe`.
#![allow(unsafe_code)]

use std::ffi::CString;
use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd, IntoRawFd, OwnedFd};

/// Closes `fd`, with the error that dropping it would swallow.
pub fn close(fd: OwnedFd) -> rustix::io::Result<()> {
    // SAFETY: the descriptor was owned and is consumed here, so nothing uses or closes it again.
    unsafe { rustix::io::try_close(fd.into_raw_fd()) }
}

/// Sets the user and group that this thread, and no other, uses for file access. Returns the previous pair.
pub fn set_file_ids(uid: u32, gid: u32) -> (u32, u32) {
    // SAFETY: both calls take and return plain integers, and touch no memory of ours.
    unsafe { (libc::setfsuid(uid) as u32, libc::setfsgid(gid) as u32) }
}

/// Whether this thread has the scheduler's default policy.
pub fn has_normal_policy() -> bool {
    // SAFETY: the call takes and returns plain integers.
    unsafe { libc::syscall(libc::SYS_sched_getscheduler, 0) == libc::c_long::from(libc::SCHED_OTHER) }
}

#[repr(i32)]
pub enum SchedulingPolicy {
    Normal = libc::SCHED_OTHER,
    /// A thread that wakes up preempts no other.
    Batch = libc::SCHED_BATCH,
    Idle = libc::SCHED_IDLE,
}

/// The nice value of `thread` stays.
pub fn set_policy(thread: rustix::process::Pid, policy: SchedulingPolicy) {
    let (policy, priority): (_, libc::c_int) = (policy as libc::c_int, 0);
    // SAFETY: the kernel reads a struct of one int, which outlives the call.
    unsafe { libc::syscall(libc::SYS_sched_setscheduler, thread.as_raw_pid(), policy, &raw const priority) };
}

/// How many times this thread has given up its core to wait for something.
pub fn sleep_count() -> libc::c_long {
    // SAFETY: the struct holds only integers, so zeros are valid. The kernel writes one such struct, which outlives the call.
    unsafe {
        let mut usage: libc::rusage = std::mem::zeroed();
        libc::getrusage(libc::RUSAGE_THREAD, &raw mut usage);
        usage.ru_nvcsw
    }
}

/// How long a thread of this process has run.
pub fn cpu_time(thread: rustix::process::Pid) -> Option<std::time::Duration> {
    /// The low bits of a clock's id that say: the scheduler's own count, for one thread.
    const THREAD_CLOCK: libc::clockid_t = 6;
    let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: the kernel writes one timespec, which outlives the call.
    let outcome = unsafe { libc::clock_gettime(!thread.as_raw_pid() << 3 | THREAD_CLOCK, &raw mut time) };
    (outcome == 0).then(|| std::time::Duration::new(time.tv_sec as u64, time.tv_nsec as u32))
}

/// Fixes this thread's I/O priority at what it is now. Unless it is set, it follows the scheduler's policy.
pub fn keep_io_priority() {
    const ONE_THREAD: libc::c_int = 1;
    const CLASS_SHIFT: u32 = 13;
    const BEST_EFFORT: libc::c_int = 2 << CLASS_SHIFT;
    let level = (rustix::process::getpriority_process(None).unwrap_or(0) + 20) / 5;
    // SAFETY: both calls take and return plain integers.
    unsafe {
        if libc::syscall(libc::SYS_ioprio_get, ONE_THREAD, 0) >> CLASS_SHIFT == 0 {
            libc::syscall(libc::SYS_ioprio_set, ONE_THREAD, 0, BEST_EFFORT | level);
        }
    }
}

/// Makes all threads share one heap. With a heap for each thread, a page that one worker allocated and another
/// evicted would leave room that only the first worker could use, and resident memory would grow to several
/// times the budget.
pub fn share_one_heap() {
    #[cfg(target_env = "gnu")]
    // SAFETY: mallopt takes plain integers, and may be called at any time.
    unsafe {
        libc::mallopt(libc::M_ARENA_MAX, 1);
        // Large buffers get mappings of their own, and never leave holes among the pages.
        libc::mallopt(libc::M_MMAP_THRESHOLD, (1 << 20) + 1024);
        libc::mallopt(libc::M_TOP_PAD, 2 << 20);
    }
}

/// Gives freed heap memory back to the system.
pub fn trim_heap() {
    #[cfg(target_env = "gnu")]
    // SAFETY: malloc_trim takes a plain integer, and is thread-safe.
    unsafe {
        libc::malloc_trim(0);
    }
}

/// How many pages of a range of a file are in the kernel's cache. `None` before Linux 6.5.
pub fn cached_pages(fd: BorrowedFd<'_>, offset: u64, len: u64) -> Option<u64> {
    const SYS_CACHESTAT: libc::c_long = 451;
    let (range, mut counts) = ([offset, len], [0u64; 5]);
    // SAFETY: cachestat reads a struct of two u64 and writes one of five, and both arrays outlive the call.
    let outcome = unsafe { libc::syscall(SYS_CACHESTAT, fd.as_raw_fd(), range.as_ptr(), counts.as_mut_ptr(), 0) };
    (outcome == 0).then_some(counts[0])
}

/// Where on its disk a file's first extent starts, in bytes.
pub fn first_block(fd: BorrowedFd<'_>) -> Option<u64> {
    /// `struct fiemap`, followed by one `struct fiemap_extent`.
    #[repr(C)]
    #[derive(Default)]
    struct Map {
        start: u64,
        length: u64,
        flags: u32,
        mapped_extents: u32,
        extent_count: u32,
        reserved: u32,
        logical: u64,
        physical: u64,
        rest_of_extent: [u64; 5],
    }
    const FS_IOC_FIEMAP: libc::Ioctl = libc::_IOWR::<[u64; 4]>(b'f' as u32, 11);
    let mut map = Map { length: u64::MAX, extent_count: 1, ..Map::default() };
    // SAFETY: the kernel writes the header and at most `extent_count` extents, all within `map`, which outlives the call.
    let outcome = unsafe { libc::ioctl(fd.as_raw_fd(), FS_IOC_FIEMAP, &raw mut map) };
    (outcome == 0 && map.mapped_extents > 0).then_some(map.physical)
}

/// Whether the kernel would grant a read lease on the file `fd`, as it does only while nobody has the file open for
/// writing. The lease is given up at once.
pub fn can_lease_for_reading(fd: BorrowedFd<'_>) -> bool {
    const F_SETSIG: i32 = 10;
    // SAFETY: each of the three commands takes a plain integer, and touches no memory.
    let control = |command: i32, value: i32| unsafe { libc::fcntl(fd.as_raw_fd(), command, value) == 0 };
    // An open that comes in between signals the lease's holder. SIGIO would end the process, and SIGURG is ignored.
    control(F_SETSIG, libc::SIGURG)
        && control(libc::F_SETLEASE, libc::F_RDLCK)
        && control(libc::F_SETLEASE, libc::F_UNLCK)
}

/// The type and the bytes of the handle by which the kernel names the object `fd`.
pub fn file_handle(fd: BorrowedFd<'_>) -> Option<(i32, Vec<u8>)> {
    /// `struct file_handle`, with room for the longest handle.
    #[repr(C)]
    struct Handle {
        len: u32,
        kind: i32,
        bytes: [u8; 128],
    }
    let (mut handle, mut mount_id) = (Handle { len: 128, kind: 0, bytes: [0; 128] }, 0i32);
    let (call, fd, flags) = (libc::SYS_name_to_handle_at, fd.as_raw_fd(), libc::AT_EMPTY_PATH);
    // SAFETY: the kernel writes the header and at most `len` bytes, all within `handle`, and one int. Both outlive the call.
    let outcome = unsafe { libc::syscall(call, fd, c"".as_ptr(), &raw mut handle, &raw mut mount_id, flags) };
    if outcome != 0 {
        return None;
    }
    Some((handle.kind, handle.bytes.get(..handle.len as usize)?.to_vec()))
}

/// A new fanotify group.
pub fn fanotify_init(flags: u32) -> Option<OwnedFd> {
    // SAFETY: the call takes plain integers. A result that is not negative is a new descriptor, which nothing else owns.
    unsafe { Some(libc::fanotify_init(flags, 0)).filter(|fd| *fd >= 0).map(|fd| OwnedFd::from_raw_fd(fd)) }
}

/// Has a fanotify `group` report the `events` of the filesystem that holds `path`. Returns whether that has worked.
pub fn mark_filesystem(group: BorrowedFd<'_>, events: u64, path: &str) -> bool {
    let (Ok(path), flags) = (CString::new(path), libc::FAN_MARK_ADD | libc::FAN_MARK_FILESYSTEM) else { return false };
    // SAFETY: the kernel reads the path, which ends in a NUL and outlives the call.
    unsafe { libc::fanotify_mark(group.as_raw_fd(), flags, events, libc::AT_FDCWD, path.as_ptr()) == 0 }
}

/// How many blocks this thread has read from disks, or has left to be written to them.
pub fn blocks_read_and_written() -> u64 {
    // SAFETY: the struct is all integers, so zeros are valid. The kernel writes one such struct, which outlives the call.
    let usage = unsafe {
        let mut usage: libc::rusage = std::mem::zeroed();
        libc::getrusage(libc::RUSAGE_THREAD, &raw mut usage);
        usage
    };
    usage.ru_inblock as u64 + usage.ru_oublock as u64
}

/// Asks for `memory`, which starts on a page, to be made of huge pages.
pub fn prefer_huge_pages(memory: &mut [u8]) {
    // SAFETY: the range is ours, and this advice changes neither its content nor its protection.
    let _ = unsafe { rustix::mm::madvise(memory.as_mut_ptr().cast(), memory.len(), rustix::mm::Advice::LinuxHugepage) };
}

/// Ends the process as `kill -9` would.
pub fn kill_self() {
    let _ = rustix::process::kill_process(rustix::process::getpid(), rustix::process::Signal::KILL);
}

/// `version` is a major and a minor number.
pub fn kernel_is_at_least(version: [u32; 2]) -> bool {
    let release = rustix::system::uname().release().to_string_lossy().into_owned();
    release.split(['.', '-']).take(2).map(|part| part.parse().unwrap_or(0)).ge(version)
}

/// Writes `bytes`, and one more byte from an address that cannot be read. So the write fails once `bytes` are taken.
pub fn write_with_unreadable_byte(fd: BorrowedFd<'_>, bytes: &[u8]) {
    let parts = [
        libc::iovec { iov_base: bytes.as_ptr().cast_mut().cast(), iov_len: bytes.len() },
        libc::iovec { iov_base: std::ptr::null_mut(), iov_len: 1 },
    ];
    // SAFETY: `parts` and `bytes` outlive the call, which only reads them. The kernel checks the null address.
    unsafe { libc::writev(fd.as_raw_fd(), parts.as_ptr(), 2) };
}

//! The calls that rustix lacks. This is the only `unsafe` in the project.
#![allow(unsafe_code)]

/// Sets the ids that this thread, and no other, uses for file access. Returns the ones it had.
pub fn set_file_ids(uid: u32, gid: u32) -> (u32, u32) {
    // SAFETY: both calls take and return plain integers, and touch no memory of ours.
    unsafe { (libc::setfsuid(uid) as u32, libc::setfsgid(gid) as u32) }
}

/// Makes all threads share one heap. With a heap each, a page that one worker allocated and another evicted would
/// leave room that only the first could use, and resident memory would grow to several times the budget.
pub fn share_one_heap() {
    #[cfg(target_env = "gnu")]
    // SAFETY: mallopt takes plain integers, and may be called at any time.
    unsafe {
        libc::mallopt(libc::M_ARENA_MAX, 1);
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

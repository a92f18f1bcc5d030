//! Finding out how a program has named a file, from the system call that the program is asleep in. No request says so.

use crate::backend::Caller;
use crate::kernel::{Call, Reach};

/// A caller that shares this thread's core falls asleep only once this thread gives way.
const MAX_YIELDS: usize = 3;

/// `None` while the thread `pid` is running.
pub fn reach(pid: u32, call: Call) -> Option<Reach> {
    if pid == 0 {
        return Some(Reach::Unknown);
    }
    for _ in 0..MAX_YIELDS {
        // Only those who may trace a thread can read this file.
        let line = std::fs::read_to_string(format!("/proc/{pid}/syscall")).unwrap_or_default();
        if line.starts_with("running") {
            std::thread::yield_now();
            continue;
        }
        let reach = reach_by(&line, call);
        let is_nfs_server = reach == Reach::Unknown && Caller { pid, ..Caller::DAEMON }.is_kernel_thread();
        return Some(if is_nfs_server { Reach::FileHandle } else { reach });
    }
    None
}

/// `line` has the number of a system call, and its arguments in hexadecimal. A 32-bit program has other numbers, so a number
/// counts only along with the request that it leads to.
fn reach_by(line: &str, call: Call) -> Reach {
    let mut words = line.split_whitespace();
    let Some(number) = words.next().and_then(|number| number.parse().ok()) else { return Reach::Unknown };
    let has_null_path = words.nth(1) == Some("0x0");
    match (call, number) {
        (Call::SetAttr, libc::SYS_fchmod | libc::SYS_fchown)
        | (Call::GetXattr, libc::SYS_fgetxattr)
        | (Call::ListXattrs, libc::SYS_flistxattr)
        | (Call::SetXattr, libc::SYS_fsetxattr)
        | (Call::RemoveXattr, libc::SYS_fremovexattr) => Reach::Descriptor,
        (Call::SetAttr, libc::SYS_utimensat) if has_null_path => Reach::Descriptor,
        (Call::Open | Call::GetAttr | Call::GetXattr, libc::SYS_open_by_handle_at) => Reach::FileHandle,
        (Call::GetAttr | Call::GetXattr, libc::SYS_openat | libc::SYS_openat2) => Reach::Opening,
        _ => Reach::Unknown,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_call_with_no_path_counts_as_by_descriptor() {
        let reach = |number: libc::c_long, path: &str| reach_by(&format!("{number} 0x3 {path} 0x0\n"), Call::SetAttr);
        assert_eq!(reach(libc::SYS_fchmod, "0x1a4"), Reach::Descriptor);
        assert_eq!(reach(libc::SYS_utimensat, "0x0"), Reach::Descriptor);
        assert_eq!(reach(libc::SYS_utimensat, "0x7ffd10"), Reach::Unknown);
        assert_eq!(reach(libc::SYS_fchmodat, "0x7ffd10"), Reach::Unknown);
        assert_eq!(reach(libc::SYS_fgetxattr, "0x7ffd10"), Reach::Unknown);
        assert_eq!(reach_by("", Call::SetAttr), Reach::Unknown);
    }
}

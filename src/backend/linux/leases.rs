//! Which files have a write lease. Any open of such a file makes the lease's holder, such as Samba, give it up.

use std::time::{Duration, Instant};

use parking_lot::Mutex;

/// Reading the list holds up every lock on the machine for a moment, so one reading serves for this long.
const LIFETIME: Duration = Duration::from_millis(250);

/// When the list was last read, and the inode numbers in it.
static LEASES: Mutex<Option<(Instant, Vec<u64>)>> = Mutex::new(None);

/// Whether a file with this inode number has a write lease, on any filesystem. The list names a btrfs device otherwise
/// than `stat` does, so devices are not compared.
pub fn has_write_lease(inode_number: u64) -> bool {
    let mut leases = LEASES.lock();
    leases.take_if(|(read_at, _)| read_at.elapsed() >= LIFETIME);
    let read = || {
        let text = std::fs::read_to_string("/proc/locks").unwrap_or_default();
        (Instant::now(), text.lines().filter_map(leased_inode).collect())
    };
    leases.get_or_insert_with(read).1.contains(&inode_number)
}

/// The inode number in a line of /proc/locks, unless the line is of a lock, or of a lease that lets others read.
fn leased_inode(line: &str) -> Option<u64> {
    match line.split_whitespace().collect::<Vec<_>>()[..] {
        [_, "LEASE" | "DELEG", state, access, _, file, ..] if access != "READ" || state == "BREAKING" => {
            file.rsplit(':').next()?.parse().ok()
        }
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_leases_that_a_reader_would_break_count() {
        let lines = [
            ("1: LEASE  ACTIVE    WRITE 410 08:01:131 0 EOF", Some(131)),
            ("2: DELEG  ACTIVE    WRITE 411 08:01:132 0 EOF", Some(132)),
            ("3: LEASE  ACTIVE    READ 412 08:01:133 0 EOF", None),
            ("4: POSIX  ADVISORY  WRITE 413 08:01:134 0 EOF", None),
            ("", None),
        ];
        for (line, inode) in lines {
            assert_eq!(leased_inode(line), inode, "{line}");
        }
    }
}

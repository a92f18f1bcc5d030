//! What /proc says of the thread that has made a request, beyond what the request itself carries.

use std::fs::File;
use std::io::Read;

use rustix::thread::CapabilitySet;

/// Every field is empty if the thread has ended.
pub(super) struct ProcStatus {
    thread: u32,
    text: String,
}

impl ProcStatus {
    pub fn read(thread: u32) -> Self {
        Self { thread, text: read_file(thread, "status") }
    }

    fn words(&self, field: &str) -> impl Iterator<Item = &str> {
        self.text.lines().find_map(|line| line.strip_prefix(field)).unwrap_or_default().split_whitespace()
    }

    /// The user and the group that the thread uses for files.
    pub fn file_ids(&self) -> Option<(u32, u32)> {
        let id = |field: &str| self.words(field).nth(3)?.parse().ok();
        id("Uid:").zip(id("Gid:"))
    }

    /// A thread of the kernel has no memory of its own.
    pub fn is_kernel_thread(&self) -> bool {
        !self.text.is_empty() && self.words("VmSize:").next().is_none()
    }

    /// The name of the thread's process. Empty if the thread has ended.
    pub fn program(&self) -> String {
        let process = self.words("Tgid:").find_map(|id| id.parse().ok());
        process.map(|process| read_file(process, "comm").trim_end().to_owned()).unwrap_or_default()
    }

    pub fn groups(&self) -> impl Iterator<Item = u32> {
        self.words("Groups:").filter_map(|gid| gid.parse().ok())
    }

    /// A capability counts only for a file whose owner and group both exist in the thread's user namespace.
    pub fn has_capability_over(&self, wanted: CapabilitySet, uid: u32, gid: u32) -> bool {
        let effective = self.words("CapEff:").find_map(|bits| u64::from_str_radix(bits, 16).ok());
        effective.is_some_and(|bits| CapabilitySet::from_bits_retain(bits).contains(wanted))
            && is_mapped(&read_file(self.thread, "uid_map"), uid)
            && is_mapped(&read_file(self.thread, "gid_map"), gid)
    }
}

fn read_file(thread: u32, name: &str) -> String {
    // A file in /proc has no size. `std::fs::read` would ask for one, and then read in small steps.
    let mut bytes = Vec::with_capacity(4096);
    let _ = File::open(format!("/proc/{thread}/{name}")).and_then(|file| file.take(u64::MAX).read_to_end(&mut bytes));
    String::from_utf8_lossy(&bytes).into_owned()
}

/// Each line of `map` has an id inside the namespace, the same id as the reader knows it, and a count.
fn is_mapped(map: &str, id: u32) -> bool {
    map.lines().any(|line| {
        let numbers: Vec<u64> = line.split_whitespace().filter_map(|number| number.parse().ok()).collect();
        matches!(numbers[..], [_, first, count] if (first..first + count).contains(&id.into()))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_containers_root_has_power_over_its_own_ids_only() {
        let map = "         0     100000      65536\n";
        assert_eq!(
            [0, 99_999, 100_000, 165_535, 165_536].map(|id| is_mapped(map, id)),
            [false, false, true, true, false]
        );
    }
}

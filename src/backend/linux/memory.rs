//! How much memory the machine, and the daemon's cgroups, have to spare.

use std::fs::read_to_string;
use std::path::{Path, PathBuf};
use std::sync::LazyLock;
use std::time::Duration;

use crate::backend::interface::{MemoryLimit, MemoryReport};
use crate::base::mounts::MountTable;

/// The names of a cgroup's files, and of the lines in its `memory.stat` that count memory which the kernel can take back.
struct CgroupFiles {
    limits: &'static [&'static str],
    usage: &'static str,
    reclaimable: &'static [&'static str],
}

const VERSION_2: CgroupFiles = CgroupFiles {
    limits: &["memory.max", "memory.high"],
    usage: "memory.current",
    reclaimable: &["active_file", "inactive_file", "slab_reclaimable"],
};
const VERSION_1: CgroupFiles = CgroupFiles {
    limits: &["memory.limit_in_bytes"],
    usage: "memory.usage_in_bytes",
    reclaimable: &["total_active_file", "total_inactive_file"],
};

/// `None` if /proc/meminfo cannot be read.
pub fn report() -> Option<MemoryReport> {
    let info = read_to_string("/proc/meminfo").ok()?;
    let [total, available] = ["MemTotal:", "MemAvailable:"].map(|name| number_after(&info, name).map(|kib| kib << 10));
    let machine = MemoryLimit { total: total?, available: available? };
    let pressure = read_to_string("/proc/pressure/memory").unwrap_or_default();
    let stalled = pressure.split_whitespace().find_map(|word| word.strip_prefix("total=")?.parse().ok());
    let has_swap = number_after(&info, "SwapTotal:").is_some_and(|kib| kib > 0);
    let counters = if has_swap { read_to_string("/proc/vmstat").unwrap_or_default() } else { String::new() };
    let cgroups = cgroup_limits().into_iter().filter(|limit| limit.total < machine.total);
    Some(MemoryReport {
        limits: cgroups.chain([machine]).collect(),
        stalled: Duration::from_micros(stalled.unwrap_or(0)),
        swapped_in: ["pswpin", "zswpin"].iter().filter_map(|name| number_after(&counters, name)).sum(),
    })
}

/// The number on the line of `text` that starts with the word `name`.
fn number_after(text: &str, name: &str) -> Option<u64> {
    let mut lines = text.lines().map(str::split_whitespace);
    lines.find_map(|mut words| (words.next() == Some(name)).then(|| words.next()?.parse().ok())?)
}

/// The limits of the daemon's cgroup and of those above it. The daemon may have been moved to another cgroup.
fn cgroup_limits() -> Vec<MemoryLimit> {
    /// Where the hierarchy with the memory controller is mounted, which of its cgroups that shows, and whether it is of version 1.
    static HIERARCHY: LazyLock<Option<(PathBuf, PathBuf, bool)>> = LazyLock::new(|| {
        let table = MountTable::read().ok()?;
        let first = table.all().find(|mount| mount.fs_type == "cgroup" && mount.option("memory").is_some());
        let mount = first.or_else(|| table.all().find(|mount| mount.fs_type == "cgroup2"))?;
        Some((mount.point.clone(), mount.root.clone(), first.is_some()))
    });
    let Some((point, root, is_version_1)) = &*HIERARCHY else { return Vec::new() };
    let memberships = read_to_string("/proc/self/cgroup").unwrap_or_default();
    let own = memberships.lines().find_map(|line| {
        let (controllers, path) = line.split_once(':')?.1.split_once(':')?;
        let is_ours =
            if *is_version_1 { controllers.split(',').any(|name| name == "memory") } else { controllers.is_empty() };
        is_ours.then(|| Path::new(path).strip_prefix(root).ok())?
    });
    let files = if *is_version_1 { &VERSION_1 } else { &VERSION_2 };
    own.into_iter().flat_map(Path::ancestors).filter_map(|cgroup| limit_of(&point.join(cgroup), files)).collect()
}

/// `None` if the cgroup at `dir` has no limit.
fn limit_of(dir: &Path, files: &CgroupFiles) -> Option<MemoryLimit> {
    let number = |name: &str| read_to_string(dir.join(name)).ok()?.trim().parse::<u64>().ok();
    let total = files.limits.iter().filter_map(|name| number(name)).min().filter(|total| *total < 1 << 60)?;
    let (usage, stat) = (number(files.usage)?, read_to_string(dir.join("memory.stat")).ok()?);
    let reclaimable: u64 = files.reclaimable.iter().filter_map(|name| number_after(&stat, name)).sum();
    Some(MemoryLimit { total, available: total.saturating_sub(usage.saturating_sub(reclaimable)) })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_cgroups_page_cache_counts_as_available_and_its_lower_limit_holds() {
        let dir = tempfile::tempdir().unwrap();
        let write = |name: &str, text: &str| std::fs::write(dir.path().join(name), text).unwrap();
        write("memory.max", "max\n");
        write("memory.current", "900\n");
        write("memory.stat", "anon 500\ninactive_file 300\nactive_file 50\nslab_reclaimable 10\nfile_mapped 7\n");
        assert!(limit_of(dir.path(), &VERSION_2).is_none());
        write("memory.high", "1000\n");
        assert_eq!(limit_of(dir.path(), &VERSION_2).map(|limit| (limit.total, limit.available)), Some((1000, 460)));
    }
}

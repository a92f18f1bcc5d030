//! The names that mounts depend on, in any mount namespace. A kernel that is told to drop such a name detaches the mount.

use std::collections::HashSet;
use std::ffi::{OsStr, OsString};
use std::time::Instant;

use crate::base::TTL;
use crate::base::mounts::MountTable;

#[derive(Default)]
pub struct MountedNames {
    names: HashSet<OsString>,
    read_at: Option<Instant>,
}

impl MountedNames {
    /// Whether a mountpoint, or the source of a bind mount, ends in `name`. The answer may be a second old.
    pub fn contains(&mut self, name: &OsStr) -> bool {
        if self.read_at.is_none_or(|at| at.elapsed() >= TTL) {
            *self = Self { names: read_names(), read_at: Some(Instant::now()) };
        }
        self.names.contains(name)
    }
}

fn read_names() -> HashSet<OsString> {
    let (mut names, mut namespaces) = (HashSet::new(), HashSet::new());
    for process in std::fs::read_dir("/proc").into_iter().flatten().flatten().map(|entry| entry.path()) {
        if process.join("ns/mnt").read_link().is_ok_and(|namespace| namespaces.insert(namespace)) {
            let table = MountTable::parse(&std::fs::read(process.join("mountinfo")).unwrap_or_default());
            let paths = table.all().flat_map(|mount| [&mount.point, &mount.root]);
            names.extend(paths.filter_map(|path| path.file_name()).map(OsStr::to_owned));
        }
    }
    names
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_mountpoints_name_is_known() {
        let mut names = super::MountedNames::default();
        assert!(names.contains("proc".as_ref()) && !names.contains("nothing is mounted on this".as_ref()));
    }
}

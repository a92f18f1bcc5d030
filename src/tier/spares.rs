//! What the pool shows of a tier while it is offline: its pinned files, and the directories above them.

use std::collections::BTreeMap;
use std::ops::Bound;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustc_hash::FxHashMap;

use super::{Attr, Entry, Inode, Tier};

#[derive(Clone)]
pub struct Spare {
    pub attr: Attr,
    /// We keep no ACLs, so the kernel cannot check this one's permissions while the tier is away.
    pub has_acl: bool,
    /// Its name in the SSD cache.
    pub key: Arc<[u8]>,
}

#[derive(Default)]
pub(super) struct Spares {
    by_path: BTreeMap<PathBuf, Spare>,
    by_inode: FxHashMap<Inode, Spare>,
}

impl Tier {
    pub fn set_spares(&self, by_path: BTreeMap<PathBuf, Spare>) {
        let by_inode = by_path.values().map(|spare| (spare.attr.inode, spare.clone())).collect();
        *self.spares.write() = Spares { by_path, by_inode };
    }

    pub fn spare(&self, inode: Inode) -> Option<Spare> {
        self.is_offline().then(|| self.spares.read().by_inode.get(&inode).cloned()).flatten()
    }

    pub(super) fn spare_at(&self, path: &Path) -> Option<Attr> {
        self.is_offline().then(|| self.spares.read().by_path.get(path).map(|spare| spare.attr)).flatten()
    }

    /// `None` if there is nothing in `dir`.
    pub(super) fn list_spares(&self, dir: &Path) -> Option<Vec<Entry>> {
        let spares = self.spares.read();
        let beneath = spares
            .by_path
            .range::<Path, _>((Bound::Excluded(dir), Bound::Unbounded))
            .take_while(|(path, _)| path.starts_with(dir));
        let entry = |(path, spare): (&PathBuf, &Spare)| {
            let name = path.file_name().filter(|_| path.parent() == Some(dir))?;
            Some(Entry { name: name.into(), kind: spare.attr.kind, inode: spare.attr.inode })
        };
        Some(beneath.filter_map(entry).collect::<Vec<_>>()).filter(|entries| !entries.is_empty())
    }
}

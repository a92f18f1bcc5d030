//! Syncing a tier's directories, and knowing which have had no change since their last sync.
//!
//! A directory is *durable* if each change to it is covered by a sync or is in the write-back journal. An `fsync` of a
//! durable directory need not wait for its tier.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::calls::Tier;
use crate::backend::{Attr, Inode, Version};
use crate::base::maps::paths_beneath;
use crate::base::{Result, errno};
use crate::runtime::Instant;
use crate::runtime::sync::Mutex;

const MAX_DIRS: usize = 256;

/// A directory, and its state.
#[derive(Clone, Copy)]
struct DirVersion(Inode, Version);

impl PartialEq for DirVersion {
    fn eq(&self, other: &Self) -> bool {
        self.0 == other.0 && self.1.has_same_bytes(other.1)
    }
}

fn version(attr: &Attr) -> DirVersion {
    DirVersion(attr.inode, Version::of(attr))
}

struct Dir {
    /// Since when the path has been known to lead to this directory.
    known_since: Instant,
    /// When the last complete sync began, and the mount generation then.
    last_sync: Option<(Instant, u32)>,
    unsynced: Unsynced,
    /// The version that the daemon's last sync or change left. Any other version is the work of another program.
    version: Option<DirVersion>,
    version_seen: Instant,
}

/// The changes that neither a sync nor the journal covers, with the time when the last of them ended.
enum Unsynced {
    Nothing,
    OneName(OsString, Instant),
    Several(Instant),
}

/// A directory that is not in the table counts as changed.
#[derive(Default)]
struct Table(BTreeMap<PathBuf, Dir>);

impl Table {
    fn begin_sync(&mut self, dir: &Path) -> Instant {
        if self.0.len() >= MAX_DIRS && !self.0.contains_key(dir) {
            self.0.clear();
        }
        let now = Instant::now();
        let new =
            Dir { known_since: now, last_sync: None, unsynced: Unsynced::Nothing, version: None, version_seen: now };
        self.0.entry(dir.into()).or_insert(new);
        now
    }

    /// A sync that `began` earlier has succeeded. `version` is the directory's from just before the sync.
    fn end_sync(&mut self, dir: &Path, began: Instant, generation: u32, version: Option<DirVersion>) {
        let Some(dir) = self.0.get_mut(dir).filter(|dir| dir.known_since <= began) else { return };
        dir.last_sync = dir.last_sync.max(Some((began, generation)));
        if matches!(dir.unsynced, Unsynced::OneName(_, ended) | Unsynced::Several(ended) if ended < began) {
            dir.unsynced = Unsynced::Nothing;
        }
        if dir.version_seen <= began {
            dir.version = version;
        }
    }

    fn forget_beneath(&mut self, path: &Path) {
        for dir in paths_beneath(&self.0, path) {
            self.0.remove(&dir);
        }
    }

    /// The name `path` has just been made, moved or removed. The versions are its directory's, around that change.
    fn note_change(&mut self, path: &Path, before: Option<DirVersion>, after: Option<DirVersion>) {
        self.forget_beneath(path);
        if let Some((dir, name)) = path.parent().and_then(|dir| self.0.get_mut(dir)).zip(path.file_name()) {
            dir.unsynced = match dir.unsynced {
                Unsynced::Nothing if before == dir.version => Unsynced::OneName(name.into(), Instant::now()),
                _ => Unsynced::Several(Instant::now()),
            };
            dir.version = after;
            dir.version_seen = Instant::now();
        }
    }

    /// The directory, if it has been synced in this mount `generation`.
    fn synced(&mut self, dir: &Path, generation: u32) -> Option<&mut Dir> {
        self.0.get_mut(dir).filter(|dir| dir.last_sync.is_some_and(|(_, then)| then == generation))
    }

    fn mark_journaled(&mut self, path: &Path, generation: u32) -> bool {
        let Some(dir) = path.parent().and_then(|dir| self.synced(dir, generation)) else { return false };
        let is_only_change = matches!(&dir.unsynced, Unsynced::OneName(name, _) if Some(&**name) == path.file_name());
        if is_only_change {
            dir.unsynced = Unsynced::Nothing;
        }
        is_only_change
    }
}

pub struct DirSyncs {
    tier: Arc<Tier>,
    table: Mutex<Table>,
}

impl DirSyncs {
    pub fn new(tier: Arc<Tier>) -> Self {
        Self { tier, table: Mutex::default() }
    }

    /// Blocks. Makes the changes to `dir` from before `when` durable, unless a sync that began since then has done so.
    pub fn sync(&self, dir: &Path, when: Instant) -> Result<()> {
        let fs = &self.tier.fs;
        // Elsewhere, a directory's ctime cannot be relied on to show every change.
        if fs.root_trust().is_remote || !fs.root_trust().keeps_inode_numbers() {
            return fs.resolve(dir)?.reopen_and_sync();
        }
        let generation = fs.generation();
        let last_sync = self.table.lock().synced(dir, generation).and_then(|dir| dir.last_sync);
        if last_sync > Some((when, generation)) {
            return Ok(());
        }
        let began = self.table.lock().begin_sync(dir);
        // A file is found by its path, and not every filesystem syncs a directory's ancestors along with it.
        for ancestor in dir.ancestors().skip(1).filter(|_| last_sync.is_none()) {
            match fs.resolve(ancestor)?.reopen_and_sync() {
                Err(errno!(ACCESS)) => {}
                outcome => outcome?,
            }
        }
        let fd = fs.resolve(dir)?;
        let before = Some(version(&fs.stat(&*fd)?)).filter(|DirVersion(inode, _)| fs.volume_tag(*inode).is_none());
        fd.reopen_and_sync()?;
        self.table.lock().end_sync(dir, began, generation, before);
        Ok(())
    }

    /// Blocks. Runs `change`, which makes, moves or removes the names `paths`, and notes it as unsynced.
    pub(super) fn track<T>(&self, paths: &[&Path], change: impl FnOnce() -> T) -> T {
        let parent_version = |path: &Path| {
            let dir = path.parent().filter(|dir| self.table.lock().0.contains_key(*dir))?;
            self.tier.fs.resolve(dir).and_then(|fd| self.tier.fs.stat(&*fd)).ok().as_ref().map(version)
        };
        let before: Vec<Option<DirVersion>> = paths.iter().map(|path| parent_version(path)).collect();
        let output = change();
        for (position, (path, before)) in paths.iter().zip(before).enumerate() {
            // A rename within one directory is one change, and goes by its new name.
            if paths.get(position + 1).is_some_and(|next| next.parent() == path.parent()) {
                self.table.lock().forget_beneath(path);
                continue;
            }
            let after = parent_version(path);
            self.table.lock().note_change(path, before, after);
        }
        output
    }

    /// Whether each change to `dir`, which now has `attr`, is either synced or journaled.
    pub fn is_durable(&self, dir: &Path, attr: &Attr) -> bool {
        let generation = self.tier.fs.generation();
        let mut table = self.table.lock();
        let dir = table.synced(dir, generation);
        dir.is_some_and(|dir| matches!(dir.unsynced, Unsynced::Nothing) && dir.version == Some(version(attr)))
    }

    /// Returns true if the change just made to `path` is the only unsynced change to its directory. The directory then
    /// counts as durable again, so the caller must journal the change or call `mark_unsynced`.
    pub fn mark_journaled(&self, path: &Path) -> bool {
        let generation = self.tier.fs.generation();
        self.table.lock().mark_journaled(path, generation)
    }

    /// Makes `dir` count as changed until its next sync.
    pub fn mark_unsynced(&self, dir: &Path) {
        if let Some(dir) = self.table.lock().0.get_mut(dir) {
            dir.unsynced = Unsynced::Several(Instant::now());
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// `during` changes while `a/b` is being synced, and `after` afterwards.
    fn journals_new_file(during: &[&str], after: &[&str], generation: u32) -> bool {
        let (mut dirs, dir) = (Table::default(), Path::new("a/b"));
        let began = dirs.begin_sync(dir);
        during.iter().for_each(|path| dirs.note_change(path.as_ref(), None, None));
        // Another sync, which has not ended, must not make up for what the first has missed.
        dirs.begin_sync(dir);
        dirs.end_sync(dir, began, 0, None);
        after.iter().chain(&["a/b/new"]).for_each(|path| dirs.note_change(path.as_ref(), None, None));
        dirs.mark_journaled("a/b/new".as_ref(), generation)
    }

    #[test]
    fn only_the_sole_change_since_a_sync_can_be_journaled() {
        assert!(journals_new_file(&["a/c"], &["a/bb", "a/b/c/d"], 0));
        assert!(!journals_new_file(&[], &[], 1));
        for path in ["a", "a/b", "a/b/other", "a/b/new"] {
            assert!(!journals_new_file(&[path], &[], 0) && !journals_new_file(&[], &[path], 0), "{path}");
        }
    }
}

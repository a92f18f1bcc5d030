//! Which directories have had no change of ours since they were last synced.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};
use std::time::Instant;

use super::{Tier, object};
use crate::base::Result;

const MOST_DIRS: usize = 256;

/// A directory that is not here counts as changed.
#[derive(Default)]
pub(super) struct SyncedDirs(BTreeMap<PathBuf, Dir>);

struct Dir {
    /// Since when its path has led to this directory.
    known: Instant,
    /// The start of its last complete sync, and the tier's era then.
    synced: Option<(Instant, u32)>,
    changes: Changes,
}

/// What no sync covers yet, and when the last of it ended.
enum Changes {
    None,
    One(OsString, Instant),
    Several(Instant),
}

impl SyncedDirs {
    fn begin_sync(&mut self, dir: &Path) -> Instant {
        if self.0.len() >= MOST_DIRS && !self.0.contains_key(dir) {
            self.0.clear();
        }
        let now = Instant::now();
        self.0.entry(dir.into()).or_insert(Dir { known: now, synced: None, changes: Changes::None });
        now
    }

    fn end_sync(&mut self, dir: &Path, began: Instant, era: u32) {
        let Some(dir) = self.0.get_mut(dir).filter(|dir| dir.known <= began) else { return };
        dir.synced = dir.synced.max(Some((began, era)));
        if matches!(dir.changes, Changes::One(_, when) | Changes::Several(when) if when < began) {
            dir.changes = Changes::None;
        }
    }

    /// The name `path` has just been made, moved or removed.
    pub fn note_change(&mut self, path: &Path) {
        let beneath = self.0.range(path.to_owned()..).map(|(dir, _)| dir).take_while(|dir| dir.starts_with(path));
        beneath.cloned().collect::<Vec<_>>().iter().for_each(|dir| drop(self.0.remove(dir)));
        if let Some((dir, name)) = path.parent().and_then(|dir| self.0.get_mut(dir)).zip(path.file_name()) {
            dir.changes = match dir.changes {
                Changes::None => Changes::One(name.into(), Instant::now()),
                _ => Changes::Several(Instant::now()),
            };
        }
    }

    fn synced(&mut self, dir: &Path, era: u32) -> Option<&mut Dir> {
        self.0.get_mut(dir).filter(|dir| dir.synced.is_some_and(|(_, then)| then == era))
    }

    fn vouch_for(&mut self, path: &Path, era: u32) -> bool {
        let is_only =
            |dir: &&mut Dir| matches!(&dir.changes, Changes::One(name, _) if Some(&**name) == path.file_name());
        let dir = path.parent().and_then(|dir| self.synced(dir, era)).filter(is_only);
        dir.map(|dir| dir.changes = Changes::None).is_some()
    }
}

impl Tier {
    /// Blocks. Makes durable what happened in `dir` before `when`, unless a sync since then has.
    pub fn sync_dir(&self, dir: &Path, when: Instant) -> Result<()> {
        let era = self.era();
        if self.synced_dirs.lock().synced(dir, era).is_some_and(|dir| dir.synced > Some((when, era))) {
            return Ok(());
        }
        let began = self.synced_dirs.lock().begin_sync(dir);
        object::sync(self.resolve(dir)?.as_fd())?;
        self.synced_dirs.lock().end_sync(dir, began, era);
        Ok(())
    }

    /// Whether each change that the pool has made in `dir` is either synced or vouched for.
    pub fn is_settled(&self, dir: &Path) -> bool {
        let era = self.era();
        self.synced_dirs.lock().synced(dir, era).is_some_and(|dir| matches!(dir.changes, Changes::None))
    }

    /// If the change just made to `path` is all that unsettles its directory, the caller now answers for making it
    /// durable, and this returns true.
    pub fn vouch_for(&self, path: &Path) -> bool {
        let era = self.era();
        self.synced_dirs.lock().vouch_for(path, era)
    }

    /// Leaves `dir` unsettled until its next sync.
    pub fn unsettle(&self, dir: &Path) {
        self.synced_dirs
            .lock()
            .0
            .get_mut(dir)
            .into_iter()
            .for_each(|dir| dir.changes = Changes::Several(Instant::now()));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// `during` happens while `a/b` is being synced, and `after` afterwards.
    fn vouches_for_new_file(during: &[&str], after: &[&str], era: u32) -> bool {
        let (mut dirs, dir) = (SyncedDirs::default(), Path::new("a/b"));
        let began = dirs.begin_sync(dir);
        during.iter().for_each(|path| dirs.note_change(path.as_ref()));
        // Another sync, which has not ended, must not make up for what the first has missed.
        dirs.begin_sync(dir);
        dirs.end_sync(dir, began, 0);
        after.iter().chain(&["a/b/new"]).for_each(|path| dirs.note_change(path.as_ref()));
        dirs.vouch_for("a/b/new".as_ref(), era)
    }

    #[test]
    fn only_the_sole_change_since_a_sync_is_vouched_for() {
        assert!(vouches_for_new_file(&["a/c"], &["a/bb", "a/b/c/d"], 0));
        assert!(!vouches_for_new_file(&[], &[], 1));
        for path in ["a", "a/b", "a/b/other", "a/b/new"] {
            assert!(!vouches_for_new_file(&[path], &[], 0) && !vouches_for_new_file(&[], &[path], 0), "{path}");
        }
    }
}

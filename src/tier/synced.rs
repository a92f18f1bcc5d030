//! Which directories have had no change since they were last synced.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};
use std::time::Instant;

use rustix::io::Errno;

use super::{Attr, Inode, Tier, Time, object};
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
    /// As our last sync or change left it. Any other is the work of another program.
    mark: Option<Mark>,
    marked: Instant,
}

type Mark = (Inode, Time);

fn mark(attr: &Attr) -> Mark {
    (attr.inode, attr.ctime)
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
        self.0.entry(dir.into()).or_insert(Dir {
            known: now,
            synced: None,
            changes: Changes::None,
            mark: None,
            marked: now,
        });
        now
    }

    fn end_sync(&mut self, dir: &Path, began: Instant, era: u32, mark: Option<Mark>) {
        let Some(dir) = self.0.get_mut(dir).filter(|dir| dir.known <= began) else { return };
        dir.synced = dir.synced.max(Some((began, era)));
        if matches!(dir.changes, Changes::One(_, when) | Changes::Several(when) if when < began) {
            dir.changes = Changes::None;
        }
        if dir.marked <= began {
            dir.mark = mark;
        }
    }

    /// The name `path` has just been made, moved or removed. The marks are its directory's, before and after that.
    fn note_change(&mut self, path: &Path, [before, after]: [Option<Mark>; 2]) {
        let beneath = self.0.range(path.to_owned()..).map(|(dir, _)| dir).take_while(|dir| dir.starts_with(path));
        beneath.cloned().collect::<Vec<_>>().iter().for_each(|dir| drop(self.0.remove(dir)));
        if let Some((dir, name)) = path.parent().and_then(|dir| self.0.get_mut(dir)).zip(path.file_name()) {
            dir.changes = match dir.changes {
                Changes::None if before == dir.mark => Changes::One(name.into(), Instant::now()),
                _ => Changes::Several(Instant::now()),
            };
            (dir.mark, dir.marked) = (after, Instant::now());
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
        if !self.config().write_back || self.is_remote() {
            return object::sync(self.resolve(dir)?.as_fd());
        }
        let era = self.era();
        let last = self.synced_dirs.lock().synced(dir, era).and_then(|dir| dir.synced);
        if last > Some((when, era)) {
            return Ok(());
        }
        let began = self.synced_dirs.lock().begin_sync(dir);
        // The journal will go by this path, and not every filesystem syncs the way to a directory along with it.
        for above in dir.ancestors().skip(1).filter(|_| last.is_none()) {
            match object::sync(self.resolve(above)?.as_fd()) {
                Err(Errno::ACCESS) => {}
                outcome => outcome?,
            }
        }
        let fd = self.resolve(dir)?;
        let before = mark(&self.attr(&fd)?);
        object::sync(fd.as_fd())?;
        self.synced_dirs.lock().end_sync(dir, began, era, Some(before));
        Ok(())
    }

    /// Blocks. Runs `change`, which makes, moves or removes the names `paths`.
    pub(super) fn unsettling<T>(&self, paths: &[&Path], change: impl FnOnce() -> T) -> T {
        if self.synced_dirs.lock().0.is_empty() && !self.config().write_back {
            return change();
        }
        let dir_mark = |path: &Path| {
            let dir = path.parent().filter(|dir| self.synced_dirs.lock().0.contains_key(*dir))?;
            self.resolve(dir).and_then(|fd| self.attr(fd)).ok().as_ref().map(mark)
        };
        let before: Vec<Option<Mark>> = paths.iter().map(|path| dir_mark(path)).collect();
        let output = change();
        for (path, before) in paths.iter().zip(before) {
            let marks = [before, dir_mark(path)];
            self.synced_dirs.lock().note_change(path, marks);
        }
        output
    }

    /// Whether each change in `dir`, which has `attr`, is either synced or vouched for.
    pub fn is_settled(&self, dir: &Path, attr: &Attr) -> bool {
        let (era, mut dirs) = (self.era(), self.synced_dirs.lock());
        dirs.synced(dir, era).is_some_and(|dir| matches!(dir.changes, Changes::None) && dir.mark == Some(mark(attr)))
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
        during.iter().for_each(|path| dirs.note_change(path.as_ref(), [None; 2]));
        // Another sync, which has not ended, must not make up for what the first has missed.
        dirs.begin_sync(dir);
        dirs.end_sync(dir, began, 0, None);
        after.iter().chain(&["a/b/new"]).for_each(|path| dirs.note_change(path.as_ref(), [None; 2]));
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

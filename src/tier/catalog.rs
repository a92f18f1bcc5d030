//! The volumes that have been tiers of this pool, as docs/formats.md describes the list.
//!
//! The journal, the pins and the SSD cache file what they keep under a *volume name*. A name stays with its volume
//! wherever that is mounted, and no other volume gets it.

use std::ffi::OsStr;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Weak};

use serde::{Deserialize, Serialize};

use super::root::Root;
use crate::backend::PrivateDir;
use crate::base::text::{from_stored, shown, to_stored};
use crate::base::{Errno, Error, Result};
use crate::runtime::sync::Mutex;

const FILE_NAME: &str = "tierfs-volumes";
const HEADER: &str = "tierfs volumes 1\n";

pub type VolumeName = Arc<OsStr>;

/// The names of the fields are part of the stored format.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
struct Entry {
    /// The tier's `path` when the volume was first seen, which is what tierfs filed under before it had this list. A
    /// number is added if another volume has that name.
    name: String,
    identity: String,
    /// The tier's `path` when the volume was last seen, and where the volume was mounted then.
    path: String,
    mountpoint: String,
    /// Alive while a tier has the volume open, with that tier's real path.
    #[serde(skip)]
    user: User,
}

#[derive(Clone, Default)]
struct User(Weak<PathBuf>);

impl PartialEq for User {
    fn eq(&self, _: &Self) -> bool {
        true
    }
}

pub struct Catalog {
    dir: Arc<PrivateDir>,
    /// The most recently seen volume is last.
    entries: Mutex<Vec<Entry>>,
    /// What the file has. Held while the file is written.
    saved: Mutex<Vec<Entry>>,
}

fn decode(bytes: &[u8]) -> Option<Vec<Entry>> {
    if bytes.is_empty() {
        Some(Vec::new())
    } else {
        serde_json::from_slice(bytes.strip_prefix(HEADER.as_bytes())?).ok()
    }
}

impl Catalog {
    /// Blocks. With a damaged list, each volume is taken for the one that was first at its path.
    pub fn open(dir: Arc<PrivateDir>) -> Arc<Self> {
        let entries = dir.read(FILE_NAME, u64::MAX).ok().and_then(|bytes| decode(&bytes)).unwrap_or_else(|| {
            log::warn!("the SSD cache's list of volumes is damaged, so each tier is known by its path again");
            Vec::new()
        });
        Arc::new(Self { dir, saved: Mutex::new(entries.clone()), entries: Mutex::new(entries) })
    }

    /// Blocks. The name of the volume of `root`, which has just been opened for the tier with this `path`.
    pub(super) fn claim(&self, path: &Path, root: &mut Root) -> VolumeName {
        let (path, user) = (to_stored(path), Arc::new(root.path.clone()));
        let mut entries = self.entries.lock();
        // A disk and its clone have one identity, and may both be in the pool.
        let is_free = |entry: &Entry| entry.user.0.upgrade().is_none_or(|other| other == user);
        let matches = |entry: &Entry| entry.identity == root.identity && is_free(entry);
        let known = entries.iter().position(|entry| matches(entry) && entry.path == path);
        let name = match known.or_else(|| entries.iter().rposition(matches)) {
            Some(position) => entries.remove(position).name,
            None if entries.iter().any(|entry| entry.name == path) => format!("{path}#{}", entries.len()),
            None => path.clone(),
        };
        let (identity, mountpoint) = (root.identity.clone(), to_stored(&root.mount.point));
        entries.push(Entry { name: name.clone(), identity, path, mountpoint, user: User(Arc::downgrade(&user)) });
        root.claim = Some(user);
        drop(entries);
        if let Err(error) = self.save() {
            log::warn!("cannot save the SSD cache's list of volumes: {error}");
        }
        from_stored(&name).into()
    }

    fn save(&self) -> Result<()> {
        let mut saved = self.saved.lock();
        let entries = self.entries.lock().clone();
        let last_at = |all: &[Entry], path: &str| all.iter().rfind(|entry| entry.path == path).cloned();
        if entries
            .iter()
            .all(|entry| saved.contains(entry) && last_at(&saved, &entry.path) == last_at(&entries, &entry.path))
        {
            return Ok(());
        }
        let json =
            serde_json::to_string_pretty(&entries).map_err(|error| Error::because(Errno::INVAL, error.to_string()))?;
        self.dir.replace(FILE_NAME, format!("{HEADER}{json}\n").as_bytes())?;
        *saved = entries;
        Ok(())
    }

    /// The name of the volume that was last at a tier's `path`, and where that volume was mounted.
    pub(super) fn last_at(&self, path: &Path) -> Option<(VolumeName, PathBuf)> {
        let (path, entries) = (to_stored(path), self.entries.lock());
        let entry = entries.iter().rfind(|entry| entry.path == path)?;
        Some((from_stored(&entry.name).into(), from_stored(&entry.mountpoint).into()))
    }

    /// The identity of a volume's filesystem, and the volume's directory there. `None` if only a path is known.
    pub fn location(&self, name: &OsStr) -> Option<(String, PathBuf)> {
        let entries = self.entries.lock();
        let entry = entries.iter().find(|entry| from_stored(&entry.name) == name)?;
        let (filesystem, dir) = entry.identity.split_once(" /").filter(|(filesystem, _)| *filesystem != "path")?;
        Some((filesystem.into(), from_stored(dir).into()))
    }

    pub fn has_name(&self, name: &OsStr) -> bool {
        self.entries.lock().iter().any(|entry| from_stored(&entry.name) == name)
    }

    /// Blocks. Fails if `root` is only the empty directory on which the volume of the tier with this `path` was
    /// mounted.
    pub fn check_mounted(&self, path: &Path, root: &Root) -> Result<(), String> {
        match self.last_at(path).filter(|(_, point)| !root.mount.point.starts_with(point)) {
            Some((_, point)) if root.fd.read_dir().is_ok_and(|entries| entries.is_empty()) => Err(format!(
                "{} is not mounted; mount it, or put a file in {} to use the bare directory",
                shown(point),
                shown(path)
            )),
            _ => Ok(()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_list_of_format_1_opens_whole() {
        let entries = decode(include_bytes!("fixture/1/tierfs-volumes")).unwrap();
        let found: Vec<[&str; 3]> = entries.iter().map(|entry| [&*entry.name, &entry.identity, &entry.path]).collect();
        assert_eq!(
            found,
            [["/mnt/bay", "fsid 5f0c2a9d11e3b7a4 /", "/media/backup"], ["/mnt/bay#1", "uuid 1234abcd /", "/mnt/bay"]]
        );
    }
}

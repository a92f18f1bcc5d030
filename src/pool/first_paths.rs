//! What keeps a directory's inode number, and so its file handles, across a rename. No I/O.
//!
//! A directory's number is a hash of its *first path*. That is its parent's first path and its own name, unless the
//! directory has been renamed: it then keeps the first path that it had. docs/formats.md describes how these exceptions
//! are stored.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustc_hash::FxHashSet;

use crate::base::maps::paths_beneath;
use crate::base::text::{from_stored, to_stored};
use crate::runtime::Signal;

const HEADER: &str = "tierfs directories 1\n";
/// Beyond this many exceptions, a renamed directory keeps its number only while the kernel knows the directory.
const MAX_EXCEPTIONS: usize = 1 << 16;
/// No name has this in it, so adding it to a first path that is taken gives one that is no directory's natural one.
const SUFFIX: &str = "\0";

#[derive(Default)]
pub struct FirstPaths {
    /// The first path of each directory that lacks its natural one, by the directory's path now.
    exceptions: BTreeMap<PathBuf, Arc<Path>>,
    taken: FxHashSet<Arc<Path>>,
    /// Raised whenever the exceptions change.
    pub changed: Arc<Signal>,
}

/// The first paths of a directory and of the exceptions beneath it, by their paths from that directory.
pub struct Subtree(Vec<(PathBuf, Arc<Path>)>);

impl FirstPaths {
    pub fn of(&self, path: &Path) -> PathBuf {
        if self.exceptions.is_empty() {
            return path.to_owned();
        }
        let nearest = path.ancestors().find_map(|above| Some((above.iter().count(), self.exceptions.get(above)?)));
        let (depth, mut first_path) =
            nearest.map_or((0, PathBuf::new()), |(depth, first_path)| (depth, first_path.to_path_buf()));
        for name in path.iter().skip(depth) {
            first_path.push(name);
            self.make_unique(&mut first_path);
        }
        first_path
    }

    fn make_unique(&self, first_path: &mut PathBuf) {
        while self.taken.contains(&**first_path) {
            first_path.as_mut_os_string().push(SUFFIX);
        }
    }

    /// Like `of`, for a directory that the kernel is about to learn of. The directory keeps the result from now on. A
    /// first path that `is_in_use`, as by a removed directory that a program still has open, is passed over.
    pub fn assign(&mut self, path: &Path, is_in_use: impl Fn(&Path) -> bool) -> PathBuf {
        let mut first_path = self.of(path);
        while is_in_use(&first_path) {
            first_path.as_mut_os_string().push(SUFFIX);
            self.make_unique(&mut first_path);
        }
        if first_path.as_os_str().as_encoded_bytes().ends_with(SUFFIX.as_bytes()) {
            self.insert(path.to_owned(), first_path.as_path().into());
        }
        first_path
    }

    fn insert(&mut self, path: PathBuf, first_path: Arc<Path>) {
        if self.exceptions.len() < MAX_EXCEPTIONS && self.taken.insert(first_path.clone()) {
            self.exceptions.insert(path, first_path).into_iter().for_each(|old| _ = self.taken.remove(&old));
            self.changed.raise();
        }
    }

    /// The directory at `top` has been removed, or is being renamed.
    pub fn take(&mut self, top: &Path) -> Subtree {
        let mut subtree = vec![(PathBuf::new(), self.of(top).into())];
        for path in paths_beneath(&self.exceptions, top) {
            let Some(first_path) = self.exceptions.remove(&path) else { continue };
            self.taken.remove(&first_path);
            subtree.extend((path != top).then(|| (path.iter().skip(top.iter().count()).collect(), first_path)));
            self.changed.raise();
        }
        Subtree(subtree)
    }

    /// A directory that was taken is now at `top`.
    pub fn put(&mut self, top: &Path, subtree: Subtree) {
        for (rest, first_path) in subtree.0 {
            let path: PathBuf = top.iter().chain(&rest).collect();
            let natural = path.parent().zip(path.file_name()).map(|(parent, name)| self.of(parent).join(name));
            if natural.as_deref() != Some(&first_path) {
                self.insert(path, first_path);
            }
        }
    }

    /// Empty if there is nothing to store.
    pub fn encode(&self) -> Vec<u8> {
        let pairs = self.exceptions.iter().map(|(path, first_path)| (to_stored(path), to_stored(&**first_path).into()));
        match serde_json::Map::from_iter(pairs) {
            map if map.is_empty() => Vec::new(),
            map => format!("{HEADER}{}\n", serde_json::Value::Object(map)).into_bytes(),
        }
    }

    /// Takes in what `encode` has given. Returns false if the bytes are damaged.
    pub fn load(&mut self, bytes: &[u8]) -> bool {
        let json = if bytes.is_empty() { Some(&b"{}"[..]) } else { bytes.strip_prefix(HEADER.as_bytes()) };
        let Some(Ok(pairs)) = json.map(serde_json::from_slice::<BTreeMap<String, String>>) else { return false };
        // Loading is no change, so the signal is set aside meanwhile.
        let changed = std::mem::take(&mut self.changed);
        for (path, first_path) in pairs.iter().filter(|(path, _)| !path.is_empty()) {
            self.insert(from_stored(path).into(), Path::new(&from_stored(first_path)).into());
        }
        self.changed = changed;
        true
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_list_of_format_1_opens_whole() {
        let (mut first_paths, stored) = (FirstPaths::default(), include_bytes!("fixture/1/tierfs-directories"));
        assert!(first_paths.load(stored));
        let found = ["Photos/2024/June", "new", "new/raw", "other"].map(|path| first_paths.of(path.as_ref()));
        assert_eq!(found, ["new/June", "new\0", "new\0/raw", "other"].map(PathBuf::from));
        assert_eq!(first_paths.encode(), stored);
        assert!(!FirstPaths::default().load(&stored[..stored.len() - 3]));
    }

    #[test]
    fn each_directory_keeps_a_first_path_of_its_own_through_any_changes() {
        let mut rng = fastrand::Rng::with_seed(1);
        let (mut first_paths, mut dirs) = (FirstPaths::default(), BTreeMap::from([(PathBuf::new(), PathBuf::new())]));
        for _ in 0..3000 {
            let [from, parent] = [(); 2].map(|()| rng.choice(dirs.keys()).unwrap().clone());
            let to = parent.join(["a", "b"][rng.usize(..2)]);
            let is_free = !dirs.contains_key(&to);
            if rng.u8(..3) == 0 && is_free && dirs.len() < 12 {
                dirs.insert(to.clone(), first_paths.assign(&to, |_| false));
            } else if is_free && !to.starts_with(&from) {
                let subtree = first_paths.take(&from);
                first_paths.put(&to, subtree);
                let moved = |path: PathBuf| {
                    path.strip_prefix(&from).map_or(path.clone(), |rest| to.iter().chain(rest).collect())
                };
                dirs = dirs.into_iter().map(|(path, first_path)| (moved(path), first_path)).collect();
            } else if from.parent().is_some() && rng.u8(..4) == 0 {
                first_paths.take(&from);
                dirs.retain(|path, _| !path.starts_with(&from));
            }
            assert!(dirs.iter().all(|(path, first_path)| first_paths.of(path) == *first_path));
            assert_eq!(dirs.values().collect::<FxHashSet<_>>().len(), dirs.len());
            assert!(first_paths.exceptions.keys().all(|path| dirs.contains_key(path)));
        }
    }
}

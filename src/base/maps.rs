//! What the standard library's maps lack.

use std::borrow::Borrow;
use std::collections::{BTreeMap, HashMap};
use std::ffi::{OsStr, OsString};
use std::hash::{BuildHasher, Hash};
use std::ops::Bound;
use std::path::{Path, PathBuf};

/// The entries of `map` at or beneath `top`.
pub fn beneath<'a, K: Borrow<Path> + Ord, V>(
    map: &'a BTreeMap<K, V>,
    top: &'a Path,
) -> impl Iterator<Item = (&'a K, &'a V)> {
    let later = map.range::<Path, _>((Bound::Included(top), Bound::Unbounded));
    later.take_while(move |(path, _)| Borrow::<Path>::borrow(*path).starts_with(top))
}

/// The keys of `map` at or beneath `top`, for a caller that goes on to change the map.
pub fn paths_beneath<K: Borrow<Path> + Ord + Clone, V>(map: &BTreeMap<K, V>, top: &Path) -> Vec<K> {
    beneath(map, top).map(|(path, _)| path.clone()).collect()
}

/// A map from relative paths that have no `.` and no spare slash. It compares their bytes, which is several times faster
/// than comparing paths name by name.
pub struct PathMap<V>(BTreeMap<OsString, V>);

impl<V> Default for PathMap<V> {
    fn default() -> Self {
        Self(BTreeMap::new())
    }
}

impl<V> PathMap<V> {
    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn get(&self, path: &Path) -> Option<&V> {
        self.0.get(path.as_os_str())
    }

    pub fn get_mut(&mut self, path: &Path) -> Option<&mut V> {
        self.0.get_mut(path.as_os_str())
    }

    pub fn insert(&mut self, path: PathBuf, value: V) {
        self.0.insert(path.into(), value);
    }

    pub fn remove(&mut self, path: &Path) -> Option<V> {
        self.0.remove(path.as_os_str())
    }

    pub fn iter(&self) -> impl Iterator<Item = (&Path, &V)> {
        self.0.iter().map(|(path, value)| (Path::new(path), value))
    }

    /// The entries whose keys come after `last` in the map's own order or, with `None`, all entries.
    pub fn after<'a>(&'a self, last: Option<&Path>) -> impl Iterator<Item = (&'a Path, &'a V)> + use<'a, V> {
        let start = last.map_or(Bound::Unbounded, |last| Bound::Excluded(last.as_os_str()));
        self.0.range::<OsStr, _>((start, Bound::Unbounded)).map(|(path, value)| (Path::new(path), value))
    }

    /// The entries beneath `top`, without `top` itself.
    pub fn inside<'a>(&'a self, top: &Path) -> impl Iterator<Item = (&'a Path, &'a V)> + use<'a, V> {
        let prefix = top.join("");
        let later = self.after(Some(&prefix));
        let prefix = prefix.into_os_string().into_encoded_bytes();
        later.take_while(move |(path, _)| path.as_os_str().as_encoded_bytes().starts_with(&prefix))
    }

    /// The keys at or beneath `top`.
    pub fn paths_beneath(&self, top: &Path) -> Vec<PathBuf> {
        let inner = self.inside(top).map(|(path, _)| path.to_owned());
        self.get(top).map(|_| top.to_owned()).into_iter().chain(inner).collect()
    }
}

/// Keeps a map's memory in proportion to what it holds. Call this after a removal. It takes constant time on average.
pub fn shrink_if_sparse<K: Eq + Hash, V, S: BuildHasher>(map: &mut HashMap<K, V, S>) {
    if map.len() < map.capacity() / 8 {
        map.shrink_to(map.len() * 2);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_that_sort_around_a_slash_are_not_beneath_a_path() {
        let (mut map, all) = (PathMap::default(), ["", "a", "a b", "a.b/c", "a/b", "a/b/c", "a0", "ab"]);
        all.iter().for_each(|path| map.insert(path.into(), ()));
        assert_eq!(map.paths_beneath("a".as_ref()), ["a", "a/b", "a/b/c"].map(PathBuf::from));
        assert_eq!(map.paths_beneath("".as_ref()), all.map(PathBuf::from));
    }
}

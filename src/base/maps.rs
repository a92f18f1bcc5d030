//! What the standard library's maps lack.

use std::borrow::Borrow;
use std::collections::{BTreeMap, HashMap};
use std::hash::{BuildHasher, Hash};
use std::ops::Bound;
use std::path::Path;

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

/// Keeps a map's memory in proportion to what it holds. Call this after a removal. It takes constant time on average.
pub fn shrink_if_sparse<K: Eq + Hash, V, S: BuildHasher>(map: &mut HashMap<K, V, S>) {
    if map.len() < map.capacity() / 8 {
        map.shrink_to(map.len() * 2);
    }
}

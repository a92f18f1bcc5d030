//! Keeping a hash map's memory in proportion to what it holds now.

use std::collections::HashMap;
use std::hash::{BuildHasher, Hash};

/// Call this after a removal. It takes constant time on average.
pub fn shrink_if_sparse<K: Eq + Hash, V, S: BuildHasher>(map: &mut HashMap<K, V, S>) {
    if map.len() < map.capacity() / 8 {
        map.shrink_to(map.len() * 2);
    }
}

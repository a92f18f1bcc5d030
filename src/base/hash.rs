//! A hash whose values never change between releases, for numbers that users can see.

use std::hash::Hasher;

/// Hashes the concatenation of `parts`. FNV is a fixed function, unlike std's hasher. The final multiplication spreads
/// the last bytes into the high bits.
pub fn stable_hash(parts: &[&[u8]]) -> u64 {
    let mut hasher = fnv::FnvHasher::default();
    parts.iter().for_each(|part| hasher.write(part));
    let hash = hasher.finish();
    (hash ^ hash >> 32).wrapping_mul(0x9E37_79B9_7F4A_7C15)
}

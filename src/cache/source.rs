//! How callers name files to the cache.

/// The caller's number for a file. The caller may give the number to another file once the cache holds no page of it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct FileId(pub u64);

/// A file, and the tier that its pages are read from.
#[derive(Clone, Copy)]
pub struct Source {
    /// The number that `Cache::add_tier` returned.
    pub tier: usize,
    /// The key under which the file's pages are held.
    pub file: FileId,
    /// A hash that identifies the file even after its `FileId` has gone to another file. Ghosts are keyed by it.
    pub name: u64,
}

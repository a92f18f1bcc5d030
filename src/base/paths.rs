//! Building paths.

use std::ffi::OsStr;
use std::path::{Path, PathBuf};

/// The same as `dir.join(name)`, for code that runs once for each file of a directory. `join` allocates and then grows the
/// allocation, and growing takes the lock of the heap that all threads share.
pub fn child(dir: &Path, name: &OsStr) -> PathBuf {
    let mut path = PathBuf::with_capacity(dir.as_os_str().len() + 1 + name.len());
    path.push(dir);
    path.push(name);
    path
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_child_is_spelt_as_by_join() {
        for dir in ["", "a", "a/b", "/"].map(Path::new) {
            assert_eq!(child(dir, "f".as_ref()).as_os_str(), dir.join("f").as_os_str());
        }
    }
}

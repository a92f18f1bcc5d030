//! The paths that `warm`, `pin` and `unpin` take, and the files that those paths stand for.

use std::collections::BTreeMap;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use crate::base::text::{cause, shown};
use crate::control::Client;

#[derive(clap::Args)]
pub struct Arguments {
    /// Files in a pool, or directories, which stand for the files beneath them
    #[arg(required = true)]
    pub paths: Vec<PathBuf>,
}

/// The path of each file, and its size in bytes.
pub type Files = BTreeMap<PathBuf, u64>;

/// `1 file`, `2 files`, and so on.
pub fn file_count(files: usize) -> String {
    format!("{files} file{}", if files == 1 { "" } else { "s" })
}

/// `path` made absolute and free of symlinks, although its last names may not exist.
pub fn resolve_as_far_as_possible(path: &Path) -> io::Result<PathBuf> {
    let path = std::path::absolute(path)?;
    match (path.canonicalize(), path.parent().zip(path.file_name())) {
        (Err(error), Some((parent, name))) if error.kind() == io::ErrorKind::NotFound => {
            Ok(resolve_as_far_as_possible(parent)?.join(name))
        }
        (outcome, _) => outcome,
    }
}

/// A client for each pool that `paths` reach into, with the canonical paths that lie in that pool.
pub fn group_by_pool(paths: &[PathBuf]) -> Result<Vec<(Client, Vec<PathBuf>)>, String> {
    let mut pools: Vec<(Client, Vec<PathBuf>)> = Vec::new();
    for given in paths {
        let path = given.canonicalize().map_err(|error| format!("{}: {}", shown(given), cause(error)))?;
        let client = Client::holding(&path)?;
        match pools.iter_mut().find(|(known, _)| known.mountpoint == client.mountpoint) {
            Some((_, paths)) => paths.push(path),
            None => pools.push((client, vec![path])),
        }
    }
    Ok(pools)
}

/// The regular files at or beneath `paths`. The walk follows no symlink, and enters no filesystem but the client's
/// pool.
pub fn walk(client: &Client, paths: &[PathBuf]) -> Result<Files, String> {
    let device = std::fs::metadata(&client.mountpoint).map_err(cause)?.dev();
    let mut files = Files::new();
    let mut pending = paths.to_vec();
    while let Some(path) = pending.pop() {
        visit(&path, device, &mut files, &mut pending)
            .map_err(|error| format!("{}: {}", shown(&path), cause(error)))?;
    }
    Ok(files)
}

/// Adds a regular file to `files`, or a directory's entries to `pending`. Skips anything that is not on `device`.
fn visit(path: &Path, device: u64, files: &mut Files, pending: &mut Vec<PathBuf>) -> io::Result<()> {
    let metadata = path.symlink_metadata()?;
    if metadata.dev() != device {
        return Ok(());
    }
    if metadata.is_file() {
        files.insert(path.to_owned(), metadata.len());
    } else if metadata.is_dir() {
        for entry in path.read_dir()? {
            pending.push(entry?.path());
        }
    }
    Ok(())
}

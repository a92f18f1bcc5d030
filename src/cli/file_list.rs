//! The paths that `warm`, `pin` and `unpin` take, and the files that those paths stand for.

use std::collections::BTreeMap;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;

use crate::base::text::{cause, shown};
use crate::control::Client;

#[derive(clap::Args)]
pub struct Arguments {
    /// Files in a pool, or directories, which stand for the files now beneath them
    #[arg(required = true)]
    paths: Vec<PathBuf>,
}

/// Each file, and its size.
pub type Files = BTreeMap<PathBuf, u64>;

pub fn file_count(files: usize) -> String {
    format!("{files} file{}", if files == 1 { "" } else { "s" })
}

pub fn group_by_pool(arguments: &Arguments) -> Result<Vec<(Client, Vec<PathBuf>)>, String> {
    let mut pools: Vec<(Client, Vec<PathBuf>)> = Vec::new();
    for given in &arguments.paths {
        let path = given.canonicalize().map_err(|error| format!("{}: {}", shown(given), cause(error)))?;
        let client = Client::holding(&path)?;
        match pools.iter_mut().find(|(known, _)| known.mountpoint == client.mountpoint) {
            Some((_, paths)) => paths.push(path),
            None => pools.push((client, vec![path])),
        }
    }
    Ok(pools)
}

/// Follows no symlink, and stays in the pool.
pub fn walk(client: &Client, paths: &[PathBuf]) -> Result<Files, String> {
    let device = std::fs::metadata(&client.mountpoint).map_err(cause)?.dev();
    let (mut files, mut pending) = (Files::new(), paths.to_vec());
    while let Some(path) = pending.pop() {
        let mut visit = || {
            match path.symlink_metadata()? {
                metadata if metadata.dev() != device => {}
                metadata if metadata.is_file() => _ = files.insert(path.clone(), metadata.len()),
                metadata if metadata.is_dir() => {
                    path.read_dir()?.try_for_each(|entry| entry.map(|entry| pending.push(entry.path())))?
                }
                _ => {}
            }
            io::Result::Ok(())
        };
        visit().map_err(|error| format!("{}: {}", shown(&path), cause(error)))?;
    }
    Ok(files)
}

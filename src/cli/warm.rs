//! `tierfs warm`, `pin` and `unpin`

use std::collections::BTreeMap;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use indicatif::ProgressBar;
use rustix::io::Errno;

use super::{Outcome, complain, print, progress_bar};
use crate::base::text::{bytes, cause, shown};
use crate::control::{self, Client};

/// A tier that keeps whole seconds needs a few before a file that was just written can be trusted.
const PATIENCE: Duration = Duration::from_secs(6);

#[derive(clap::Args)]
pub struct Arguments {
    /// Files in a pool, or directories, which stand for the files now beneath them
    #[arg(required = true)]
    paths: Vec<PathBuf>,
}

/// Each file, and its size.
type Files = BTreeMap<PathBuf, u64>;

pub fn warm(arguments: &Arguments) -> Outcome {
    by_pool(arguments)?.iter().try_for_each(|(client, paths)| {
        let files = walk(client, paths)?;
        let status = client.status()?;
        let room =
            status.ssd_cache.filter(|ssd| ssd.mode != "off").map_or(status.cache.memory_bytes, |ssd| ssd.size_bytes);
        if files.values().sum::<u64>() > room {
            complain(&format!("this is more than the cache's {}, so only part of it can stay", bytes(room)));
        }
        fetch("Warmed", &files)
    })
}

pub fn pin(arguments: &Arguments) -> Outcome {
    by_pool(arguments)?.iter().try_for_each(|(client, paths)| {
        let files = walk(client, paths)?;
        client.pin(files.keys())?;
        fetch("Pinned", &files)
    })
}

pub fn unpin(arguments: &Arguments) -> Outcome {
    by_pool(arguments)?
        .iter()
        .try_for_each(|(client, paths)| print(&format!("Unpinned {}.", count(client.unpin(paths.iter())?))))
}

fn count(files: usize) -> String {
    format!("{files} file{}", if files == 1 { "" } else { "s" })
}

fn by_pool(arguments: &Arguments) -> Result<Vec<(Client, Vec<PathBuf>)>, String> {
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
fn walk(client: &Client, paths: &[PathBuf]) -> Result<Files, String> {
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

fn fetch(verb: &str, files: &Files) -> Outcome {
    let bar = progress_bar("reading", files.values().sum());
    let fetched = |(path, _): &(&PathBuf, &u64)| {
        fetch_one(path, &bar)
            .inspect_err(|error| bar.suspend(|| complain(&format!("{}: {error}", shown(path)))))
            .is_ok()
    };
    let sizes: Vec<u64> = files.iter().filter(fetched).map(|(_, size)| *size).collect();
    bar.finish_and_clear();
    print(&format!("{verb} {}, {}.", count(sizes.len()), bytes(sizes.iter().sum())))?;
    if sizes.len() == files.len() { Ok(()) } else { Err("".into()) }
}

fn fetch_one(path: &Path, bar: &ProgressBar) -> Result<(), String> {
    let (mut offset, mut progress) = (0, Instant::now());
    loop {
        match control::warm(path, offset) {
            Ok(Some(end)) if end <= offset => return Ok(()),
            Ok(Some(end)) => {
                bar.inc(end - offset);
                (offset, progress) = (end, Instant::now());
            }
            // Reading it is all that can be done.
            Ok(None) => {
                return std::fs::File::open(path)
                    .and_then(|file| io::copy(&mut bar.wrap_read(file), &mut io::sink()))
                    .map(drop)
                    .map_err(cause);
            }
            Err(Errno::AGAIN) if progress.elapsed() < PATIENCE => std::thread::sleep(Duration::from_millis(100)),
            Err(Errno::AGAIN) => return Err("it keeps changing, or its mtime is in the future".into()),
            Err(Errno::NOSPC) => return Err("the SSD cache has no room for it".into()),
            Err(error) => return Err(cause(error)),
        }
    }
}

//! `tierfs warm`

use std::io;
use std::path::Path;
use std::time::{Duration, Instant};

use indicatif::ProgressBar;
use rustix::io::Errno;

use super::file_list::{Arguments, Files, file_count, group_by_pool, walk};
use super::output::{Outcome, already_reported, no_ctime_line, print, print_error, progress_bar};
use crate::base::text::{bytes, cause, shown};
use crate::control;

/// How long to retry a file that the daemon cannot cache yet. If a tier's timestamps count whole seconds, a file that
/// was just written could change again with no change of mtime, so the daemon waits a few seconds before caching it.
const STABLE_FILE_TIMEOUT: Duration = Duration::from_secs(8);
const RETRY_INTERVAL: Duration = Duration::from_millis(100);

/// Reads the files into their pool's cache, with a warning if they cannot all fit.
pub fn run(arguments: &Arguments) -> Outcome {
    for (client, paths) in group_by_pool(&arguments.paths)? {
        let files = walk(&client, &paths)?;
        let status = client.status()?;
        for tier in status.tiers.iter().filter(|tier| tier.needs_trust_mtime) {
            print_error(&no_ctime_line(&tier.name));
        }
        let capacity = match status.ssd_cache {
            Some(ssd) if ssd.mode != "off" => ssd.size_bytes,
            _ => status.cache.memory_bytes,
        };
        if files.values().sum::<u64>() > capacity {
            print_error(&format!("this is more than the cache's {}, so only part of it can stay", bytes(capacity)));
        }
        fetch("Warmed", &files)?;
    }
    Ok(())
}

/// Reads `files` into the cache, and prints a summary that starts with `verb`. A file that fails is reported at once,
/// and does not stop the others.
pub fn fetch(verb: &str, files: &Files) -> Outcome {
    let bar = progress_bar("reading", files.values().sum());
    let mut fetched_files = 0;
    let mut fetched_bytes = 0;
    for (path, size) in files {
        match fetch_one(path, &bar) {
            Ok(()) => {
                fetched_files += 1;
                fetched_bytes += size;
            }
            Err(error) => bar.suspend(|| print_error(&format!("{}: {error}", shown(path)))),
        }
    }
    bar.finish_and_clear();
    print(&format!("{verb} {}, {}.", file_count(fetched_files), bytes(fetched_bytes)))?;
    if fetched_files == files.len() { Ok(()) } else { already_reported() }
}

/// Has the daemon copy one file to the SSD cache, piece by piece.
fn fetch_one(path: &Path, bar: &ProgressBar) -> Result<(), String> {
    let mut offset = 0;
    let mut last_progress = Instant::now();
    loop {
        match control::warm(path, offset) {
            Ok(Some(end)) if end <= offset => return Ok(()),
            Ok(Some(end)) => {
                bar.inc(end - offset);
                offset = end;
                last_progress = Instant::now();
            }
            // No SSD cache takes this file, so read the file through the pool to bring it into RAM.
            Ok(None) => {
                let file = std::fs::File::open(path).map_err(cause)?;
                io::copy(&mut bar.wrap_read(file), &mut io::sink()).map_err(cause)?;
                return Ok(());
            }
            Err(Errno::AGAIN) if last_progress.elapsed() < STABLE_FILE_TIMEOUT => std::thread::sleep(RETRY_INTERVAL),
            Err(Errno::AGAIN) => {
                return Err(
                    "it keeps changing, another program has it open for writing, or its mtime is in the future".into(),
                );
            }
            Err(Errno::NOSPC) => return Err("the SSD cache has no room for it".into()),
            Err(error) => return Err(cause(error)),
        }
    }
}

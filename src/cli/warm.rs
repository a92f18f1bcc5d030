//! `tierfs warm`

use std::io;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use indicatif::ProgressBar;
use rustix::io::Errno;

use super::file_list::{Arguments, Files, file_count, group_by_pool, walk};
use super::output::{Outcome, print, print_error, progress_bar};
use crate::base::text::{bytes, cause, shown};
use crate::control;

/// A tier that keeps whole seconds needs a few before a file that was just written can be trusted.
const STABLE_FILE_TIMEOUT: Duration = Duration::from_secs(6);

pub fn run(arguments: &Arguments) -> Outcome {
    group_by_pool(arguments)?.iter().try_for_each(|(client, paths)| {
        let files = walk(client, paths)?;
        let status = client.status()?;
        let room =
            status.ssd_cache.filter(|ssd| ssd.mode != "off").map_or(status.cache.memory_bytes, |ssd| ssd.size_bytes);
        if files.values().sum::<u64>() > room {
            print_error(&format!("this is more than the cache's {}, so only part of it can stay", bytes(room)));
        }
        fetch("Warmed", &files)
    })
}

pub fn fetch(verb: &str, files: &Files) -> Outcome {
    let bar = progress_bar("reading", files.values().sum());
    let fetched = |(path, _): &(&PathBuf, &u64)| {
        fetch_one(path, &bar)
            .inspect_err(|error| bar.suspend(|| print_error(&format!("{}: {error}", shown(path)))))
            .is_ok()
    };
    let sizes: Vec<u64> = files.iter().filter(fetched).map(|(_, size)| *size).collect();
    bar.finish_and_clear();
    print(&format!("{verb} {}, {}.", file_count(sizes.len()), bytes(sizes.iter().sum())))?;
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
            Err(Errno::AGAIN) if progress.elapsed() < STABLE_FILE_TIMEOUT => {
                std::thread::sleep(Duration::from_millis(100))
            }
            Err(Errno::AGAIN) => return Err("it keeps changing, or its mtime is in the future".into()),
            Err(Errno::NOSPC) => return Err("the SSD cache has no room for it".into()),
            Err(error) => return Err(cause(error)),
        }
    }
}

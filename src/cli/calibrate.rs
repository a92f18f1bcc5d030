//! `tierfs calibrate`

use std::fs::File;
use std::io::{self, Write};
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use rustix::fs::{Advice, OFlags};

use super::output::{Outcome, print, progress_bar, toml_path};
use crate::base::buffer::Buffer;
use crate::base::text::{bytes, cause, shown};
use crate::config::{PAGE, TierConfig};

const CHUNK_BYTES: usize = 4 << 20;
const MAX_FILE_BYTES: u64 = 512 << 20;
const MAX_WRITE_TIME: Duration = Duration::from_secs(4);
const SAMPLING_TIME: Duration = Duration::from_secs(3);
const SEGMENT_SIZES: [u64; 7] = [4 << 10, 8 << 10, 16 << 10, 32 << 10, 64 << 10, 128 << 10, 256 << 10];
/// A segment may take this much longer to read than a page.
const MAX_SEGMENT_SLOWDOWN: f64 = 1.18;

#[derive(clap::Args)]
pub struct Arguments {
    /// A directory on the device. It gets a file with no name, of up to 512 MiB, which goes when this ends
    dir: PathBuf,
}

pub fn run(arguments: &Arguments) -> Outcome {
    let survey = crate::tier::survey(&TierConfig::new(std::path::absolute(&arguments.dir)?));
    survey.root?;
    let measured = measure(&survey.path).map_err(|error| format!("{}: {}", shown(&survey.path), cause(error)));
    let (sequential, times) = measured?;
    let fitting =
        SEGMENT_SIZES.iter().zip(times).take_while(|(_, time)| *time <= times[0] * MAX_SEGMENT_SLOWDOWN).last();
    let (segment, time) = fitting.map_or((PAGE, times[0]), |(segment, time)| (*segment, time));
    let samples =
        SEGMENT_SIZES.iter().zip(times).map(|(size, time)| format!("# {:>7}: {:.3} ms\n", bytes(*size), 1e3 * time));
    print(&format!(
        "# The median time of a random read:\n{}[[tier]]\npath = {}\nmedia = \"{}\"\nsegment = \"{}\"\n\
         sequential_throughput = \"{}/s\"\nrandom_throughput = \"{}/s\"",
        samples.collect::<String>(),
        toml_path(&survey.path)?,
        survey.medium,
        bytes(segment),
        bytes(sequential as u64),
        bytes((segment as f64 / time) as u64),
    ))
}

/// Bytes a second in order, and the seconds for a random read of each of `SEGMENT_SIZES`.
fn measure(dir: &std::path::Path) -> io::Result<(f64, [f64; 7])> {
    let (mut file, space) = (tempfile::tempfile_in(dir)?, rustix::fs::statvfs(dir)?);
    let max_size =
        if space.f_blocks == 0 { MAX_FILE_BYTES } else { MAX_FILE_BYTES.min(space.f_bavail * space.f_frsize / 4) };
    let (bar, mut buffer, mut size) = (progress_bar("measuring", 300), Buffer::new(CHUNK_BYTES), 0);
    let started = Instant::now();
    while size + CHUNK_BYTES as u64 <= max_size && started.elapsed() < MAX_WRITE_TIME {
        fastrand::fill(&mut buffer);
        file.write_all(&buffer).and_then(|()| file.sync_data())?;
        size += CHUNK_BYTES as u64;
        bar.set_position(100 * size / max_size);
    }
    if size == 0 {
        return Err(io::Error::other("it needs 16 MiB of free space"));
    }
    // Where direct I/O is refused, pages are dropped before each read.
    let _ = rustix::fs::fcntl_setfl(&file, OFlags::DIRECT);
    rustix::fs::fadvise(&file, 0, None, Advice::Random)?;
    let mut time = |file: &File, offset: u64, len: usize| {
        rustix::fs::fadvise(file, 0, None, Advice::DontNeed)?;
        let started = Instant::now();
        file.read_exact_at(&mut buffer[..len], offset).map(|()| started.elapsed().as_secs_f64())
    };
    let mut seconds = 0.0;
    for offset in (0..size).step_by(CHUNK_BYTES) {
        seconds += time(&file, offset, CHUNK_BYTES)?;
        bar.set_position(100 + 100 * offset / size);
    }
    // The sizes take turns, so that a passing disturbance falls on all alike.
    let (started, mut samples) = (Instant::now(), SEGMENT_SIZES.map(|_| Vec::new()));
    while started.elapsed() < SAMPLING_TIME {
        for (segment, samples) in SEGMENT_SIZES.iter().zip(&mut samples) {
            samples.push(time(&file, fastrand::u64(..size / segment) * segment, *segment as usize)?);
        }
        bar.set_position(200 + (100.0 * started.elapsed().div_duration_f64(SAMPLING_TIME)) as u64);
    }
    let median = |mut samples: Vec<f64>| {
        samples.sort_by(f64::total_cmp);
        samples.get(samples.len() / 2).copied().unwrap_or_default()
    };
    Ok((size as f64 / seconds, samples.map(median)))
}

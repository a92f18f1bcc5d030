//! `tierfs calibrate`: times reads of a temporary file, and prints the `[[tier]]` keys that suit the device.

use std::fs::File;
use std::io::{self, Write};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use indicatif::ProgressBar;
use rustix::fs::{Advice, OFlags};

use super::output::{Outcome, print, progress_bar, toml_path};
use crate::backend::linux::Linux;
use crate::base::buffer::Buffer;
use crate::base::text::{bytes, cause, shown};
use crate::config::{Medium, PAGE, TierConfig};
use crate::runtime::block_on;
use crate::tier::survey;

/// The size of each write, and of each sequential read.
const CHUNK_BYTES: usize = 4 << 20;
/// The most that is written to the temporary file.
const MAX_FILE_BYTES: u64 = 512 << 20;
/// Writing stops after this long, so a slow device gets a smaller file.
const MAX_WRITE_TIME: Duration = Duration::from_secs(4);
/// How long random reads are timed for.
const SAMPLING_TIME: Duration = Duration::from_secs(3);
/// Every value that a tier's `segment` may have. The first is one page.
const SEGMENT_SIZES: [u64; 7] = [4 << 10, 8 << 10, 16 << 10, 32 << 10, 64 << 10, 128 << 10, 256 << 10];
/// A segment size is recommended only if reading a segment takes at most this many times as long as reading a page.
const MAX_SEGMENT_SLOWDOWN: f64 = 1.18;
/// A disk that has to seek takes longer than this for a random read, and an SSD less, even over USB.
const MIN_SEEK_SECONDS: f64 = 1.5e-3;
/// The length on the progress bar of each phase: writing, sequential reads and random reads.
const PHASE_STEPS: u64 = 100;

#[derive(clap::Args)]
pub struct Arguments {
    /// A directory on the device. It gets a file with no name, of up to 512 MiB, which goes when this ends
    dir: PathBuf,
}

struct Measurements {
    /// In bytes a second.
    sequential_throughput: f64,
    /// The median time of a random read of each of `SEGMENT_SIZES`.
    random_read_seconds: [f64; SEGMENT_SIZES.len()],
}

/// Measures the device, and prints the results as TOML that can be pasted into a config.
pub fn run(arguments: &Arguments) -> Outcome {
    let survey = block_on(survey(&Linux::shared(), &TierConfig::new(std::path::absolute(&arguments.dir)?)));
    survey.root?;
    let measured = measure(&survey.path).map_err(|error| format!("{}: {}", shown(&survey.path), cause(error)))?;
    let (segment, segment_seconds) = choose_segment(&measured.random_read_seconds);
    let mut samples = String::new();
    for (size, seconds) in SEGMENT_SIZES.into_iter().zip(measured.random_read_seconds) {
        samples += &format!("# {:>7}: {:.3} ms\n", bytes(size), 1e3 * seconds);
    }
    print(&format!(
        "# The median time of a random read:\n{samples}[[tier]]\npath = {}\nmedia = \"{}\"\nsegment = \"{}\"\n\
         sequential_throughput = \"{}/s\"\nrandom_throughput = \"{}/s\"",
        toml_path(&survey.path)?,
        survey.medium,
        bytes(segment),
        bytes(measured.sequential_throughput as u64),
        bytes((segment as f64 / segment_seconds) as u64),
    ))
}

/// Whether the local disk of `dir` is an SSD or an HDD, and the evidence for that.
pub fn measure_medium(dir: &Path) -> io::Result<(Medium, String)> {
    let seconds = measure(dir)?.random_read_seconds[0];
    let medium = if seconds < MIN_SEEK_SECONDS { Medium::Ssd } else { Medium::Hdd };
    Ok((medium, format!("measured: a random read takes {:.2} ms", 1e3 * seconds)))
}

/// The largest segment size up to which every size is within `MAX_SEGMENT_SLOWDOWN`, and the seconds that it takes.
fn choose_segment(read_seconds: &[f64; SEGMENT_SIZES.len()]) -> (u64, f64) {
    let page_seconds = read_seconds[0];
    let sizes = SEGMENT_SIZES.into_iter().zip(*read_seconds);
    let fast_enough = sizes.take_while(|(_, seconds)| *seconds <= page_seconds * MAX_SEGMENT_SLOWDOWN);
    fast_enough.last().unwrap_or((PAGE, page_seconds))
}

fn measure(dir: &Path) -> io::Result<Measurements> {
    let mut file = tempfile::tempfile_in(dir)?;
    let space = rustix::fs::statvfs(dir)?;
    // The file takes at most a quarter of the free space. Some network filesystems report no size at all.
    let max_size =
        if space.f_blocks == 0 { MAX_FILE_BYTES } else { MAX_FILE_BYTES.min(space.f_bavail * space.f_frsize / 4) };
    let bar = progress_bar("measuring", 3 * PHASE_STEPS);
    let mut buffer = Buffer::new(CHUNK_BYTES);
    let size = fill(&mut file, max_size, &mut buffer, &bar)?;
    if size == 0 {
        return Err(io::Error::other("it needs 16 MiB of free space"));
    }
    // A filesystem may refuse direct I/O. The timings hold even so, because `time_read` drops the cached pages.
    let _ = rustix::fs::fcntl_setfl(&file, OFlags::DIRECT);
    rustix::fs::fadvise(&file, 0, None, Advice::Random)?;
    let mut seconds = 0.0;
    for offset in (0..size).step_by(CHUNK_BYTES) {
        seconds += time_read(&file, offset, &mut buffer)?;
        bar.set_position(PHASE_STEPS + PHASE_STEPS * offset / size);
    }
    let random_read_seconds = time_random_reads(&file, size, &mut buffer, &bar)?;
    Ok(Measurements { sequential_throughput: size as f64 / seconds, random_read_seconds })
}

/// Writes up to `max_size` bytes, and returns how many. The bytes are random, so that nothing can compress them.
fn fill(file: &mut File, max_size: u64, buffer: &mut [u8], bar: &ProgressBar) -> io::Result<u64> {
    let started = Instant::now();
    let mut size = 0;
    while size + CHUNK_BYTES as u64 <= max_size && started.elapsed() < MAX_WRITE_TIME {
        fastrand::fill(buffer);
        file.write_all(buffer)?;
        file.sync_data()?;
        size += CHUNK_BYTES as u64;
        bar.set_position(PHASE_STEPS * size / max_size);
    }
    Ok(size)
}

/// The median seconds of a random read of each of `SEGMENT_SIZES`, in a file of `size` bytes.
fn time_random_reads(
    file: &File,
    size: u64,
    buffer: &mut [u8],
    bar: &ProgressBar,
) -> io::Result<[f64; SEGMENT_SIZES.len()]> {
    let started = Instant::now();
    let mut samples = SEGMENT_SIZES.map(|_| Vec::new());
    while started.elapsed() < SAMPLING_TIME {
        // The sizes take turns, so that a burst of other I/O slows all of the sizes alike.
        for (segment, samples) in SEGMENT_SIZES.into_iter().zip(&mut samples) {
            let offset = fastrand::u64(..size / segment) * segment;
            samples.push(time_read(file, offset, &mut buffer[..segment as usize])?);
        }
        let done = started.elapsed().div_duration_f64(SAMPLING_TIME);
        bar.set_position(2 * PHASE_STEPS + (PHASE_STEPS as f64 * done) as u64);
    }
    Ok(samples.map(median))
}

/// The seconds that it takes to fill `buffer` from the device, with none of the file in the page cache.
fn time_read(file: &File, offset: u64, buffer: &mut [u8]) -> io::Result<f64> {
    rustix::fs::fadvise(file, 0, None, Advice::DontNeed)?;
    let started = Instant::now();
    file.read_exact_at(buffer, offset)?;
    Ok(started.elapsed().as_secs_f64())
}

fn median(mut samples: Vec<f64>) -> f64 {
    samples.sort_by(f64::total_cmp);
    samples.get(samples.len() / 2).copied().unwrap_or_default()
}

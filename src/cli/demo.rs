//! `tierfs demo`

use std::error::Error;
use std::fs::File;
use std::io::{self, Write};
use std::os::unix::fs::{FileExt, PermissionsExt};
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use crossbeam_channel::Receiver;
use rustix::fs::{Advice, fadvise};

use super::output::{Outcome, print};
use super::{process, status};
use crate::backend::linux::Linux;
use crate::backend::{Speed, Throttled};
use crate::base::text::{cause, shown, table};
use crate::config::{Config, Medium, Policy, Prefetch, TierConfig};
use crate::control::Status;
use crate::daemon::Daemon;
use crate::fuse::Mounted;
use crate::runtime::block_on;

const MIB: u64 = 1 << 20;
const CACHE: u64 = 48 * MIB;
const BLOCK: u64 = 128 << 10;

const HDD: Speed = Speed { latency: Duration::ZERO, seek: Duration::from_millis(8), bytes_per_second: 150e6 };
const NAS: Speed = Speed { latency: Duration::from_millis(5), seek: Duration::ZERO, bytes_per_second: 50e6 };

/// Each tier has one large file, which one step of the run reads.
struct Step {
    tier: &'static str,
    medium: Medium,
    file: &'static str,
    size: u64,
    manner: &'static str,
}

const SCAN: Step = Step { tier: "ssd", medium: Medium::Ssd, file: "scan.bin", size: 192 * MIB, manner: "in order" };
const PHOTOS: Step = Step { tier: "hdd", medium: Medium::Hdd, file: "photos.bin", size: 16 * MIB, manner: "shuffled" };
const MUSIC: Step =
    Step { tier: "nas", medium: Medium::Network, file: "music.bin", size: 16 * MIB, manner: "in order" };
const RUN: [(&str, Step); 5] = [("cold", PHOTOS), ("cold", MUSIC), ("scan", SCAN), ("warm", PHOTOS), ("warm", MUSIC)];

/// A folder of small files on the tier of `MUSIC`.
const FOLDER: &str = "notes";
const FOLDER_FILES: u32 = 200;
const FOLDER_FILE_SIZE: u64 = 16 << 10;

#[derive(clap::Args)]
pub struct Arguments {
    /// Clean up and exit after the comparison
    #[arg(long)]
    once: bool,
}

/// Unmounts when dropped, so that removing the scratch directories never goes through a pool.
struct Demo {
    daemon: Arc<Daemon>,
    mounted: Mounted,
}

impl Drop for Demo {
    fn drop(&mut self) {
        let _ = self.mounted.stop();
    }
}

pub fn run(arguments: &Arguments) -> Outcome {
    let signals = process::signals()?;
    let private = std::fs::Permissions::from_mode(0o700);
    let scratch = tempfile::Builder::new().prefix("tierfs-demo-").permissions(private).tempdir();
    let scratch = scratch.map_err(|error| format!("cannot make a scratch directory: {}", cause(error)))?;
    let root = scratch.path().canonicalize()?;
    print(&format!(
        "Three scratch tiers in {}, behind a 48 MiB cache.\n\
         Their slowness is SIMULATED: the hdd takes 8 ms a seek at 150 MB/s, the nas 5 ms a request at 50 MB/s.\n\
         The kernel's cache is emptied before each step, as a busy desktop would empty it.\n\n",
        shown(&root)
    ))?;
    fill(&root).map_err(|error| format!("cannot fill {}: {}", shown(&root), cause(error)))?;
    process::prepare_process();

    let mut rows = vec![vec![String::new(), "read".into()]];
    let label = |step: &Step| format!("{} MiB from the {}, {}", step.size / MIB, step.tier, step.manner);
    rows.extend(RUN.iter().map(|(phase, step)| vec![phase.to_string(), label(step)]));
    let Some(one_by_one) = read_folder(&start(&root, Policy::Cost, Prefetch::Readahead)?, &signals)? else {
        return Ok(());
    };
    let mut last = None;
    for policy in [Policy::Lru, Policy::Cost] {
        drop(last.take());
        last = Some(start(&root, policy, Prefetch::Segment)?);
        rows[0].push(policy.to_string());
        for (row, (_, step)) in rows[1..].iter_mut().zip(&RUN) {
            let Some(time) = read(&root.join("pool"), step, &signals)? else { return Ok(()) };
            row.push(format!("{} ms", time.as_millis()));
        }
    }
    let Some(demo) = last else { return Ok(()) };
    let Some(prefetched) = read_folder(&demo, &signals)? else { return Ok(()) };
    let folder = format!(
        "A cold folder of {FOLDER_FILES} small files on the nas: {} ms one by one, {} ms with prefetch across files.\n",
        one_by_one.as_millis(),
        prefetched.as_millis()
    );
    print(&format!("{}\n{folder}\n{}", table(&rows, 2), status::render(&Status::of(&demo.daemon.pool, false, 0))))?;
    if arguments.once {
        return Ok(());
    }
    let (pool, tierfs) = (shown(root.join("pool")), shown(std::env::current_exe()?));
    print(&format!(
        "\nThe pool stays mounted. In another terminal, try:\n  ls -l {pool}\n  echo hello > {pool}/new.txt\n  \
         {tierfs} where {pool}/*\n  {tierfs} status {pool}\nCtrl-C unmounts it and deletes the scratch tiers."
    ))?;
    process::serve(&demo.mounted, &signals)
}

/// Makes the mountpoint, and each tier with its files.
fn fill(root: &Path) -> io::Result<()> {
    std::fs::create_dir(root.join("pool"))?;
    for step in [SCAN, PHOTOS, MUSIC] {
        std::fs::create_dir(root.join(step.tier))?;
        let mut file = File::create(root.join(step.tier).join(step.file))?;
        // Past its first block a file is a hole, which takes no room.
        file.write_all(step.file.as_bytes())?;
        file.set_len(step.size)?;
    }
    let folder = root.join(MUSIC.tier).join(FOLDER);
    std::fs::create_dir(&folder)?;
    (0..FOLDER_FILES)
        .try_for_each(|number| File::create(folder.join(format!("{number}.txt")))?.set_len(FOLDER_FILE_SIZE))
}

fn start(root: &Path, policy: Policy, prefetch: Prefetch) -> Result<Demo, Box<dyn Error>> {
    let mut config = Config::new(root.join("pool"));
    (config.cache.memory, config.cache.policy, config.cache.prefetch) = (CACHE, policy, prefetch);
    let tier = |step: Step| TierConfig {
        name: step.tier.into(),
        medium: Some(step.medium),
        passthrough: false,
        ..TierConfig::new(root.join(step.tier))
    };
    config.tiers = [SCAN, PHOTOS, MUSIC].map(tier).into();
    let backend = Throttled::new(Linux::shared(), [(root.join(PHOTOS.tier), HDD), (root.join(MUSIC.tier), NAS)]);
    let daemon = block_on(Daemon::start(Arc::new(backend), config))?;
    Ok(Demo { mounted: daemon.mount()?, daemon })
}

/// Reads a step's file, and returns how long that took. `None` if a signal came first.
fn read(pool: &Path, step: &Step, signals: &Receiver<()>) -> io::Result<Option<Duration>> {
    let file = File::open(pool.join(step.file))?;
    fadvise(&file, 0, None, Advice::DontNeed)?;
    let mut blocks: Vec<u64> = (0..step.size / BLOCK).collect();
    if step.manner == "shuffled" {
        fadvise(&file, 0, None, Advice::Random)?;
        fastrand::Rng::with_seed(1).shuffle(&mut blocks);
    }
    let (started, mut buffer) = (Instant::now(), vec![0; BLOCK as usize]);
    for block in blocks {
        if !signals.is_empty() {
            return Ok(None);
        }
        file.read_exact_at(&mut buffer, block * BLOCK)?;
    }
    Ok(Some(started.elapsed()))
}

/// Reads each file of `FOLDER`, and returns how long that took. `None` if a signal came first.
fn read_folder(demo: &Demo, signals: &Receiver<()>) -> io::Result<Option<Duration>> {
    let started = Instant::now();
    for entry in std::fs::read_dir(demo.daemon.pool.config().mountpoint.join(FOLDER))? {
        if !signals.is_empty() {
            return Ok(None);
        }
        std::fs::read(entry?.path())?;
    }
    Ok(Some(started.elapsed()))
}

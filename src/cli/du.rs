//! `tierfs du`

use std::collections::HashSet;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use serde::Serialize;

use super::output::{Outcome, already_reported, print, print_error, print_json};
use crate::base::text::{bytes, cause, shown, table};
use crate::control::{self, Client, Copy};

#[derive(clap::Args)]
pub struct Arguments {
    /// A directory or a file in a pool
    #[arg(default_value = ".")]
    path: PathBuf,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

/// Sums over regular files. `bytes` adds up their lengths.
#[derive(Default, Serialize)]
struct Usage {
    files: u64,
    bytes: u64,
    ram_bytes: u64,
    ssd_bytes: u64,
    pinned_bytes: u64,
}

#[derive(Serialize)]
struct TierUsage {
    name: String,
    /// If so, only what the tier has pinned or indexed is counted.
    is_away: bool,
    #[serde(flatten)]
    usage: Usage,
}

#[derive(Serialize)]
struct Report {
    path: String,
    #[serde(flatten)]
    total: Usage,
    /// In search order.
    tiers: Vec<TierUsage>,
}

impl Usage {
    fn add(&mut self, copy: &Copy, is_shown: bool) {
        self.files += 1;
        self.bytes = self.bytes.saturating_add(copy.size);
        self.ram_bytes += copy.ram_bytes;
        self.ssd_bytes += copy.ssd_bytes;
        // An SSD tier's file needs no pin, and a hidden copy has none.
        self.pinned_bytes += if copy.pinned && is_shown { copy.ssd_bytes } else { 0 };
    }

    fn row(&self, name: &str) -> Vec<String> {
        let sizes = [self.bytes, self.ram_bytes, self.ssd_bytes, self.pinned_bytes].map(bytes);
        [name.to_owned(), self.files.to_string()].into_iter().chain(sizes).collect()
    }
}

/// A walk that follows no symlink, stays in one pool, and counts a file with several names once.
struct Walk {
    device: u64,
    pending: Vec<PathBuf>,
    linked_inodes: HashSet<u64>,
    report: Report,
}

impl Walk {
    fn visit(&mut self, path: &Path) -> Result<(), String> {
        let fail = |error: std::io::Error| format!("{}: {}", shown(path), cause(error));
        let metadata = match path.symlink_metadata() {
            Err(error) if error.kind() == std::io::ErrorKind::NotFound => return Ok(()),
            metadata => metadata.map_err(fail)?,
        };
        if metadata.dev() != self.device {
            return Ok(());
        }
        if metadata.is_dir() {
            return path
                .read_dir()
                .map_err(fail)?
                .try_for_each(|entry| entry.map(|entry| self.pending.push(entry.path())))
                .map_err(fail);
        }
        if !metadata.is_file() || (metadata.nlink() > 1 && !self.linked_inodes.insert(metadata.ino())) {
            return Ok(());
        }
        for (position, copy) in control::locate(path)?.iter().enumerate().filter(|(_, copy)| !copy.directory) {
            self.report.total.add(copy, position == 0);
            let tiers = &mut self.report.tiers;
            if tiers.iter().all(|tier| tier.name != copy.tier) {
                tiers.push(TierUsage {
                    name: copy.tier.clone(),
                    is_away: copy.away.is_some(),
                    usage: Usage::default(),
                });
            }
            tiers.iter_mut().filter(|tier| tier.name == copy.tier).for_each(|tier| tier.usage.add(copy, position == 0));
        }
        Ok(())
    }
}

/// Prints how much is on each tier. What cannot be read is reported, and left out of the sums.
pub fn run(arguments: &Arguments) -> Outcome {
    let fail = |error: std::io::Error| format!("{}: {}", shown(&arguments.path), cause(error));
    let path = arguments.path.canonicalize().map_err(fail)?;
    // A user who may not see the status gets only the tiers that have any of the files.
    let tiers = Client::holding(&path)?.status().map(|status| status.tiers).unwrap_or_default();
    let tiers = tiers
        .into_iter()
        .map(|tier| TierUsage { is_away: tier.offline_reason.is_some(), name: tier.name, usage: Usage::default() })
        .collect();
    let report = Report { path: shown(&arguments.path), total: Usage::default(), tiers };
    let mut walk = Walk {
        device: path.metadata().map_err(fail)?.dev(),
        pending: vec![path],
        linked_inodes: HashSet::new(),
        report,
    };
    let mut is_complete = true;
    while let Some(path) = walk.pending.pop() {
        is_complete &= walk.visit(&path).inspect_err(|problem| print_error(problem)).is_ok();
    }
    if arguments.json {
        print_json(&walk.report)?;
    } else {
        let mut rows =
            vec![["tier", "files", "size", "in RAM", "in the SSD cache", "pinned"].map(String::from).to_vec()];
        rows.extend(walk.report.tiers.iter().map(|tier| tier.usage.row(&tier.name)));
        rows.push(walk.report.total.row("total"));
        let away = walk.report.tiers.iter().filter(|tier| tier.is_away);
        let notes =
            away.map(|tier| format!("{} is away, so only its pinned or indexed files are counted.\n", tier.name));
        print(&(table(&rows, 1) + &notes.collect::<String>()))?;
    }
    if is_complete { Ok(()) } else { already_reported() }
}

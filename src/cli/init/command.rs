//! The arguments of `tierfs init`, and its questions to the user.

use std::io::{IsTerminal, Write};
use std::path::{Path, PathBuf};

use rustix::event::{PollFd, PollFlags, Timespec, poll};

use super::disks::{Disk, describe_all, quoted};
use super::render::{Tier, render};
use crate::backend::linux::{Linux, resolve_mountpoint};
use crate::base::mounts::MountTable;
use crate::base::text::{cause, shown};
use crate::cli::calibrate::measure_medium;
use crate::cli::output::{Outcome, no_ctime_line, print, print_error};
use crate::config::Config;
use crate::runtime::block_on;
use crate::tier::survey_all;

/// A script may run in a terminal that nobody watches.
const ANSWER_TIMEOUT: Timespec = Timespec { tv_sec: 20, tv_nsec: 0 };

#[derive(clap::Args)]
pub struct Arguments {
    /// The tiers in search order, each as `mount` takes it, and then the mountpoint. With none, this lists the disks and shares
    #[arg(value_name = "DIR… MOUNTPOINT")]
    paths: Vec<PathBuf>,
    /// The file to write; it must not exist yet
    #[arg(short, long, value_name = "FILE", default_value = "config.toml")]
    config: PathBuf,
    /// Measure each disk that may misreport whether it rotates, without asking. That takes ten seconds and a temporary file
    #[arg(long)]
    measure: bool,
}

/// Writes a commented config that suits the directories, and prints the command that mounts it.
pub fn run(arguments: &Arguments) -> Outcome {
    let mounts = MountTable::read()?;
    let Some((mountpoint, dirs)) = arguments.paths.split_last() else { return print(&describe_all(&mounts)) };
    if dirs.is_empty() {
        return Err(
            "name the directories, and then the mountpoint, as in `tierfs init /mnt/ssd /mnt/hdd /mnt/pool`".into()
        );
    }
    let config = Config::from_dirs(dirs, &resolve_mountpoint(mountpoint)?)?;
    let is_tier = config.tiers.iter().any(|tier| tier.path == config.mountpoint);
    if let Some(disk) =
        mounts.at(&config.mountpoint).filter(|mount| !is_tier && !mount.is_pool() && mount.fs_type != "autofs")
    {
        let (point, fs_type) = (shown(&disk.point), shown(&disk.fs_type));
        return Err(format!(
            "{point} has {fs_type} mounted on it; add an empty directory for the pool as the last argument"
        )
        .into());
    }
    let refuse =
        |error: std::io::Error| format!("{}: {}; name another with --config", shown(&arguments.config), cause(error));
    // Measuring takes a while, so this is found out first.
    if arguments.config.symlink_metadata().is_ok() {
        return Err(refuse(rustix::io::Errno::EXIST.into()).into());
    }
    let (mut tiers, mut doubts): (Vec<Tier<'_>>, _) = (Vec::new(), String::new());
    for (tier, survey) in config.tiers.iter().zip(block_on(survey_all(&Linux::shared(), &config))?) {
        let mut disk = Disk::at(&survey.path, &survey.root?.mount, &mounts);
        if let Some(medium) = tier.medium {
            (disk.medium, disk.evidence, disk.is_doubtful) = (medium, "as given".into(), false);
        }
        if disk.is_doubtful && (arguments.measure || wants_measuring(&survey.path, &disk)) {
            match measure_medium(&survey.path) {
                Ok((medium, evidence)) => (disk.medium, disk.evidence, disk.is_doubtful) = (medium, evidence, false),
                Err(error) => print_error(&format!("cannot measure {}: {}", shown(&survey.path), cause(error))),
            }
        }
        if disk.is_doubtful {
            doubts += &format!(
                "{} is taken for an {}, which may be wrong. ",
                shown(&survey.path),
                disk.medium.to_string().to_uppercase()
            );
        }
        if !disk.has_true_ctime {
            print(&no_ctime_line(&tier.name))?;
            disk.trusts_mtime = ask("Some tag editors and disk-image tools keep both. Set it?");
        }
        tiers.push((tier, disk));
    }
    write_new_file(&arguments.config, &render(&config, &tiers, &mounts)?).map_err(refuse)?;
    if !doubts.is_empty() {
        print(&format!("{doubts}`tierfs init --measure` finds out, or set `media` yourself."))?;
    }
    let mkdir =
        if config.mountpoint.exists() { String::new() } else { format!("mkdir -p {} && ", quoted(&config.mountpoint)) };
    print(&format!(
        "Wrote {}. Read it, and then: {mkdir}tierfs mount --config {}",
        shown(&arguments.config),
        quoted(&arguments.config)
    ))
}

fn wants_measuring(path: &Path, disk: &Disk) -> bool {
    ask(&format!(
        "{}: {}. Virtual and USB disks often misreport that.\n\
         Measure it, for ten seconds, with a temporary file of up to 512 MiB?",
        shown(path),
        disk.evidence
    ))
}

/// Whether the user answers `question` with yes. False if there is nobody to ask.
fn ask(question: &str) -> bool {
    if !std::io::stdin().is_terminal() || !std::io::stdout().is_terminal() || !std::io::stderr().is_terminal() {
        return false;
    }
    let _ = write!(std::io::stderr(), "{question} [y/N] ");
    let (stdin, mut answer) = (std::io::stdin(), String::new());
    if poll(&mut [PollFd::new(&stdin, PollFlags::IN)], Some(&ANSWER_TIMEOUT)) != Ok(1) {
        let _ = writeln!(std::io::stderr(), "no");
        return false;
    }
    stdin.read_line(&mut answer).is_ok() && answer.trim_start().starts_with(['y', 'Y'])
}

/// Creates the file, and any directories above it. Fails rather than overwrite a file.
fn write_new_file(path: &Path, text: &str) -> std::io::Result<()> {
    if let Some(parent) = path.parent() {
        std::fs::create_dir_all(parent)?;
    }
    std::fs::File::create_new(path)?.write_all(text.as_bytes())
}

//! `tierfs init`

use std::fmt::Write as _;
use std::io::Write;
use std::path::{Path, PathBuf};

use super::output::{Outcome, print, toml_path};
use crate::backend::linux::{Linux, resolve_mountpoint};
use crate::base::text::{cause, shown};
use crate::config::{Config, Medium};
use crate::runtime::block_on;
use crate::tier::{Survey, survey_all};

#[derive(clap::Args)]
pub struct Arguments {
    /// The tiers in search order, and then the mountpoint
    #[arg(value_name = "DIR… MOUNTPOINT", num_args = 2.., required = true)]
    paths: Vec<PathBuf>,
    /// The file to write; it must not exist yet
    #[arg(short, long, value_name = "FILE", default_value = "config.toml")]
    config: PathBuf,
}

/// Detects each directory's medium, writes a commented config, and prints the command that mounts it.
pub fn run(arguments: &Arguments) -> Outcome {
    let (mountpoint, dirs) = arguments.paths.split_last().ok_or("no directory was given")?;
    let config = Config::from_dirs(dirs, &resolve_mountpoint(mountpoint)?)?;
    let surveys = block_on(survey_all(&Linux::shared(), &config))?;
    let text = render(&config, &surveys)?;
    let file = shown(&arguments.config);
    write_new_file(&arguments.config, &text)
        .map_err(|error| format!("{file}: {}; name another with --config", cause(error)))?;
    let mkdir =
        if config.mountpoint.exists() { String::new() } else { format!("mkdir {} && ", shown(&config.mountpoint)) };
    print(&format!("Wrote {file}. Look at each tier's `media`, and then: {mkdir}tierfs mount --config {file}"))
}

/// The text of the config file. `surveys` is in the order of the config's tiers.
fn render(config: &Config, surveys: &[Survey]) -> Result<String, Box<dyn std::error::Error>> {
    let mut text = format!(
        "# Check it with `tierfs check`, and mount it with `tierfs mount`. docs/configuration.md has every key.\n\n\
         mountpoint = {}\n\
         create = \"ff\"         # new files go to the first tier with room; or mfs, lfs, pfrd, epff, epmfs\n\n\
         [cache]\n\
         # memory = \"1GiB\"     # default: an eighth of RAM, taken only as it is used\n",
        toml_path(&config.mountpoint)?
    );
    let ssd = surveys.iter().find(|survey| survey.medium == Medium::Ssd);
    let has_slow_tier = surveys.iter().any(|survey| survey.medium != Medium::Ssd);
    if has_slow_tier && let Some(ssd) = ssd {
        // A path with a newline is written over several lines, and each of them must stay inside the comment.
        let path = toml_path(&ssd.path.join(".tierfs"))?.replace('\n', "\n# ");
        write!(
            text,
            "\n# To keep copies of the slow tiers' data across restarts:\n# [ssd_cache]\n# path = {path}\n# size = \"20GiB\"\n"
        )?;
    }
    for (tier, survey) in config.tiers.iter().zip(surveys) {
        let name = toml::Value::from(&*tier.name);
        let path = toml_path(&tier.path)?;
        write!(
            text,
            "\n[[tier]]\nname = {name}\npath = {path}\nmedia = \"{}\"    # {}\n",
            survey.medium,
            shown(&survey.evidence)
        )?;
        if survey.medium == Medium::Network {
            text += "# optional = true    # go on without it while it is away\n";
        }
    }
    Ok(text)
}

/// Creates the file, and any directories above it. Fails rather than overwrite a file.
fn write_new_file(path: &Path, text: &str) -> std::io::Result<()> {
    if let Some(parent) = path.parent() {
        std::fs::create_dir_all(parent)?;
    }
    std::fs::File::create_new(path)?.write_all(text.as_bytes())
}

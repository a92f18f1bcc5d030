//! `tierfs init`

use std::fmt::Write as _;
use std::io::Write;
use std::path::PathBuf;

use super::output::{Outcome, print, toml_path};
use crate::base::text::{cause, shown};
use crate::config::{Config, Medium};
use crate::pool::{resolve_mountpoint, survey_all};

#[derive(clap::Args)]
pub struct Arguments {
    /// The tiers in search order, and then the mountpoint
    #[arg(value_name = "DIR… MOUNTPOINT", num_args = 2.., required = true)]
    paths: Vec<PathBuf>,
    /// The file to write; it must not exist yet
    #[arg(short, long, value_name = "FILE", default_value = "config.toml")]
    config: PathBuf,
}

pub fn run(arguments: &Arguments) -> Outcome {
    let (mountpoint, dirs) = arguments.paths.split_last().ok_or("no directory was given")?;
    let config = Config::from_dirs(dirs, &resolve_mountpoint(mountpoint)?)?;
    let surveys = survey_all(&config)?;
    let mut text = format!(
        "# Check it with `tierfs check`, and mount it with `tierfs mount`. docs/configuration.md has every key.\n\n\
         mountpoint = {}\n\
         create = \"ff\"         # new files go to the first tier with room; or mfs, lfs, pfrd, epff, epmfs\n\n\
         [cache]\n\
         # memory = \"1GiB\"     # default: an eighth of RAM, taken only as it is used\n",
        toml_path(&config.mountpoint)?
    );
    let ssd = surveys.iter().find(|survey| survey.medium == Medium::Ssd);
    if let Some(ssd) = ssd.filter(|_| surveys.iter().any(|survey| survey.medium != Medium::Ssd)) {
        let path = toml_path(&ssd.path.join(".tierfs"))?.replace('\n', "\n# ");
        write!(
            text,
            "\n# To keep copies of the slow tiers' data across restarts:\n# [ssd_cache]\n# path = {path}\n# size = \"20GiB\"\n"
        )?;
    }
    for (tier, survey) in config.tiers.iter().zip(&surveys) {
        let (name, path) = (toml::Value::from(&*tier.name), toml_path(&tier.path)?);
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
    let file = shown(&arguments.config);
    let written = arguments
        .config
        .parent()
        .map_or(Ok(()), std::fs::create_dir_all)
        .and_then(|()| std::fs::File::create_new(&arguments.config))
        .and_then(|mut out| out.write_all(text.as_bytes()));
    written.map_err(|error| format!("{file}: {}; name another with --config", cause(error)))?;
    let first =
        if config.mountpoint.exists() { String::new() } else { format!("mkdir {} && ", shown(&config.mountpoint)) };
    print(&format!("Wrote {file}. Look at each tier's `media`, and then: {first}tierfs mount --config {file}"))
}

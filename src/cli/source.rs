//! The arguments that say what a pool is made of.

use std::error::Error;
use std::ffi::OsString;
use std::path::PathBuf;

use crate::config::Config;
use crate::pool::resolve_mountpoint;

const DEFAULT_CONFIG: &str = "config.toml";

#[derive(clap::Args)]
pub struct Source {
    /// The pool's config file [default: ./config.toml]
    #[arg(short, long, value_name = "FILE", conflicts_with = "dirs")]
    config: Option<PathBuf>,
    /// The tiers, in search order. Each may end in =ssd, =hdd or =network, and =rw, =nc or =ro
    #[arg(value_name = "DIR:DIR:…", requires = "mountpoint")]
    dirs: Option<OsString>,
    /// Where to mount them
    mountpoint: Option<PathBuf>,
    /// Config keys, such as memory=2GiB,create=mfs. A tier's key applies to every tier
    #[arg(short = 'o', value_name = "KEY=VALUE,…")]
    options: Vec<String>,
}

impl Source {
    pub fn read(&self) -> Result<Config, Box<dyn Error>> {
        let config = match (&self.config, self.dirs.as_ref().zip(self.mountpoint.as_ref())) {
            (_, Some((dirs, mountpoint))) => Config::from_arguments(dirs, mountpoint)?,
            (Some(file), _) => Config::from_file(file)?,
            _ if std::fs::exists(DEFAULT_CONFIG).unwrap_or(true) => Config::from_file(DEFAULT_CONFIG.as_ref())?,
            _ => return Err("there is no config.toml here; give --config FILE, or DIR:DIR MOUNTPOINT".into()),
        };
        let config = config.with_options(&self.options)?;
        Ok(Config { mountpoint: resolve_mountpoint(&config.mountpoint)?, ..config })
    }
}

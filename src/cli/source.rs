//! The arguments that say what a pool is made of.

use std::error::Error;
use std::ffi::{OsStr, OsString};
use std::path::{Path, PathBuf};

use super::netdev::lacks_netdev;
use crate::base::fstab::{self, Line};
use crate::base::text::shown;
use crate::config::{self, Config, ConfigError};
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
    pub fn from_fstab(line: &Line) -> Self {
        let (dirs, mountpoint) = (Some(line.source.clone()), Some(line.point.clone()));
        Self { config: None, dirs, mountpoint, options: vec![line.options.clone()] }
    }

    /// Touches no tier, and so leaves globs as they are.
    pub fn as_written(&self) -> Result<Config, Box<dyn Error>> {
        self.parse(Config::from_patterns)
    }

    pub fn read(&self) -> Result<Config, Box<dyn Error>> {
        let mut config = self.parse(Config::from_arguments)?;
        let mountpoint = resolve_mountpoint(&config.mountpoint)?;
        if let Some(given) = &self.mountpoint
            && resolve_mountpoint(given)? != mountpoint
        {
            let (theirs, given) = (shown(&config.mountpoint), shown(given));
            return Err(format!("the config's `mountpoint` is {theirs}, not {given}; make them agree").into());
        }
        let too_early = lacks_netdev(&config, &fstab::read(fstab::FSTAB));
        config.notices.drain(..).chain(too_early).for_each(|notice| log::warn!("{notice}"));
        Ok(Config { mountpoint, ..config })
    }

    fn parse(&self, from_dirs: fn(&OsStr, &Path) -> Result<Config, ConfigError>) -> Result<Config, Box<dyn Error>> {
        let dirs = self.dirs.as_deref();
        let given = || self.options.iter().flat_map(|list| list.split(','));
        let named = given().chain(dirs.and_then(OsStr::to_str)).find_map(|option| option.strip_prefix("config="));
        let file = named.map(Path::new).or(self.config.as_deref());
        let from_mergerfs = file.map(config::mergerfs_file).transpose()?.flatten();
        let file = file.filter(|_| from_mergerfs.is_none());
        let options = from_mergerfs.iter().flatten().map(String::as_str).chain(given());
        let (branches, options): (Vec<&str>, Vec<&str>) =
            options.filter(|option| !option.starts_with("config=")).partition(|option| option.starts_with("branches="));
        let branches = branches.last().and_then(|option| option.strip_prefix("branches=")).map(OsStr::new);
        let mut config = match (file, branches.or(dirs).zip(self.mountpoint.as_ref())) {
            (Some(file), _) => Config::from_file(file)?,
            (_, Some((dirs, mountpoint))) => from_dirs(dirs, mountpoint)?,
            _ if from_mergerfs.is_some() => {
                return Err("a mergerfs config needs a source and a mountpoint beside it".into());
            }
            _ if std::fs::exists(DEFAULT_CONFIG).unwrap_or(true) => Config::from_file(DEFAULT_CONFIG.as_ref())?,
            _ => return Err("there is no config.toml here; give --config FILE, or DIR:DIR MOUNTPOINT".into()),
        };
        // `mount -a` knows by this that a line of fstab is mounted already.
        let source = dirs.and_then(OsStr::to_str).filter(|dirs| !dirs.contains(char::is_control));
        if let Some(source) = source.filter(|_| config.kernel.fsname == "tierfs") {
            config.kernel.fsname = source.into();
        }
        Ok(config.with_options(&options.into_iter().map(String::from).collect::<Vec<_>>())?)
    }
}

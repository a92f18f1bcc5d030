//! The arguments that `mount` and `check` share, and how a config is made from them.

use std::error::Error;
use std::ffi::{OsStr, OsString};
use std::path::{Path, PathBuf};

use super::netdev::lacks_netdev;
use crate::backend::linux::resolve_mountpoint;
use crate::base::fstab::{self, Line};
use crate::base::text::shown;
use crate::config::{self, Config, ConfigError};

const DEFAULT_CONFIG: &str = "config.toml";

#[derive(clap::Args)]
pub struct Source {
    /// The pool's config file [default: ./config.toml]
    #[arg(short, long, value_name = "FILE", conflicts_with = "dirs")]
    config: Option<PathBuf>,
    /// The tiers, in search order. Each may end in =ssd, =hdd or =network, and =rw, =nc or =ro
    #[arg(value_name = "DIR:DIR:…")]
    dirs: Option<OsString>,
    /// Where to mount them
    mountpoint: Option<PathBuf>,
    /// mergerfs also takes each directory as an argument of its own. The last argument is then the mountpoint
    #[arg(hide = true)]
    more: Vec<PathBuf>,
    /// Config keys, such as memory=2GiB,create=mfs. A tier's key applies to every tier
    #[arg(short = 'o', value_name = "KEY=VALUE,…")]
    options: Vec<String>,
}

impl Source {
    /// The arguments that mount(8) would pass for a line of fstab.
    pub fn from_fstab(line: &Line) -> Self {
        Self {
            config: None,
            dirs: Some(line.source.clone()),
            mountpoint: Some(line.point.clone()),
            more: Vec::new(),
            options: vec![line.options.clone()],
        }
    }

    /// The config with its globs unexpanded and its mountpoint unresolved. This touches no tier, so it works before
    /// the disks are mounted.
    pub fn as_written(&self) -> Result<Config, Box<dyn Error>> {
        self.parse(Config::from_patterns)
    }

    /// The config, ready to mount: globs are expanded, and the mountpoint is free of symlinks. Logs any warnings.
    pub fn read(&self) -> Result<Config, Box<dyn Error>> {
        let mut config = self.parse(Config::from_arguments)?;
        let mountpoint = resolve_mountpoint(&config.mountpoint)?;
        if let Some(given) = self.mountpoint()
            && resolve_mountpoint(given)? != mountpoint
        {
            let configured = shown(&config.mountpoint);
            return Err(
                format!("the config's `mountpoint` is {configured}, not {}; make them agree", shown(given)).into()
            );
        }
        for notice in config.notices.drain(..) {
            log::warn!("{notice}");
        }
        if let Some(warning) = lacks_netdev(&config, &fstab::read(fstab::FSTAB)) {
            log::warn!("{warning}");
        }
        Ok(Config { mountpoint, ..config })
    }

    /// Takes the tiers from the first of these that is given: a tierfs config file, a `branches=` option, the
    /// `DIR:DIR` argument, and ./config.toml. Then applies the options. `from_dirs` reads a list of directories.
    fn parse(&self, from_dirs: fn(&OsStr, &Path) -> Result<Config, ConfigError>) -> Result<Config, Box<dyn Error>> {
        let file = self.config_file();
        // A mergerfs config file is only a list of options. They go first, so that `-o` overrides them.
        let mergerfs_options = match file {
            Some(file) => config::mergerfs_file(file)?,
            None => None,
        };
        let listed = self.dirs.clone().map(|mut dirs| {
            for dir in self.mountpoint.iter().chain(&self.more).take(self.more.len()) {
                dirs.extend([":".as_ref(), dir.as_os_str()]);
            }
            dirs
        });
        let (mut dirs, mut mountpoint) = (listed.as_deref(), self.mountpoint());
        let mut options = Vec::new();
        for option in mergerfs_options.iter().flatten().map(String::as_str).chain(self.each_option()) {
            if let Some(branches) = option.strip_prefix("branches=") {
                dirs = Some(OsStr::new(branches));
            } else if !option.starts_with("config=") {
                mountpoint = mountpoint.or(option.strip_prefix("mountpoint=").map(Path::new));
                options.push(option.to_owned());
            }
        }
        let mut config = match (file, dirs, mountpoint) {
            (Some(file), ..) if mergerfs_options.is_none() => Config::from_file(file)?,
            (_, Some(dirs), Some(mountpoint)) => from_dirs(dirs, mountpoint)?,
            _ if mergerfs_options.is_some() => {
                return Err(
                    "the config has no [[tier]] table; as a mergerfs config, it needs `branches=` and `mountpoint=`"
                        .into(),
                );
            }
            (_, Some(_), None) => return Err("the mountpoint is missing; give DIR:DIR MOUNTPOINT".into()),
            _ if std::fs::exists(DEFAULT_CONFIG).unwrap_or(true) => Config::from_file(DEFAULT_CONFIG.as_ref())?,
            _ => return Err("there is no config.toml here; give --config FILE, or DIR:DIR MOUNTPOINT".into()),
        };
        // `mount -a` skips a line of fstab only if the mount table shows the line's source on its mountpoint. So the
        // source argument replaces the default `fsname`.
        if let Some(source) = self.source_text()
            && !source.contains(char::is_control)
            && config.kernel.fsname == "tierfs"
        {
            config.kernel.fsname = source.into();
        }
        Ok(config.with_options(&options)?)
    }

    /// The mountpoint, if it is given as an argument.
    pub fn mountpoint(&self) -> Option<&Path> {
        self.more.last().or(self.mountpoint.as_ref()).map(PathBuf::as_path)
    }

    /// The config file that is named, if any: by `-o config=FILE`, by a source of `config=FILE`, or by `--config`.
    fn config_file(&self) -> Option<&Path> {
        let named = self.each_option().chain(self.source_text()).find_map(|option| option.strip_prefix("config="));
        named.map(Path::new).or(self.config.as_deref())
    }

    /// The options of all the `-o` lists, one by one.
    pub fn each_option(&self) -> impl Iterator<Item = &str> {
        self.options.iter().flat_map(|list| config::split_options(list))
    }

    /// The first positional argument, which mount(8) calls the source, if it is UTF-8.
    fn source_text(&self) -> Option<&str> {
        self.dirs.as_deref().and_then(OsStr::to_str)
    }
}

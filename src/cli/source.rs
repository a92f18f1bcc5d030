//! The arguments that say what a pool is made of.

use std::error::Error;
use std::ffi::{OsStr, OsString};
use std::path::{Path, PathBuf};

use crate::base::text::shown;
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
        let options = || self.options.iter().flat_map(|list| list.split(','));
        let dirs = self.dirs.as_deref();
        let named = options().chain(dirs.and_then(OsStr::to_str)).find_map(|option| option.strip_prefix("config="));
        let mut config = match (named.map(Path::new).or(self.config.as_deref()), dirs.zip(self.mountpoint.as_ref())) {
            (Some(file), _) => Config::from_file(file)?,
            (_, Some((dirs, mountpoint))) => Config::from_arguments(dirs, mountpoint)?,
            _ if std::fs::exists(DEFAULT_CONFIG).unwrap_or(true) => Config::from_file(DEFAULT_CONFIG.as_ref())?,
            _ => return Err("there is no config.toml here; give --config FILE, or DIR:DIR MOUNTPOINT".into()),
        };
        if let Some(given) = &self.mountpoint
            && resolve_mountpoint(given)? != resolve_mountpoint(&config.mountpoint)?
        {
            return Err(format!(
                "the config's `mountpoint` is {}, not {}; make them agree",
                shown(&config.mountpoint),
                shown(given)
            )
            .into());
        }
        // `mount -a` knows by this that a line of fstab is mounted already.
        let source = dirs.and_then(OsStr::to_str).filter(|dirs| !dirs.contains(char::is_control));
        if let Some(source) = source.filter(|_| config.kernel.fsname == "tierfs") {
            config.kernel.fsname = source.into();
        }
        let mut config = config.with_options(
            &options().filter(|option| !option.starts_with("config=")).map(String::from).collect::<Vec<_>>(),
        )?;

        config.notices.drain(..).for_each(|notice| log::warn!("{notice}"));
        Ok(Config { mountpoint: resolve_mountpoint(&config.mountpoint)?, ..config })
    }
}

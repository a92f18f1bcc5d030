//! A config file or mount options, turned into one validated type.

mod choices;
mod error;
mod file;
mod keys;
mod mergerfs;
mod mergerfs_ini;
mod mount_flags;
mod options;
mod place;
mod recheck;
mod settings;
mod temporary_names;
#[cfg(test)]
mod tests;
mod units;
mod validate;

pub use choices::*;
pub use error::ConfigError;
pub use mergerfs_ini::mergerfs_file;
pub use mount_flags::split_options;
#[cfg(test)]
pub use place::Glob;
pub use place::{PlaceRule, matching_rules};
pub use recheck::Recheck;
pub use settings::*;
pub use units::Amount;

pub use crate::base::PAGE;

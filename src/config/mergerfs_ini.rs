//! Reads a mergerfs config file, which an fstab line names as `config=FILE`.

use std::path::Path;

use super::error::ConfigError;
use super::file;
use super::settings::Config;

/// The settings in a mergerfs config file, each as a `key=value` mount option.
///
/// Returns `None` if `path` is a tierfs config, or is meant as one: it has a table, or its name ends in `.toml`.
pub fn mergerfs_file(path: &Path) -> Result<Option<Vec<String>>, ConfigError> {
    let is_toml = path.extension().is_some_and(|extension| extension.eq_ignore_ascii_case("toml"));
    if is_toml || Config::from_file(path).is_ok() {
        return Ok(None);
    }
    let text = file::read(path)?;
    if text.lines().any(|line| line.trim_start().starts_with('[')) {
        return Ok(None);
    }
    let options = text.lines().map(to_option).filter(|option| !option.is_empty() && !option.starts_with('#'));
    Ok(Some(options.collect()))
}

/// Turns the line `key = value` into `key=value`.
fn to_option(line: &str) -> String {
    match line.split_once('=') {
        Some((key, value)) => format!("{}={}", key.trim(), value.trim()),
        None => line.trim().to_owned(),
    }
}

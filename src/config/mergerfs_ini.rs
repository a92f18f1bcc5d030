//! Reads a mergerfs config file, which an fstab line names as `config=FILE.ini`.

use std::path::Path;

use super::error::ConfigError;
use super::file;
use super::settings::Config;

/// The options in a config file of mergerfs's. `None` if `path` is not one.
pub fn mergerfs_file(path: &Path) -> Result<Option<Vec<String>>, ConfigError> {
    if path.extension().is_none_or(|extension| !extension.eq_ignore_ascii_case("ini"))
        || Config::from_file(path).is_ok()
    {
        return Ok(None);
    }
    let option = |line: &str| line.splitn(2, '=').map(str::trim).collect::<Vec<_>>().join("=");
    let text = file::read(path)?;
    Ok(Some(text.lines().map(option).filter(|option| !option.is_empty() && !option.starts_with('#')).collect()))
}

//! The error of reading a config.

/// Why a config was refused. The message is ready to print, and names the file and line, or the option, at fault.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct ConfigError(pub(super) String);

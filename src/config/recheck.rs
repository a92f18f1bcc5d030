//! A tier's `recheck` key: when to look for changes made outside the pool.

use std::time::Duration;

use super::units;
use crate::base::{LONG_TTL, TTL};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Recheck {
    /// Keep every promise of docs/semantics.md.
    Open,
    /// What was learnt of the tier may be trusted for this long.
    After(Duration),
    /// Only the pool changes the tier.
    Never,
}

impl Recheck {
    /// How long an answer lasts in one cache, with no watch. An answer passes through the daemon's cache and then the
    /// kernel's, so each gets half of the time.
    pub fn lifetime(self) -> Duration {
        match self {
            Self::Open => TTL,
            Self::After(time) => (time / 2).clamp(TTL, LONG_TTL),
            Self::Never => LONG_TTL,
        }
    }
}

impl std::str::FromStr for Recheck {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text.trim().to_lowercase().as_str() {
            "open" => Ok(Self::Open),
            "never" => Ok(Self::Never),
            _ => units::duration(text).map(Self::After).map_err(|problem| format!("{problem}, nor `open` or `never`")),
        }
    }
}

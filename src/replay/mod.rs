//! The way in for traces: runs recorded requests through the cache code that a mount uses, against modelled devices.

mod arc;
mod device;
mod oracle;
mod parse;
mod plot;
mod rivals;
mod run;
#[cfg(test)]
mod tests;
mod trace;

use std::fmt;
use std::str::FromStr;

use serde::Serialize;

pub use plot::plot;
pub use run::run;
pub use trace::Trace;

use crate::cache::Cull;
use crate::config::{Policy, Prefetch};

/// A policy of the mount's, or one that is only for comparison.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Contender {
    Ours(Policy),
    Arc,
    Oracle,
}

impl FromStr for Contender {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text.trim().to_lowercase().as_str() {
            "arc" => Ok(Self::Arc),
            "oracle" => Ok(Self::Oracle),
            _ => text.parse().map(Self::Ours).map_err(|problem| format!("{problem}, arc, oracle")),
        }
    }
}

impl fmt::Display for Contender {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Ours(policy) => policy.fmt(f),
            Self::Arc => f.write_str("arc"),
            Self::Oracle => f.write_str("oracle"),
        }
    }
}

/// One run's settings.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Setup {
    pub contender: Contender,
    pub prefetch: Prefetch,
    pub cull: Cull,
    pub cache_pages: u64,
    /// The percentage of extents that are on the SSD. `None` keeps each file on the medium that it was recorded on.
    pub ssd_share: Option<u64>,
    /// What a page costs on the SSD and elsewhere. With these, every request is a read.
    pub flat_costs: Option<[f64; 2]>,
    pub write_back: bool,
    pub write_penalty: f64,
}

/// What `tierfs replay --json` prints. Fields may be added; none may go or change its meaning.
#[derive(Clone, Debug, Serialize)]
pub struct Row {
    pub policy: String,
    pub prefetch: String,
    pub culling: String,
    pub cache_bytes: u64,
    pub ssd_share: Option<u64>,
    /// In pages, as are the next three.
    pub references: u64,
    pub misses: u64,
    pub pages_read: u64,
    pub pages_written: u64,
    pub hit_ratio: f64,
    /// The sum of the flat costs, or the devices' time in seconds.
    pub miss_cost: f64,
    /// Pages for each unit of flat cost, or bytes a second. `None` if no device was used.
    pub throughput: Option<f64>,
    /// How long the run itself took.
    pub replay_seconds: f64,
}

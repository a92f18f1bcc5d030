//! The settings of one run of a trace.

use std::fmt;
use std::str::FromStr;

use super::trace::Request;
use crate::cache::Cull;
use crate::config::{Policy, Prefetch};

/// The eviction policy of a run.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Contender {
    /// A policy that a mount can use.
    Ours(Policy),
    /// ARC, a baseline that adapts to reuse but ignores cost.
    Arc,
    /// A baseline that knows the future.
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
    /// The eviction policy.
    pub contender: Contender,
    /// What to read beyond the pages asked for. The baselines never prefetch.
    pub prefetch: Prefetch,
    /// How long prefetched pages may stay unread.
    pub cull: Cull,
    /// The cache's capacity.
    pub cache_pages: u64,
    /// The percentage of extents that are on the SSD. `None` keeps each file on the medium that it was recorded on.
    pub ssd_share: Option<u64>,
    /// What reading a page costs on the SSD, and on any other device. If set, these costs replace the model of the
    /// devices, and every request counts as a read.
    pub flat_costs: Option<[f64; 2]>,
    /// Whether writes wait in the cache as dirty pages, or go straight to the device.
    pub write_back: bool,
    /// A write's time as a multiple of a read's, on every device but the SSD.
    pub write_penalty: f64,
}

impl Setup {
    /// Whether the run treats `request` as a write. Under flat costs, no request is one.
    pub(super) fn is_write(&self, request: &Request) -> bool {
        request.write && self.flat_costs.is_none()
    }
}

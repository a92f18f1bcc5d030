//! The results of one run of a trace.

use serde::Serialize;

/// What `tierfs replay --json` prints. Fields may be added; none may go or change its meaning.
#[derive(Clone, Debug, Serialize)]
pub struct Row {
    /// The policy's name, as `--policy` spells it.
    pub policy: String,
    /// The prefetch mode, as `--prefetch` spells it.
    pub prefetch: String,
    /// `adaptive`, `none`, or the percentage of the cache that segments with prefetched pages may take.
    pub culling: String,
    /// The cache's capacity.
    pub cache_bytes: u64,
    /// The percentage of extents on the SSD. `None` if each file stayed on the medium that it was recorded on.
    pub ssd_share: Option<u64>,
    /// The pages that the trace read or wrote, counted each time.
    pub references: u64,
    /// The references to pages that were not in the cache.
    pub misses: u64,
    /// The pages read from the devices, including prefetched ones.
    pub pages_read: u64,
    /// The pages written to the devices.
    pub pages_written: u64,
    /// The share of references that were not misses, from 0 to 1.
    pub hit_ratio: f64,
    /// The sum of the flat costs, or the devices' time in seconds.
    pub miss_cost: f64,
    /// Pages for each unit of flat cost, or bytes a second. `None` if no device was used.
    pub throughput: Option<f64>,
    /// How long the run itself took.
    pub replay_seconds: f64,
}

//! Turns the configured name of a policy into the policy. No other code in the cache looks at that name.

use super::cost::Cost;
use super::interface::EvictionPolicy;
use super::lru::Lru;
use super::slru::Slru;
use super::srt::Srt;
use super::swt::Swt;
use super::timestamp::Timestamp;
use crate::config::Policy;

/// Makes `policy` for an empty cache of `capacity` pages.
pub fn build(policy: Policy, capacity: u64) -> Box<dyn EvictionPolicy> {
    match policy {
        Policy::Cost => Box::new(Cost::new(capacity)),
        Policy::Timestamp => Box::new(Timestamp),
        Policy::Lru => Box::new(Lru),
        Policy::Slru => Box::new(Slru),
        Policy::Swt => Box::new(Swt),
        Policy::Srt => Box::new(Srt),
    }
}

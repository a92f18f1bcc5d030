//! How full a tier is. `df` and placement get the last known figures when the tier is slow to answer.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::{Class, Tier};
use crate::base::{Result, timer};

const PATIENCE: Duration = Duration::from_millis(500);

/// Sizes are in bytes.
#[derive(Clone, Copy, Debug, Default)]
pub struct Space {
    /// The same for tiers that share a filesystem.
    pub filesystem: u64,
    pub total: u64,
    pub free: u64,
    pub available: u64,
    pub files: u64,
    pub files_free: u64,
    pub longest_name: u64,
}

#[derive(Default)]
pub(super) struct Latest {
    known: Option<(Space, Instant)>,
    asking: bool,
}

impl Tier {
    /// Figures from a remote tier may be up to `age` old. A local filesystem answers from memory, waking no disk.
    pub async fn space(self: &Arc<Self>, age: Duration) -> Option<Space> {
        if self.is_inline() {
            return self.call_here(|tier| tier.read_space()).ok();
        }
        let (known, asking) = {
            let latest = self.space.lock();
            (latest.known, latest.asking)
        };
        let recent = known.is_some_and(|(_, at)| asking || (self.is_remote() && at.elapsed() < age));
        if !recent && !self.is_offline() {
            self.space.lock().asking = true;
            let (tier, answer) = (self.clone(), self.call(Class::Query, |tier| tier.read_space()));
            let patience = if self.is_unresponsive() { Duration::ZERO } else { PATIENCE };
            let record = async move {
                let space = answer.await.ok();
                let mut latest = tier.space.lock();
                *latest = Latest { known: space.map(|space| (space, Instant::now())).or(latest.known), asking: false };
            };
            timer::within(patience, record).await;
        }
        self.space.lock().known.map(|(space, _)| space)
    }

    fn read_space(&self) -> Result<Space> {
        let root = self.root()?;
        let stat = rustix::fs::fstatvfs(&root.fd)?;
        let bytes = |blocks: u64| blocks.saturating_mul(stat.f_frsize);
        Ok(Space {
            // The mount table gives all of a btrfs volume one number, where `stat` gives each subvolume its own.
            filesystem: root.mount.device,
            total: bytes(stat.f_blocks),
            free: bytes(stat.f_bfree),
            available: bytes(stat.f_bavail),
            files: stat.f_files,
            files_free: stat.f_ffree,
            longest_name: stat.f_namemax,
        })
    }
}

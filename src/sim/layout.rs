//! The pool that a random run works on: its tiers, their filesystems, and its config.

use std::time::Duration;

use fastrand::Rng;
use serde::{Deserialize, Serialize};

use super::events::{Kind, Kinds};
use super::personality::{ALL, EXFAT, EXT3, EXT4, NFS, RCLONE, SSHFS, XFS};
use super::world::World;
use crate::config::{Amount, Glob, Medium, PlaceRule, Recheck};
use crate::kernel::Features;

/// So little that a record stays in RAM only while it is in use, and no single answer is kept.
const TINY_METADATA_MEMORY: u64 = 3 << 10;

/// The words are those of a config file.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Layout {
    tiers: Vec<TierLayout>,
    ssd_cache: Option<SsdLayout>,
    memory: u64,
    policy: String,
    create: String,
    duplicates: String,
    has_fanotify: bool,
    drops_names: bool,
    has_place_rule: bool,
    #[serde(default)]
    pub has_passthrough: bool,
    /// The kernel can neither expire a name nor keep direct handles in step with its pages.
    #[serde(default)]
    is_old_kernel: bool,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
struct TierLayout {
    name: String,
    media: String,
    fs_type: String,
    latency_micros: u64,
    write_back: bool,
    optional: bool,
    index: bool,
    never_rechecks: bool,
    trust_mtime: bool,
    has_tiny_memory: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
struct SsdLayout {
    size: u64,
    journal_size: u64,
    evict: String,
}

fn word(rng: &mut Rng, words: &[&str]) -> String {
    rng.choice(words).unwrap().to_string()
}

impl Layout {
    pub fn random(seed: u64, kinds: &Kinds) -> Self {
        let rng = &mut Rng::with_seed(seed);
        let when_on = |kind: Kind, personality| vec![personality; 2 * usize::from(kinds.has(kind))];
        let disks = [vec![EXT4, XFS], when_on(Kind::CoarseClock, EXT3), when_on(Kind::FoldedCase, EXFAT)].concat();
        let servers = [vec![NFS, SSHFS], when_on(Kind::NumbersFollowName, RCLONE)].concat();
        let mut devices = vec![("hdd", Medium::Hdd, *rng.choice(&disks).unwrap())];
        devices.extend(rng.bool().then(|| ("ssd", Medium::Ssd, *rng.choice(&disks).unwrap())));
        devices.extend(rng.bool().then(|| ("nas", Medium::Network, *rng.choice(&servers).unwrap())));
        rng.shuffle(&mut devices);

        let has_ssd_cache = rng.u8(..8) > 0;
        let mut may_be_optional = devices.len() > 1 && rng.u8(..3) == 0;
        let lay_out_tier = |(name, medium, personality): (&str, Medium, super::personality::Personality)| TierLayout {
            name: name.into(),
            media: medium.to_string(),
            fs_type: personality.fs_type.into(),
            write_back: has_ssd_cache && medium != Medium::Ssd && rng.u8(..4) > 0,
            optional: medium != Medium::Ssd && std::mem::take(&mut may_be_optional),
            latency_micros: rng.u64(..[50, 3000, 20_000][medium as usize]),
            ..TierLayout::default()
        };
        let mut tiers: Vec<TierLayout> = devices.into_iter().map(lay_out_tier).collect();
        let ssd_cache = has_ssd_cache.then(|| SsdLayout {
            size: *rng.choice(&[1 << 20, 8 << 20]).unwrap(),
            journal_size: *rng.choice(&[64 << 10, 256 << 10, 8 << 20]).unwrap(),
            evict: word(rng, &["cost", "cost", "size"]),
        });

        let memory = *rng.choice(&[64 << 10, 512 << 10, 16 << 20]).unwrap();
        let policy = word(rng, &["cost", "timestamp", "lru", "slru", "swt", "srt"]);
        let create = word(rng, &["ff", "pfrd", "pfrd"]);
        let duplicates = word(rng, &["keep", "remove"]);
        for tier in tiers.iter_mut().filter(|tier| tier.media != "ssd") {
            tier.index = rng.bool() && kinds.has(Kind::Index);
            tier.never_rechecks = rng.u8(..3) == 0 && tier.index && kinds.has(Kind::NeverRechecks);
            tier.has_tiny_memory = rng.u8(..3) == 0 && tier.index;
        }
        let (has_fanotify, drops_names) = (rng.bool(), rng.bool());
        let has_place_rule = rng.u8(..3) == 0 && kinds.has(Kind::PlaceRules);
        for tier in &mut tiers {
            tier.trust_mtime = rng.bool();
        }
        let (has_passthrough, is_old_kernel) = (false, rng.u8(..8) == 0);
        Self {
            tiers,
            ssd_cache,
            memory,
            policy,
            create,
            duplicates,
            has_fanotify,
            drops_names,
            has_place_rule,
            has_passthrough,
            is_old_kernel,
        }
    }

    /// Gives `world` its tiers and its config.
    pub fn build(&self, world: &mut World) {
        for layout in &self.tiers {
            let personality = ALL.into_iter().find(|known| known.fs_type == layout.fs_type).unwrap();
            let tier = world.add_tier(&layout.name, layout.media.parse().unwrap(), personality);
            tier.timeout = Duration::from_secs(2);
            tier.min_free = Amount::Percent(0.0);
            (tier.write_back, tier.optional, tier.index) = (layout.write_back, layout.optional, layout.index);
            tier.trust_mtime = layout.trust_mtime;
            if layout.never_rechecks {
                tier.recheck = Recheck::Never;
            }
            if layout.has_tiny_memory {
                tier.metadata_memory = TINY_METADATA_MEMORY;
            }
            let path = tier.path.clone();
            world.host.set_latency(&path, Duration::from_micros(layout.latency_micros));
        }
        if let Some(layout) = &self.ssd_cache {
            let ssd = world.add_ssd_cache(layout.size);
            (ssd.journal_size, ssd.evict) = (layout.journal_size, layout.evict.parse().unwrap());
        }

        let is_recent = !self.is_old_kernel;
        world.features = Features {
            can_expire_names: is_recent,
            has_coherent_direct_io: is_recent,
            has_passthrough: is_recent && self.has_passthrough,
            ..Features::default()
        };
        let config = &mut world.config;
        (config.cache.memory, config.cache.policy) = (self.memory, self.policy.parse().unwrap());
        (config.create, config.duplicates) = (self.create.parse().unwrap(), self.duplicates.parse().unwrap());
        if self.has_place_rule {
            let last_tier = config.tiers.last().unwrap().name.clone();
            config.place = vec![PlaceRule::new(1, Glob::parse("{a,d/*}").unwrap(), vec![last_tier])];
        }
        let mut state = world.machine.state();
        (state.has_fanotify, state.drops_names) = (self.has_fanotify, self.drops_names);
    }
}

impl std::fmt::Display for Layout {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        for tier in &self.tiers {
            let flags = [
                (tier.write_back, ", write-back"),
                (tier.optional, ", optional"),
                (tier.index, ", index"),
                (tier.never_rechecks, ", never"),
                (tier.trust_mtime, ", trust_mtime"),
                (tier.has_tiny_memory, ", tiny metadata_memory"),
            ];
            let flags = flags.map(|(is_on, text)| if is_on { text } else { "" }).concat();
            write!(formatter, "{} ({}{flags}); ", tier.name, tier.fs_type)?;
        }
        let ssd = self.ssd_cache.as_ref().map(|ssd| (ssd.size, ssd.journal_size));
        let kernel = if self.is_old_kernel {
            "; an old kernel"
        } else if self.has_passthrough {
            "; passthrough"
        } else {
            ""
        };
        write!(formatter, "RAM cache {}; SSD cache and journal {ssd:?}{kernel}", self.memory)
    }
}

//! The grants that the kernel has, the watches that they rest on, and revoking them. No I/O.

use std::collections::VecDeque;
use std::ffi::OsStr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use rustc_hash::{FxHashMap, FxHashSet};

use super::polls::Polls;
use crate::backend::{Interest, Version};
use crate::base::maps::shrink_if_sparse;
use crate::base::{LONG_TTL, TTL};
use crate::kernel::lanes::{Done, Lanes};
use crate::kernel::listing_version::ListingVersion;
use crate::pool::{Link, NodeId};
use crate::runtime::{Instant, Signal};
use crate::tier::Tier;
use crate::watch::Watch;

/// How long after its reply a grant is checked.
const CHECK_DELAY: Duration = Duration::from_millis(100);
/// A node that could not be watched gets no grant that needs a watch for this long.
const REFUSAL_TIME: Duration = Duration::from_secs(60);
/// When the kernel has been told of this many absent names, it is made to forget them all.
const MAX_ABSENT_NAMES: usize = 1 << 16;

/// The attributes that the kernel may keep.
#[derive(Clone, Copy)]
pub enum Granted {
    Exactly(Version),
    /// Of two replies that cross, or a reply and a notice, the kernel may have taken either.
    Unsure,
}

impl Granted {
    pub fn is(self, version: Version) -> bool {
        matches!(self, Self::Exactly(granted) if granted.has_same_attrs(version))
    }
}

#[derive(Default)]
pub struct Grant {
    pub has_name: bool,
    pub attrs: Option<Granted>,
    /// The listing that the kernel keeps of a directory, and whether the kernel has read any of it yet.
    pub listing: Option<(ListingVersion, bool)>,
    /// How many open handles of a directory may add to the kernel's listing.
    pub listing_handles: u32,
    /// For a file, the watch on its inode. For a directory, one on the names in each local copy; the directories above it
    /// are watched too.
    pub watches: Option<Box<[Watch]>>,
    /// For a directory, a watch on the attributes of each local copy.
    pub attr_watches: Box<[Watch]>,
    /// The directory's attributes rest on `Polls`.
    pub is_polled: bool,
    /// The file has no `security.selinux`, in the version of `attrs`.
    lacks_label: bool,
    /// When the node last could not be watched.
    refused_at: Option<Instant>,
    /// Set while the node waits for its check, to when its latest grant was made.
    unchecked_since: Option<Instant>,
    granted_at: Option<Instant>,
}

/// Wakes the keeper. Any lock may be held.
#[derive(Default)]
pub struct KeeperAlarm {
    pub signal: Arc<Signal>,
    have_tiers_changed: AtomicBool,
}

impl KeeperAlarm {
    /// A tier has come or gone, or has changed in a way that no watch reports. Every grant is then revoked.
    pub fn note_tiers_changed(&self) {
        self.have_tiers_changed.store(true, Ordering::Release);
        self.signal.raise();
    }

    pub fn take_tiers_changed(&self) -> bool {
        self.have_tiers_changed.swap(false, Ordering::AcqRel)
    }
}

pub struct GrantTable {
    /// False until the kernel is known to take notices that expire a name without detaching a mount on it.
    pub is_enabled: bool,
    pub alarm: Arc<KeeperAlarm>,
    pub polls: Polls,
    lanes: Arc<Lanes>,
    grants: FxHashMap<NodeId, Box<Grant>>,
    /// The nodes that wait for their check, each with when it joined the line.
    unchecked: VecDeque<(Instant, NodeId)>,
    /// The names that the kernel may be keeping as absent.
    absent_names: FxHashSet<Link>,
    /// When grants were last paused. A request that was under way then may have an answer from before.
    paused_at: Option<Instant>,
}

/// Granting.
impl GrantTable {
    pub fn new(lanes: Arc<Lanes>) -> Self {
        let (alarm, polls, grants, unchecked, absent_names) = Default::default();
        Self { is_enabled: false, alarm, polls, lanes, grants, unchecked, absent_names, paused_at: None }
    }

    pub fn may_grant(&self) -> bool {
        self.is_enabled && self.paused_at.is_none_or(|at| at.elapsed() >= TTL)
    }

    /// Makes no grant for a while.
    pub fn pause(&mut self) {
        self.paused_at = Some(Instant::now());
    }

    /// Whether `node`, which is on `tier`, may get a grant that needs a watch.
    pub fn may_watch(&self, node: NodeId, tier: &Tier) -> bool {
        let grant = self.grants.get(&node);
        if grant.and_then(|grant| grant.refused_at).is_some_and(|at| at.elapsed() < REFUSAL_TIME) {
            return false;
        }
        let is_counted = grant.is_some_and(|grant| grant.watches.is_some() || grant.unchecked_since.is_some());
        is_counted || tier.fs.watcher.room(Interest::FirstChange) > self.unchecked.len()
    }

    pub fn get(&mut self, node: NodeId) -> Option<&mut Grant> {
        self.grants.get_mut(&node).map(Box::as_mut)
    }

    pub fn get_or_add(&mut self, node: NodeId) -> &mut Grant {
        self.grants.entry(node).or_default()
    }

    /// Notes that the kernel may keep the name of `node` if `has_name`, and its attributes if those are given.
    pub fn grant(&mut self, node: NodeId, has_name: bool, attrs: Option<Version>, needs_check: bool) {
        let grant = self.get_or_add(node);
        grant.has_name |= has_name;
        grant.granted_at = Some(Instant::now());
        if let Some(version) = attrs
            && !grant.attrs.is_some_and(|granted| granted.is(version))
        {
            let may_cross = grant.attrs.is_some() && grant.unchecked_since.is_some();
            grant.attrs = Some(if may_cross { Granted::Unsure } else { Granted::Exactly(version) });
            grant.lacks_label = false;
        }
        if needs_check {
            self.queue_check(node);
        }
    }

    /// Whether the kernel may keep the attributes of `node`, and has them in `version`.
    pub fn covers(&self, node: NodeId, version: Version) -> bool {
        self.grants.get(&node).and_then(|grant| grant.attrs).is_some_and(|granted| granted.is(version))
    }

    /// Whether the kernel has the name and the attributes of `node` under a watch, and may keep both for a good while yet.
    pub fn is_held_long(&self, node: NodeId) -> bool {
        self.grants.get(&node).is_some_and(|grant| {
            let is_recent = grant.granted_at.is_some_and(|at| at.elapsed() < LONG_TTL / 2);
            is_recent && grant.has_name && grant.watches.is_some() && matches!(grant.attrs, Some(Granted::Exactly(_)))
        })
    }

    /// The version of `node` that the kernel may keep, and whether that version is known to lack `security.selinux`.
    pub fn label_of(&self, node: NodeId) -> Option<(Version, bool)> {
        let grant = self.grants.get(&node)?;
        match grant.attrs? {
            Granted::Exactly(version) => Some((version, grant.lacks_label)),
            Granted::Unsure => None,
        }
    }

    /// `version` is what `label_of` gave before the tier was asked.
    pub fn note_no_label(&mut self, node: NodeId, version: Version) {
        if let Some(grant) = self.get(node) {
            grant.lacks_label = grant.attrs.is_some_and(|granted| granted.is(version));
        }
    }

    pub fn grant_absence(&mut self, link: Link) {
        if self.absent_names.len() >= MAX_ABSENT_NAMES {
            self.revoke_absences();
        }
        self.absent_names.insert(link);
    }

    /// Call this when the kernel is told that `parent` has `name`.
    pub fn note_presence(&mut self, parent: NodeId, name: &OsStr) {
        if !self.absent_names.is_empty() {
            self.absent_names.remove(&(parent, name.into()));
        }
    }

    /// A grant moves along with a renamed file, and must then rest on the new directory.
    pub fn note_new_name(&mut self, node: NodeId) {
        if let Some(grant) = self.get(node) {
            grant.refused_at = None;
        }
        self.queue_check(node);
    }

    /// Call this when the kernel has forgotten `node`.
    pub fn remove(&mut self, node: NodeId) {
        self.grants.remove(&node);
        shrink_if_sparse(&mut self.grants);
    }
}

/// Checking and watching.
impl GrantTable {
    /// Has the keeper compare the grant of `node`, if there is one, with the tiers.
    pub fn queue_check(&mut self, node: NodeId) {
        let Some(grant) = self.grants.get_mut(&node).filter(|grant| grant.has_name || grant.attrs.is_some()) else {
            return;
        };
        let now = Instant::now();
        if grant.unchecked_since.replace(now).is_none() {
            if self.unchecked.is_empty() {
                self.alarm.signal.raise();
            }
            self.unchecked.push_back((now, node));
        }
    }

    pub fn has_unchecked(&self) -> bool {
        !self.unchecked.is_empty()
    }

    /// Takes up to `count` nodes whose check is due, each with when it joined the line. A node with a grant too recent
    /// to check is checked all the same, for the sake of its earlier grants, and stays in line.
    pub fn take_due(&mut self, count: usize) -> Vec<(Instant, NodeId)> {
        let (mut due, now) = (Vec::new(), Instant::now());
        while due.len() < count
            && let Some(&(joined, node)) = self.unchecked.front().filter(|(joined, _)| *joined + CHECK_DELAY <= now)
        {
            self.unchecked.pop_front();
            let Some(grant) = self.grants.get_mut(&node) else { continue };
            grant.unchecked_since.take_if(|since| *since + CHECK_DELAY <= now);
            if grant.unchecked_since.is_some() {
                self.unchecked.push_back((now, node));
            }
            due.push((joined, node));
        }
        if self.unchecked.is_empty() {
            self.unchecked = VecDeque::new();
        }
        due
    }

    /// Notes that `node` could not be watched.
    pub fn refuse(&mut self, node: NodeId) {
        if let Some(grant) = self.get(node) {
            grant.refused_at = Some(Instant::now());
        }
    }

    /// Returns whether `node` was watched.
    pub fn unwatch(&mut self, node: NodeId) -> bool {
        let Some(grant) = self.get(node) else { return false };
        grant.attr_watches = Box::default();
        grant.watches.take().is_some()
    }

    /// The nodes whose latest grant is at least `age` old.
    pub fn older_than(&self, age: Duration) -> Vec<NodeId> {
        let is_old = |grant: &Grant| grant.granted_at.is_some_and(|at| at.elapsed() >= age);
        self.grants.iter().filter(|(_, grant)| is_old(grant)).map(|(node, _)| *node).collect()
    }
}

/// Revoking. While a node waits for its check, the kernel may yet take in a reply from before the notice. So the grant
/// stays on record until that check.
impl GrantTable {
    pub fn revoke_attrs(&mut self, node: NodeId) {
        let Some(grant) = self.grants.get_mut(&node) else { return };
        // An open directory that is read again from its start would otherwise give the old listing.
        if grant.listing_handles > 0 {
            drop(self.lanes.drop_listing(node));
        } else if grant.attrs.is_some() {
            drop(self.lanes.expire_attrs(node));
        }
        let may_cross = grant.attrs.is_some() && grant.unchecked_since.is_some();
        grant.attrs = may_cross.then_some(Granted::Unsure);
    }

    /// Revokes the attributes that rest on polls, and ends the polls.
    pub fn revoke_polled(&mut self) {
        self.polls.clear();
        let polled =
            self.grants.iter_mut().filter_map(|(node, grant)| std::mem::take(&mut grant.is_polled).then_some(*node));
        for node in polled.collect::<Vec<_>>() {
            self.revoke_attrs(node);
        }
    }

    /// `links` are the names of `node`. Returns whether the kernel had a grant on them.
    pub fn revoke_name(&mut self, node: NodeId, links: &[Link]) -> bool {
        let Some(grant) = self.get(node).filter(|grant| grant.has_name) else { return false };
        grant.has_name = grant.unchecked_since.is_some();
        for link in links {
            drop(self.lanes.expire_name(link.clone()));
        }
        true
    }

    pub fn revoke_listing(&mut self, dir: NodeId) -> Done {
        if let Some(grant) = self.get(dir) {
            grant.listing = None;
        }
        self.lanes.drop_listing(dir)
    }

    pub fn revoke_absence(&mut self, link: Link) {
        if self.absent_names.remove(&link) {
            drop(self.lanes.expire_name(link));
        }
    }

    pub fn revoke_absences(&mut self) -> Vec<Done> {
        std::mem::take(&mut self.absent_names).into_iter().map(|link| self.lanes.expire_name(link)).collect()
    }

    /// Drops the record of `node` if nothing depends on it any more.
    pub fn remove_if_idle(&mut self, node: NodeId) {
        let is_idle = |grant: &mut Grant| {
            !grant.has_name && grant.attrs.is_none() && grant.watches.is_none() && grant.listing_handles == 0
        };
        if self.get(node).is_some_and(is_idle) {
            self.remove(node);
        }
    }
}

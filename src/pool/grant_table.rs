//! What the kernel has been allowed to keep for longer than the TTL, and taking that back. No I/O.
//!
//! A *grant* lets the kernel keep a node's name, attributes, listing or pages. The reply that makes a grant does not wait
//! for a watch. A moment later, `grant_keeper.rs` sets the watch up, compares the grant with the tier, and revokes the
//! grant if the two differ. That check comes after the kernel has taken the reply in, so a notice cannot overtake the
//! reply that it corrects.

use std::collections::VecDeque;
use std::ffi::OsStr;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use crossbeam_channel::{Receiver, Sender, unbounded};
use rustc_hash::{FxHashMap, FxHashSet};
use smallvec::SmallVec;

use super::number::NodeId;
use crate::backend::{Attr, WatchId};
use crate::base::hash::stable_hash;
use crate::base::maps::shrink_if_sparse;
use crate::base::{LONG_TTL, TTL};
use crate::metadata::Tree;
use crate::runtime::{Instant, Signal};

/// How long after its reply a grant is checked.
const CHECK_DELAY: Duration = Duration::from_millis(100);
/// A node that could not be watched gets no grant that needs a watch for this long.
const REFUSAL_TIME: Duration = Duration::from_secs(60);
/// When the kernel has been told of this many absent names, it is made to forget them all.
const MAX_ABSENT_NAMES: usize = 1 << 16;
const MAX_POLLED_ABSENCES: usize = 8;

/// A directory, and a name in it.
pub type Link = (NodeId, Arc<OsStr>);

/// A digest of all that `stat` shows of a file, apart from its access time.
#[derive(Clone, Copy, PartialEq)]
pub struct Digest(u64);

impl Digest {
    /// Matches no file. It stands for attributes that the kernel may have in either of two versions.
    const UNSURE: Self = Self(0);

    pub fn of(attr: &Attr) -> Self {
        let ids = u64::from(attr.uid) << 32 | u64::from(attr.gid);
        let mode = u64::from(attr.links) << 32 | u64::from(attr.permissions);
        let words = [attr.size, ids, mode, attr.mtime.as_nanos() as u64, attr.ctime.as_nanos() as u64];
        Self(stable_hash(&[words.map(u64::to_le_bytes).as_flattened()]) | 1)
    }
}

/// What the kernel must drop of a node. The kernel waits for no request to do so.
#[derive(Clone, Copy)]
pub enum Expiry {
    Attrs(NodeId),
    /// A directory's listing, along with its attributes.
    Listing(NodeId),
}

/// Names the state of a directory's copies: which tiers have one, a bit for each, and a hash of their times.
#[derive(Clone, Copy, PartialEq)]
pub struct ListingVersion {
    pub tiers: u64,
    pub times: u64,
}

#[derive(Default)]
pub struct Grant {
    pub has_name: bool,
    pub attrs: Option<Digest>,
    /// The kernel has a copy of the file's bytes, in the version of `attrs`.
    pub has_pages: bool,
    /// The listing that the kernel keeps of a directory, and whether the kernel has read any of it yet.
    pub listing: Option<(ListingVersion, bool)>,
    /// How many open handles of a directory may add to the kernel's listing.
    pub listing_handles: u32,
    /// For a file, the watch on its inode. For a directory, one on each local copy.
    pub watches: SmallVec<[WatchId; 2]>,
    /// Each change to a name in the directory, or to the directory's path, raises an event.
    pub is_dir_watched: bool,
    /// The watches on the directory report a change of its own attributes too.
    pub are_attrs_watched: bool,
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

/// The top-level directories that network tiers lack, and that grants rely on their lacking. See `grant_polls.rs`.
#[derive(Default)]
pub struct Polls {
    /// Raised when the first absence is added.
    pub wanted: Arc<Signal>,
    absences: Vec<(Arc<Tree>, PathBuf)>,
    used_at: Option<Instant>,
}

impl Polls {
    /// Returns false if there are too many.
    pub fn add(&mut self, tree: &Arc<Tree>, dir: &Path) -> bool {
        if !self.absences.iter().any(|(known, path)| known.tier.id == tree.tier.id && path == dir) {
            if self.absences.len() == MAX_POLLED_ABSENCES {
                return false;
            }
            if self.absences.is_empty() {
                self.wanted.raise();
            }
            self.absences.push((tree.clone(), dir.to_owned()));
        }
        self.note_use();
        true
    }

    pub fn note_use(&mut self) {
        self.used_at = Some(Instant::now());
    }

    pub fn absences_used_within(&self, time: Duration) -> Vec<(Arc<Tree>, PathBuf)> {
        if self.used_at.is_some_and(|at| at.elapsed() < time) { self.absences.clone() } else { Vec::new() }
    }
}

pub struct GrantTable {
    /// False until the kernel is known to take notices that expire a name without detaching a mount on it.
    pub is_enabled: bool,
    /// How many nodes may have a grant that needs a watch.
    pub max_watched: usize,
    pub alarm: Arc<KeeperAlarm>,
    pub polls: Polls,
    pub expiries: (Sender<Expiry>, Receiver<Expiry>),
    pub expired_names: (Sender<Link>, Receiver<Link>),
    grants: FxHashMap<NodeId, Grant>,
    by_watch: FxHashMap<WatchId, NodeId>,
    /// The nodes that wait for their check, each with when it joined the line.
    unchecked: VecDeque<(Instant, NodeId)>,
    unwanted_watches: Vec<WatchId>,
    /// The names that the kernel may be keeping as absent.
    absent_names: FxHashSet<Link>,
    /// When all grants were last revoked. A request that was under way then may have an answer from before.
    cleared_at: Option<Instant>,
}

impl Default for GrantTable {
    fn default() -> Self {
        Self {
            is_enabled: false,
            max_watched: 0,
            alarm: Arc::default(),
            polls: Polls::default(),
            expiries: unbounded(),
            expired_names: unbounded(),
            grants: FxHashMap::default(),
            by_watch: FxHashMap::default(),
            unchecked: VecDeque::new(),
            unwanted_watches: Vec::new(),
            absent_names: FxHashSet::default(),
            cleared_at: None,
        }
    }
}

/// Granting.
impl GrantTable {
    pub fn may_grant(&self) -> bool {
        self.is_enabled && self.cleared_at.is_none_or(|at| at.elapsed() >= TTL)
    }

    pub fn is_full(&self) -> bool {
        self.grants.len() >= self.max_watched
    }

    /// Whether `node` may get a grant that needs a watch.
    pub fn may_watch(&self, node: NodeId) -> bool {
        match self.grants.get(&node) {
            Some(grant) => {
                let has_room = !grant.watches.is_empty() || self.by_watch.len() < self.max_watched;
                has_room && grant.refused_at.is_none_or(|at| at.elapsed() >= REFUSAL_TIME)
            }
            None => !self.is_full(),
        }
    }

    pub fn get(&mut self, node: NodeId) -> Option<&mut Grant> {
        self.grants.get_mut(&node)
    }

    pub fn get_or_add(&mut self, node: NodeId) -> &mut Grant {
        self.grants.entry(node).or_default()
    }

    /// Notes that the kernel may keep the name of `node` if `has_name`, and its attributes if those are given.
    pub fn grant(&mut self, node: NodeId, has_name: bool, attrs: Option<Digest>, needs_check: bool) {
        let grant = self.get_or_add(node);
        grant.has_name |= has_name;
        grant.granted_at = Some(Instant::now());
        if attrs.is_some() && attrs != grant.attrs {
            // Of two replies that cross, the kernel may take either.
            let may_cross = grant.attrs.is_some() && grant.unchecked_since.is_some();
            (grant.attrs, grant.has_pages) = (if may_cross { Some(Digest::UNSURE) } else { attrs }, false);
            grant.lacks_label = false;
        }
        if needs_check {
            self.queue_check(node);
        }
    }

    /// Whether the kernel has the name and the attributes of `node` under a watch, and may keep both for a good while yet.
    pub fn is_held_long(&self, node: NodeId) -> bool {
        self.grants.get(&node).is_some_and(|grant| {
            let is_recent = grant.granted_at.is_some_and(|at| at.elapsed() < LONG_TTL / 2);
            is_recent && grant.has_name && !grant.watches.is_empty() && self.label_of(node).is_some()
        })
    }

    /// The version of `node` that the kernel may keep, and whether that version is known to lack `security.selinux`.
    pub fn label_of(&self, node: NodeId) -> Option<(Digest, bool)> {
        let grant = self.grants.get(&node)?;
        grant.attrs.filter(|attrs| *attrs != Digest::UNSURE).map(|attrs| (attrs, grant.lacks_label))
    }

    /// `version` is what `label_of` gave before the tier was asked.
    pub fn note_no_label(&mut self, node: NodeId, version: Digest) {
        self.get(node).into_iter().for_each(|grant| grant.lacks_label = grant.attrs == Some(version));
    }

    pub fn grant_absence(&mut self, link: Link) {
        if self.absent_names.len() >= MAX_ABSENT_NAMES {
            self.revoke_absences();
        }
        self.absent_names.insert(link);
    }

    /// Call this when the kernel is told that `link` leads to `node`. A grant moves along with a renamed file.
    pub fn note_link(&mut self, link: &Link, node: NodeId) {
        if !self.absent_names.is_empty() {
            self.absent_names.remove(link);
        }
        self.get(node).into_iter().for_each(|grant| grant.refused_at = None);
        self.queue_check(node);
    }

    /// Call this when the kernel has forgotten `node`, or has been made to expire all of it.
    pub fn remove(&mut self, node: NodeId) {
        self.unwatch(node);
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
            self.unchecked.extend(grant.unchecked_since.map(|_| (now, node)));
            due.push((joined, node));
        }
        if self.unchecked.is_empty() {
            self.unchecked = VecDeque::new();
        }
        due
    }

    /// False if `watch` is of no use to `node`. The kernel has one watch for an inode, however many nodes stand for it.
    pub fn add_watch(&mut self, node: NodeId, watch: WatchId) -> bool {
        if let Some(owner) = self.by_watch.get(&watch) {
            return *owner == node;
        }
        let Some(grant) = self.grants.get_mut(&node) else {
            self.unwanted_watches.push(watch);
            return false;
        };
        grant.watches.push(watch);
        // A change through a mapping may have ended before the watch began.
        grant.has_pages = false;
        self.by_watch.insert(watch, node);
        true
    }

    /// Notes that `node` could not be watched.
    pub fn refuse(&mut self, node: NodeId) {
        self.get(node).into_iter().for_each(|grant| grant.refused_at = Some(Instant::now()));
    }

    pub fn watched_node(&self, watch: WatchId) -> Option<NodeId> {
        self.by_watch.get(&watch).copied()
    }

    pub fn unwatch(&mut self, node: NodeId) {
        let Some(grant) = self.grants.get_mut(&node) else { return };
        (grant.is_dir_watched, grant.are_attrs_watched) = (false, false);
        for watch in grant.watches.drain(..) {
            self.by_watch.remove(&watch);
            self.unwanted_watches.push(watch);
            self.alarm.signal.raise();
        }
        shrink_if_sparse(&mut self.by_watch);
    }

    pub fn take_unwanted_watches(&mut self) -> Vec<WatchId> {
        std::mem::take(&mut self.unwanted_watches)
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
        grant.has_pages = false;
        // An open directory that is read again from its start would otherwise give the old listing.
        if grant.listing_handles > 0 {
            let _ = self.expiries.0.send(Expiry::Listing(node));
        } else if grant.attrs.is_some() {
            let _ = self.expiries.0.send(Expiry::Attrs(node));
        }
        grant.attrs = grant.attrs.and(grant.unchecked_since).map(|_| Digest::UNSURE);
    }

    /// Revokes the attributes that rest on polls, and ends the polls.
    pub fn revoke_polled(&mut self) {
        self.polls.absences.clear();
        let polled =
            self.grants.iter_mut().filter_map(|(node, grant)| std::mem::take(&mut grant.is_polled).then_some(*node));
        polled.collect::<Vec<_>>().into_iter().for_each(|node| self.revoke_attrs(node));
    }

    /// `links` are the names of `node`.
    pub fn revoke_name(&mut self, node: NodeId, links: &[Link]) {
        if let Some(grant) = self.grants.get_mut(&node).filter(|grant| grant.has_name) {
            grant.has_name = grant.unchecked_since.is_some();
            links.iter().for_each(|link| _ = self.expired_names.0.send(link.clone()));
        }
    }

    pub fn revoke_listing(&mut self, dir: NodeId) {
        self.get(dir).into_iter().for_each(|grant| grant.listing = None);
        let _ = self.expiries.0.send(Expiry::Listing(dir));
    }

    pub fn revoke_absence(&mut self, link: Link) {
        if self.absent_names.remove(&link) {
            let _ = self.expired_names.0.send(link);
        }
    }

    fn revoke_absences(&mut self) {
        std::mem::take(&mut self.absent_names).into_iter().for_each(|link| _ = self.expired_names.0.send(link));
    }

    /// Revokes every absence, and makes no grant for a while. The caller must revoke the grants of all nodes.
    pub fn begin_clearing(&mut self) {
        self.cleared_at = Some(Instant::now());
        self.revoke_absences();
    }

    /// Drops the record of `node` if nothing depends on it any more.
    pub fn remove_if_idle(&mut self, node: NodeId) {
        let is_idle = |grant: &Grant| {
            !grant.has_name && grant.attrs.is_none() && !grant.is_dir_watched && grant.listing_handles == 0
        };
        if self.grants.get(&node).is_some_and(is_idle) {
            self.remove(node);
        }
    }
}

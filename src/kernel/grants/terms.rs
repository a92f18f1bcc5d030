//! How long the kernel may keep a name or attributes. That is as long as every tier that has a say in them allows.

use std::ffi::OsStr;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use super::table::GrantTable;
use crate::backend::Version;
use crate::base::{LONG_TTL, TTL};
use crate::config::{Medium, Recheck};
use crate::kernel::listing_version::{is_watchable, time_since_change};
use crate::names::{Cached, Tree};
use crate::pool::{NodeId, Pool, Stat};
use crate::tier::Tier;

/// Some filesystems count a file's new blocks only when they write the blocks out, and raise no event then.
const LATE_BLOCKS_TIME: Duration = Duration::from_secs(10);

/// How long the kernel may keep what a reply tells it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Lifetimes {
    pub name: Duration,
    pub attrs: Duration,
}

impl Lifetimes {
    pub const SHORT: Self = Self { name: TTL, attrs: TTL };
}

/// The lifetime that all of `trees` allow, and whether it rests on a watch. A tier that is left out counts as empty, and
/// its return revokes every grant.
fn allowed_by(trees: &[Arc<Tree>], may_watch: bool) -> (Duration, bool) {
    let (mut lifetime, mut needs_watch) = (LONG_TTL, false);
    for tier in trees.iter().map(|tree| &tree.tier).filter(|tier| !tier.is_left_out()) {
        if tier.health.is_unresponsive() {
            return (TTL, false);
        } else if may_watch && is_watchable(tier) {
            needs_watch = true;
        } else {
            lifetime = lifetime.min(tier.recheck().lifetime());
        }
    }
    (lifetime, needs_watch && lifetime > TTL)
}

/// `trees` without the network tiers that lack the top-level directory above `dir`, and that will be polled for it.
fn without_polled(grants: &mut GrantTable, pool: &Pool, trees: &[Arc<Tree>], dir: NodeId) -> Vec<Arc<Tree>> {
    let needs_poll = |tier: &Tier| {
        tier.medium == Medium::Network && tier.recheck().lifetime() <= TTL && !tier.health.is_unresponsive()
    };
    let may_gain = trees.iter().any(|tree| needs_poll(&tree.tier))
        && trees.iter().all(|tree| needs_poll(&tree.tier) || allowed_by(std::slice::from_ref(tree), true).0 > TTL);
    let path = if may_gain { pool.nodes.lock().path_of(dir).ok() } else { None };
    let Some(top) = path.as_ref().and_then(|path| path.iter().next()).map(Path::new) else { return trees.to_vec() };
    let lacks_top = |tree: &Arc<Tree>| matches!(tree.lookups.peek(top), Cached::Absent { .. });
    let (network, others): (Vec<_>, Vec<_>) = trees.iter().cloned().partition(|tree| needs_poll(&tree.tier));
    let is_polled = network.iter().all(lacks_top) && network.iter().all(|tree| grants.polls.add(tree, top));
    if is_polled { others } else { trees.to_vec() }
}

/// The lifetimes for `stat`, of a node that no program is writing through the pool. With `has_name`, the reply gives a
/// name too.
pub fn grant(grants: &mut GrantTable, pool: &Pool, stat: &Stat, has_name: bool) -> Lifetimes {
    let (node, attr, trees) = (stat.node, &stat.attr, pool.trees());
    let Some(tier) = stat.tree.as_ref().map(|tree| &tree.tier) else { return Lifetimes::SHORT };
    // A request about the root, once a second, is what notices a tier that has failed.
    if !grants.may_grant() || node == NodeId::ROOT || tier.health.is_offline() {
        return Lifetimes::SHORT;
    }
    let Some(position) = trees.iter().position(|other| other.tier.id == tier.id) else { return Lifetimes::SHORT };

    // What has just changed is likely to change again, and is not worth a watch.
    let trust = tier.fs.root_trust();
    let min_age = if trust.counts_space_late && !trust.is_remote { LATE_BLOCKS_TIME } else { TTL };
    let is_quiet = time_since_change(attr) >= min_age;
    // An open says nothing of the name that it came by, so a file with several needs lookups: see `by_name.rs`.
    if !(attr.is_dir() || (is_quiet && attr.links == 1)) || pool.nodes.lock().links(node).len() != 1 {
        return Lifetimes::SHORT;
    }

    let may_watch = grants.may_watch(node, tier);
    let (name, name_needs_watch) = if has_name { allowed_by(&trees[..=position], may_watch) } else { (TTL, false) };
    let mut is_polled = false;
    let (attrs, attrs_need_watch) = if !attr.is_dir() {
        allowed_by(&trees[position..=position], may_watch)
    } else if is_quiet {
        let unpolled = if may_watch { without_polled(grants, pool, &trees, node) } else { trees.to_vec() };
        is_polled = unpolled.len() < trees.len();
        allowed_by(&unpolled, may_watch)
    } else {
        (TTL, false)
    };

    if name.max(attrs) > TTL {
        let version = (attrs > TTL).then(|| Version::of(attr));
        grants.grant(node, name > TTL, version, name_needs_watch || attrs_need_watch || is_polled);
        grants.get_or_add(node).is_polled |= is_polled;
    }
    Lifetimes { name, attrs }
}

/// How long the kernel may take `name` in `parent` to be absent. By default it must ask each time, since a new name on a
/// local tier shows at once.
pub fn grant_absence(grants: &mut GrantTable, trees: &[Arc<Tree>], parent: NodeId, name: &OsStr) -> Option<Duration> {
    if trees.iter().any(|tree| tree.tier.recheck() == Recheck::Open) || !grants.may_grant() {
        return None;
    }
    let lifetime = Some(allowed_by(trees, false).0).filter(|lifetime| *lifetime > TTL)?;
    grants.grant_absence((parent, name.into()));
    Some(lifetime)
}

//! How long the kernel may keep a name or attributes. That is as long as every tier that has a say in them allows.

use std::ffi::OsStr;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use super::grant_table::Digest;
use super::nodes::Nodes;
use super::number::NodeId;
use super::path_lock::NodeIds;
use crate::backend::Attr;
use crate::base::{LONG_TTL, TTL};
use crate::config::{Medium, Recheck};
use crate::metadata::{Cached, Tree, is_watchable};
use crate::runtime::wall_clock;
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

pub(super) fn time_since_change(attr: &Attr) -> Duration {
    Duration::from_nanos((i128::from(wall_clock()) - attr.ctime.as_nanos()).unsigned_abs() as u64)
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
fn without_polled(nodes: &mut Nodes, trees: &[Arc<Tree>], dir: NodeId) -> Vec<Arc<Tree>> {
    let needs_poll = |tier: &Tier| {
        tier.medium == Medium::Network && tier.recheck().lifetime() <= TTL && !tier.health.is_unresponsive()
    };
    let may_gain = trees.iter().any(|tree| needs_poll(&tree.tier))
        && trees.iter().all(|tree| needs_poll(&tree.tier) || allowed_by(std::slice::from_ref(tree), true).0 > TTL);
    let path = may_gain.then(|| nodes.path(dir, &mut NodeIds::new()).ok()).flatten();
    let Some(top) = path.as_ref().and_then(|path| path.iter().next()).map(Path::new) else { return trees.to_vec() };
    let lacks_top = |tree: &Arc<Tree>| matches!(tree.lookups.peek(top), Cached::Absent { .. });
    let (network, others): (Vec<_>, Vec<_>) = trees.iter().cloned().partition(|tree| needs_poll(&tree.tier));
    let is_polled = network.iter().all(lacks_top) && network.iter().all(|tree| nodes.grants.polls.add(tree, top));
    if is_polled { others } else { trees.to_vec() }
}

/// The lifetimes for `node`, whose shown copy is on `tree` and has `attr`. With `has_name`, the reply gives a name too.
pub(super) fn grant(
    nodes: &mut Nodes,
    trees: &[Arc<Tree>],
    (node, has_name): (NodeId, bool),
    (tree, attr): (&Tree, &Attr),
) -> Lifetimes {
    // A request about the root, once a second, is what notices a tier that has failed.
    if !nodes.grants.may_grant() || node == NodeId::ROOT || tree.tier.health.is_offline() {
        return Lifetimes::SHORT;
    }
    let Some(position) = trees.iter().position(|other| other.tier.id == tree.tier.id) else { return Lifetimes::SHORT };
    // An open says nothing of the name that it came by, so a file with several needs lookups: see `stale_names.rs`.
    let has_one_name = nodes.get(node).is_ok_and(|node| node.links.len() == 1) && (attr.is_dir() || attr.links == 1);
    // What has just changed is likely to change again, and is not worth a watch.
    let trust = tree.tier.fs.root_trust();
    let min_age = if trust.counts_space_late && !trust.is_remote { LATE_BLOCKS_TIME } else { TTL };
    let is_quiet = time_since_change(attr) >= min_age
        && nodes.file(node).is_none_or(|file| !file.is_open_for_writing() && !file.mappings.may_write);
    if !has_one_name || !(is_quiet || attr.is_dir()) {
        return Lifetimes::SHORT;
    }
    let may_watch = nodes.grants.may_watch(node);
    let (name, name_needs_watch) = if has_name { allowed_by(&trees[..=position], may_watch) } else { (TTL, false) };
    let mut is_polled = false;
    let (attrs, attrs_need_watch) = match attr.is_dir() {
        true if is_quiet => {
            let unpolled = if may_watch { without_polled(nodes, trees, node) } else { trees.to_vec() };
            is_polled = unpolled.len() < trees.len();
            allowed_by(&unpolled, may_watch)
        }
        true => (TTL, false),
        false => allowed_by(&trees[position..=position], may_watch),
    };
    if name.max(attrs) > TTL {
        let digest = (attrs > TTL).then(|| Digest::of(attr));
        nodes.grants.grant(node, name > TTL, digest, name_needs_watch || attrs_need_watch || is_polled);
        nodes.grants.get_or_add(node).is_polled |= is_polled;
    }
    Lifetimes { name, attrs }
}

/// How long the kernel may take `name` in `parent` to be absent. By default it must ask each time, since a new name on a
/// local tier shows at once.
pub(super) fn grant_absence(nodes: &mut Nodes, trees: &[Arc<Tree>], parent: NodeId, name: &OsStr) -> Option<Duration> {
    if trees.iter().any(|tree| tree.tier.recheck() == Recheck::Open) || !nodes.grants.may_grant() {
        return None;
    }
    let lifetime = Some(allowed_by(trees, false).0).filter(|lifetime| *lifetime > TTL)?;
    nodes.grants.grant_absence((parent, name.into()));
    Some(lifetime)
}

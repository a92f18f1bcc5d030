//! How long the kernel may keep a name or attributes. That is as long as every tier that has a say in them allows.

use std::ffi::OsStr;
use std::sync::Arc;
use std::time::Duration;

use super::grant_table::Digest;
use super::nodes::Nodes;
use super::number::NodeId;
use crate::backend::Attr;
use crate::base::{LONG_TTL, TTL};
use crate::config::Recheck;
use crate::metadata::{Tree, is_watchable};
use crate::runtime::wall_clock;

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
    let (attrs, attrs_need_watch) = match attr.is_dir() {
        true if is_quiet => allowed_by(trees, may_watch),
        true => (TTL, false),
        false => allowed_by(&trees[position..=position], may_watch),
    };
    if name.max(attrs) > TTL {
        let digest = (attrs > TTL).then(|| Digest::of(attr));
        nodes.grants.grant(node, name > TTL, digest, name_needs_watch || attrs_need_watch);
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

//! Fetching a server's attributes only for a program that wants them.
//!
//! The kernel asks for attributes with the first reply of every listing, even for a plain `ls`, and that reply may hold
//! 800 entries. So the reply ends early, and the kernel reads on without attributes. If a program then looks the entries
//! up and opens none, as `du` does, their attributes are fetched many at a time.

use std::path::Path;
use std::sync::Arc;

use super::list::Listed;
use super::number::NodeId;
use super::omitted::{MAX_ENTRIES, OmittedEntry};
use super::path_lock::NodeIds;
use super::state::Pool;
use crate::metadata::Tree;

/// The most entries of a first reply for which servers are asked.
const MAX_ASKED: usize = 16;

/// How many entries of the `listing` of the directory `node` to give in the first reply, which has room for `max_len`.
pub fn first_reply_len(pool: &Pool, node: NodeId, listing: &[Listed], max_len: usize) -> usize {
    fn server(entry: &Listed) -> Option<&Arc<Tree>> {
        entry.tree.as_ref().filter(|tree| tree.tier.fs.root_trust().is_remote && !tree.tier.is_ssd())
    }
    let entries = &listing[..max_len];
    if entries.len() <= MAX_ASKED {
        return entries.len();
    }
    let Ok(dir) = pool.nodes.lock().path(node, &mut NodeIds::new()) else { return entries.len() };
    let needs_call =
        |entry: &Listed| server(entry).is_some_and(|tree| !tree.lookups.has_fresh_attr(&dir.join(&*entry.name)));
    let Some((len, _)) = entries.iter().enumerate().filter(|(_, entry)| needs_call(entry)).nth(MAX_ASKED) else {
        return entries.len();
    };
    let omit = |entry: &Listed| {
        Some(OmittedEntry { name: entry.name.clone(), kind: entry.kind, tier: server(entry)?.tier.id })
    };
    let omitted: Vec<OmittedEntry> = listing[len..].iter().filter_map(omit).take(MAX_ENTRIES).collect();
    pool.omitted.lock().store(node, omitted);
    len
}

/// Call this before looking up `path`, which is in the directory `parent`.
pub(super) async fn before_lookup(pool: &Pool, parent: NodeId, path: &Path) {
    let Some((dir, name)) = path.parent().zip(path.file_name()) else { return };
    let Some((tier, due)) = pool.omitted.lock().take_due(parent, name) else { return };
    let is_usable = |tree: &&Arc<Tree>| tree.tier.id == tier && !tree.tier.health.is_unresponsive();
    if let Some(tree) = pool.trees().iter().find(is_usable) {
        let entries = due.into_iter().map(|entry| (entry.name, entry.kind)).collect();
        Box::pin(tree.lookups.prefetch_attrs(dir, entries)).await;
    }
}

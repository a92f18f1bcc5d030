//! Fetching a server's attributes only for a program that wants them.
//!
//! The kernel asks for attributes with the first reply of every listing, even for a plain `ls`, and that reply may hold
//! 800 entries. So the reply ends early, and the kernel reads on without attributes. If a program then looks the entries
//! up and opens none, as `du` does, their attributes are fetched many at a time.

use std::ffi::OsStr;
use std::path::Path;
use std::sync::Arc;

use super::omitted::{MAX_ENTRIES, Omitted, OmittedEntry};
use crate::backend::Kind;
use crate::names::Tree;
use crate::runtime::sync::Mutex;

/// The most entries of a first reply for which servers are asked.
const MAX_ASKED: usize = 16;

#[derive(Default)]
pub struct StatAhead(Mutex<Omitted>);

/// An entry's name, its kind, and the tier that has it.
type Listed<'a> = (&'a Arc<OsStr>, Kind, Option<&'a Arc<Tree>>);

fn server<'a>((_, _, tree): &Listed<'a>) -> Option<&'a Arc<Tree>> {
    tree.filter(|tree| tree.tier.fs.root_trust().is_remote && !tree.tier.is_ssd())
}

impl StatAhead {
    /// How many entries of the `listing` of `dir` to give in the first reply, which has room for `max_len`.
    pub fn first_reply_len<'a>(
        &self,
        dir: &Path,
        listing: impl Iterator<Item = Listed<'a>> + Clone,
        max_len: usize,
    ) -> usize {
        if max_len <= MAX_ASKED {
            return max_len;
        }
        let needs_call =
            |entry: &Listed<'_>| server(entry).is_some_and(|tree| !tree.lookups.has_fresh_attr(&dir.join(&**entry.0)));
        let mut asked = listing.clone().take(max_len).enumerate().filter(|(_, entry)| needs_call(entry));
        let Some((len, _)) = asked.nth(MAX_ASKED) else { return max_len };

        let omit = |entry: Listed<'_>| {
            Some(OmittedEntry { name: entry.0.clone(), kind: entry.1, tier: server(&entry)?.tier.id })
        };
        let omitted = listing.skip(len).filter_map(omit).take(MAX_ENTRIES).collect();
        self.0.lock().store(dir.to_owned(), omitted);
        len
    }

    /// A program has opened a file of a slow tier.
    pub fn note_open(&self) {
        self.0.lock().note_open();
    }

    /// Call this before looking up `path` on `trees`.
    pub async fn before_lookup(&self, trees: &[Arc<Tree>], path: &Path) {
        let Some((dir, name)) = path.parent().zip(path.file_name()) else { return };
        let Some((tier, due)) = self.0.lock().take_due(dir, name) else { return };
        if let Some(tree) = trees.iter().find(|tree| tree.tier.id == tier && !tree.tier.health.is_unresponsive()) {
            let entries = due.into_iter().map(|entry| (entry.name, entry.kind)).collect();
            Box::pin(tree.lookups.prefetch_attrs(dir, entries)).await;
        }
    }
}

//! The service that keeps grants true: it has each new one checked, and revokes those that the tiers' events touch.
//!
//! A file's attributes rest on a watch on the file itself, which also reports a change through a hard link elsewhere.
//! A name rests on watches on every local copy of every directory above it. The keeper takes no path lock, since a
//! rename beside a check only causes another check.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join;

use super::grants::Polls;
use super::state::Kernel;
use super::table::Table;
use crate::backend::{Inode, Interest, Kind};
use crate::base::TTL;
use crate::base::ranges::WHOLE_FILE;
use crate::names::Tree;
use crate::pool::NodeId;
use crate::runtime::{Instant, sleep};
use crate::watch::{Change, Subscriber};

/// Events and checks are gathered for this long, so that a busy tier wakes the keeper seldom.
const PAUSE: Duration = Duration::from_millis(20);
/// How many nodes are checked, or revoked, between two looks at the events.
const BATCH: usize = 256;
/// When watches have run out, grants of this age give theirs up.
const EVICTION_AGE: Duration = Duration::from_secs(600);

impl Kernel {
    /// Runs for as long as the daemon does.
    pub async fn keep_grants(self: Arc<Self>) {
        join(self.poll_absences(), self.watch_and_check()).await;
    }

    /// Call this when the pool has other tiers, or its tiers have changed in a way that no watch reports.
    pub fn note_tiers_changed(&self) {
        self.watch_tiers();
        self.table.lock().grants.alarm.note_tiers_changed();
    }

    pub(super) fn watch_tiers(&self) {
        let alarm = self.table.lock().grants.alarm.clone();
        for tree in self.pool.trees().iter() {
            tree.tier.fs.watcher.subscribe(Subscriber::Kernel, alarm.signal.clone());
            let alarm = alarm.clone();
            tree.tier.health.set_observer(move || alarm.note_tiers_changed());
        }
    }

    async fn poll_absences(&self) {
        let wanted = self.table.lock().grants.polls.wanted.clone();
        loop {
            wanted.raised().await;
            Polls::until_invalidated(|| self.table.lock().grants.polls.clone()).await;
            self.table.lock().grants.revoke_polled();
        }
    }

    async fn watch_and_check(self: &Arc<Self>) {
        let alarm = self.table.lock().grants.alarm.clone();
        let mut evicted_at = Instant::now();
        loop {
            if !self.table.lock().grants.has_unchecked() {
                alarm.signal.raised().await;
            }
            loop {
                for dir in self.take_events() {
                    self.stop_watching_attrs(dir).await;
                }
                if alarm.take_tiers_changed() {
                    self.revoke_all();
                }
                let due = self.table.lock().grants.take_due(BATCH);
                if due.is_empty() {
                    break;
                }
                self.check_grants(due).await;
            }

            let is_full = |tree: &Arc<Tree>| tree.tier.fs.watcher.room(Interest::FirstChange) == 0;
            if evicted_at.elapsed() >= EVICTION_AGE && self.pool.trees().iter().any(is_full) {
                self.evict_old_grants();
                evicted_at = Instant::now();
            }
            sleep(PAUSE).await;
        }
    }

    /// Returns the directories whose attributes are no longer worth watching, since that slows the writes to their files.
    fn take_events(self: &Arc<Self>) -> Vec<NodeId> {
        let mut busy_dirs = Vec::new();
        let at = |path: Option<&Path>| self.pool.nodes.lock().at(path?);
        for tree in self.pool.trees().iter() {
            for event in tree.tier.fs.watcher.take(Subscriber::Kernel) {
                if event.change == Change::Lost {
                    self.revoke_all();
                    continue;
                }
                let table = &mut *self.table.lock();
                match &event.change {
                    Change::Name(path, _) | Change::Named(path, _) => {
                        if let Some((dir, name)) = at(path.parent()).zip(path.file_name()) {
                            table.grants.revoke_attrs(dir);
                            table.grants.revoke_absence((dir, name.into()));
                        }
                        if let Some(entry) = at(Some(path)) {
                            self.check_again(table, entry);
                        }
                    }
                    // An entry with a grant on its attributes has a watch of its own.
                    Change::Entry(path) | Change::Closed(path) => {
                        if let Some(dir) = at(path.parent())
                            && table
                                .grants
                                .get(dir)
                                .is_some_and(|grant| !std::mem::take(&mut grant.attr_watches).is_empty())
                        {
                            table.grants.revoke_attrs(dir);
                            busy_dirs.push(dir);
                        }
                    }
                    Change::Dir(path) | Change::DirUnwatched(path) => {
                        let Some(dir) = at(Some(path)) else { continue };
                        table.grants.revoke_attrs(dir);
                        if matches!(event.change, Change::DirUnwatched(_)) {
                            self.check_again(table, dir);
                        }
                    }
                    Change::File(inode) | Change::FileUnwatched(inode) => self.note_file_changed(table, tree, *inode),
                    Change::Lost => {}
                }
            }
        }
        busy_dirs
    }

    fn note_file_changed(self: &Arc<Self>, table: &mut Table, tree: &Tree, inode: Inode) {
        let Some(node) = self.pool.nodes.lock().of_inode(tree.tier.id, inode) else { return };
        table.grants.revoke_attrs(node);
        table.grants.unwatch(node);
        // A change through a mapping can leave the times as they were. A slow tier's caches see to that themselves.
        if tree.tier.is_ssd()
            && let Some(file) = table.file(node)
        {
            file.pages.distrust();
            if file.handles.writers == 0 {
                self.drop_stale_pages(node, file);
            }
        }
    }

    /// Revokes the grants on the names and the attributes of `node`.
    pub(super) fn revoke(&self, table: &mut Table, node: NodeId) {
        table.grants.revoke_attrs(node);
        let links = self.pool.nodes.lock().links(node).to_vec();
        if table.grants.revoke_name(node, &links)
            && let Some(known) = table.get(node)
        {
            known.names_expire_at = Instant::now() + TTL;
        }
    }

    /// Has each grant at and beneath `top` checked again, with new watches on the directories.
    pub(super) fn check_again(&self, table: &mut Table, top: NodeId) {
        let mut nodes = self.pool.nodes.lock();
        let mut left = vec![top];
        while let Some(node) = left.pop() {
            table.grants.queue_check(node);
            // Beneath a directory that is not watched, every grant is waiting for its check already.
            if nodes.file(node).is_none() && table.grants.unwatch(node) {
                left.extend(nodes.children(node));
            }
        }
    }

    fn revoke_all(&self) {
        let all = {
            let mut table = self.table.lock();
            table.grants.pause();
            table.grants.revoke_absences();
            table.nodes()
        };
        self.for_each(&all, |table, node| {
            self.revoke(table, node);
            let file = self.pool.nodes.lock().file(node).map(|file| (file.tree.tier.id, file.identity.kind));
            match file {
                None => drop(table.grants.revoke_listing(node)),
                // A new link may have the old one's number, and the kernel keeps a link's target in a page.
                Some((tier, Kind::Symlink)) if self.features().opens_dirs => {
                    drop(self.lanes.drop_pages(tier, node, WHOLE_FILE))
                }
                Some(_) => {}
            }
            table.grants.unwatch(node);
            table.grants.remove_if_idle(node);
        });
    }

    fn evict_old_grants(&self) {
        let old = self.table.lock().grants.older_than(EVICTION_AGE);
        self.for_each(&old, |table, node| {
            if self.pool.nodes.lock().file(node).is_some() {
                self.revoke(table, node);
                table.grants.unwatch(node);
                table.grants.remove_if_idle(node);
            }
        });
    }

    /// Lets requests have the table in between.
    pub(super) fn for_each(&self, nodes: &[NodeId], work: impl Fn(&mut Table, NodeId)) {
        for batch in nodes.chunks(BATCH) {
            let table = &mut *self.table.lock();
            for node in batch {
                work(table, *node);
            }
        }
    }
}

//! The requests that look a name up or change one.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;
use std::time::Duration;

use super::grants::grant_absence;
use super::port::Call;
use super::state::{Giving, Kernel, Shown, note_name};
use super::table::MAX_REPLY_DELAY;
use crate::backend::{NewObject, RenameFlags};
use crate::base::{KERNEL_SLACK, Result, TTL, errno};
use crate::pool::create::{self, Permissions};
use crate::pool::{NodeId, Nodes, export, lookup, remove, rename};
use crate::runtime::{Instant, task};

impl Kernel {
    pub async fn lookup(&self, parent: NodeId, name: &OsStr) -> Result<Shown> {
        // The kernel asks for `.` and `..` only on behalf of a file handle.
        match name.as_bytes() {
            b"." => {
                return Ok(self.show(Box::pin(export::look_up_number(&self.pool, parent)).await?, Giving::Reference));
            }
            b".." => {
                return Ok(self.show(Box::pin(export::look_up_parent(&self.pool, parent)).await?, Giving::Reference));
            }
            _ if self.retries.includes_lookup((parent, name)) => {
                return Box::pin(self.look_up_for_retry(parent, name)).await;
            }
            _ => {}
        }
        if self.should_have_name(parent, name) {
            Box::pin(lookup::refresh_on_server(&self.pool, parent, name)).await;
        }
        Ok(self.show(lookup::look_up_name(&self.pool, parent, name).await?, Giving::Name(parent, name)))
    }

    /// Whether the kernel may still keep this name of a server's file. It asks for such a name only when it needs to be
    /// sure, as before an exclusive create.
    fn should_have_name(&self, parent: NodeId, name: &OsStr) -> bool {
        let on_server = |nodes: &mut Nodes| {
            let node = nodes.child(parent, name)?;
            nodes.file(node)?.tree.tier.fs.has_remote_part().then_some(node)
        };
        let Some(node) = on_server(&mut self.pool.nodes.lock()) else { return false };
        self.table.lock().get(node).is_some_and(|known| Instant::now() + KERNEL_SLACK < known.names_expire_at)
    }

    /// Call this when a lookup has found nothing. Returns how long the kernel may remember that, if at all.
    pub fn grant_absence(&self, parent: NodeId, name: &OsStr) -> Option<Duration> {
        if name == "." || name == ".." {
            return None;
        }
        grant_absence(&mut self.table.lock().grants, &self.pool.trees(), parent, name)
    }

    /// Drops `count` of the kernel's references to a node.
    pub fn forget(&self, node: NodeId, count: u64) {
        let (count, record) = self.table.lock().forget(node, count);
        drop(record);
        if count > 0 {
            lookup::forget(&self.pool, node, count);
        }
    }

    /// Makes anything that is not opened at the same time.
    pub async fn make(&self, parent: NodeId, name: &OsStr, what: NewObject, mode: Permissions) -> Result<Shown> {
        let outcome = create::make(&self.pool, parent, name, what, mode).await;
        let stat = self.after_name_change(parent, name, outcome).await?;
        Ok(self.show(stat, Giving::Name(parent, name)))
    }

    pub async fn link(&self, node: NodeId, parent: NodeId, name: &OsStr) -> Result<Shown> {
        let outcome =
            self.by_name(node, Call::Link, |prefer| create::link(&self.pool, node, prefer, parent, name)).await;
        let stat = self.after_name_change(parent, name, outcome).await?;
        // A file with several names gets no grant, so the first name must be looked up like the others.
        self.revoke(&mut self.table.lock(), node);
        Ok(self.show(stat, Giving::Name(parent, name)))
    }

    pub async fn unlink(self: &Arc<Self>, parent: NodeId, name: &OsStr) -> Result<()> {
        let linked = self.begin_removal(parent, name);
        let outcome =
            self.on_known_file(parent, |only_known| remove::unlink(&self.pool, parent, name, only_known)).await;
        let outcome = self.after_name_change(parent, name, outcome).await;
        self.end_removal(linked, parent, name);
        outcome
    }

    /// Runs `attempt`, which takes a name in `dir` from its file, and is told whether that must be the file that the
    /// kernel knows there. The kernel would otherwise give the new name to the wrong file, or count the wrong file's
    /// links down.
    async fn on_known_file<F>(&self, dir: NodeId, attempt: impl Fn(bool) -> F) -> Result<()>
    where
        F: Future<Output = Result<()>>,
    {
        let mut only_known = !self.retries.end_at(Call::Remove).is_some_and(|retry| retry.may_be_of(Call::Remove));
        loop {
            match attempt(only_known).await {
                Err(errno!(STALE)) if only_known => self.ask_for_retry(Call::Remove, dir).await?,
                outcome => return outcome,
            }
            only_known = false;
        }
    }

    /// Call this before removing or replacing `name` in `parent`. Returns the name's file, if that has hard links.
    ///
    /// The kernel takes one off its count of links once it has the answer. If another answer had given it the new count
    /// before, it would arrive at 0, and refuse to link the file again. So `show` keeps the new count from it until
    /// then.
    fn begin_removal(&self, parent: NodeId, name: &OsStr) -> Option<NodeId> {
        let node = self.pool.nodes.lock().child(parent, name)?;
        self.table.lock().get(node).filter(|known| known.has_hard_links)?.removals += 1;
        Some(node)
    }

    /// Call this just before the removal is answered, with the result of `begin_removal`.
    fn end_removal(self: &Arc<Self>, linked: Option<NodeId>, parent: NodeId, name: &OsStr) {
        let Some(node) = linked else { return };
        // A notice about a name waits for its directory's lock, which the kernel holds until it has taken the answer
        // in.
        let (kernel, taken_in) = (self.clone(), self.lanes.expire_name((parent, name.into())));
        task::spawn(async move {
            task::timeout(MAX_REPLY_DELAY, taken_in).await;
            if let Some(known) = kernel.table.lock().get(node) {
                known.removals = known.removals.saturating_sub(1);
            }
        });
    }

    pub async fn rmdir(&self, parent: NodeId, name: &OsStr) -> Result<()> {
        self.after_name_change(parent, name, remove::rmdir(&self.pool, parent, name).await).await
    }

    /// `old` and `new` are each a directory and a name in it.
    pub async fn rename(
        self: &Arc<Self>,
        old: (NodeId, &OsStr),
        new: (NodeId, &OsStr),
        flags: RenameFlags,
    ) -> Result<()> {
        let replaced = self.begin_removal(new.0, new.1);
        let outcome =
            self.on_known_file(old.0, |only_known| rename::rename(&self.pool, old, new, flags, only_known)).await;
        let outcome = self.after_name_change(new.0, new.1, outcome).await;
        let outcome = self.after_name_change(old.0, old.1, outcome).await;
        self.end_removal(replaced, old.0, old.1);
        outcome?;

        // After an exchange, both names lead to something that has moved.
        for (parent, name) in [new, old] {
            let table = &mut *self.table.lock();
            let mut nodes = self.pool.nodes.lock();
            let Some(moved) = nodes.child(parent, name) else { continue };
            let is_dir = nodes.file(moved).is_none();
            drop(nodes);

            if let Some(known) = table.get(moved) {
                known.last_name = None;
            }
            note_name(table, moved, parent, name);
            table.grants.note_new_name(moved);
            self.check_again(table, moved);
            // A directory's listing has the number of its parent.
            if is_dir && old.0 != new.0 {
                drop(table.grants.revoke_listing(moved));
            }
        }
        Ok(())
    }

    /// Passes on the `outcome` of a change to `name` in `parent`, once the kernel holds nothing that contradicts it.
    pub(super) async fn after_name_change<T>(&self, parent: NodeId, name: &OsStr, outcome: Result<T>) -> Result<T> {
        if matches!(outcome, Err(errno!(EXIST | STALE))) {
            self.table.lock().grants.revoke_absence((parent, name.into()));
        }
        // A reader that is half way through the directory would complete the old listing, and the kernel would keep that.
        let is_listed = self.features().opens_dirs
            && self.table.lock().get(parent).is_none_or(|dir| std::mem::take(&mut dir.is_listed));
        if is_listed {
            Box::pin(task::timeout(TTL, self.lanes.drop_listing(parent))).await;
        }
        outcome
    }
}

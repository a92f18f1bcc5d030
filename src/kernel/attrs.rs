//! The requests that read or change attributes and xattrs.

use std::ffi::{OsStr, OsString};
use std::sync::Arc;

use super::passthrough::OpenFile;
use super::port::{Call, Reach};
use super::state::{Giving, Kernel, Shown};
use crate::backend::Version;
use crate::base::{Errno, Result, TTL, errno};
use crate::files::{AttrChanges, Edit};
use crate::names::is_common_xattr;
use crate::pool::{NodeId, Prefer, attrs, export};
use crate::runtime::{Instant, task};

impl Kernel {
    pub async fn get_attr(self: &Arc<Self>, node: NodeId) -> Result<Shown> {
        let mut stat = self.by_descriptor(node, Call::GetAttr, || attrs::get(&self.pool, node)).await?;
        // The kernel refuses to link a file with no links, although it may have reached that by a name which is another's now.
        if stat.attr.links == 0 && self.may_be_reached_by_name(node) {
            (stat.attr.links, stat.is_complete) = (1, false);
        }
        let growth = self.table.lock().get(node).and_then(|known| known.growth_under_pages(stat.attr.size));
        if let Some(sizes) = growth {
            Box::pin(task::spawn_and_wait(TTL, self.clone().grow(node, sizes))).await;
        }

        // A new size or mtime has the kernel drop its pages by itself. A notice could then cross the reply, and the kernel
        // would ignore the size and cut the next read short.
        let version = Version::of(&stat.attr);
        let mut table = self.table.lock();
        if let Some(known) = table.get(node)
            && known.shown.has_same_size_and_mtime(version)
            && let Some(file) = &mut known.file
        {
            self.drop_stale_pages(node, file);
        }
        drop(table);
        Ok(self.show(stat, Giving::AttrsAlone))
    }

    fn may_be_reached_by_name(&self, node: NodeId) -> bool {
        let is_cached = self.table.lock().get(node).is_some_and(|known| Instant::now() < known.names_expire_at);
        let mut nodes = self.pool.nodes.lock();
        // A call that has come by a name may still be on its way after the name has been found stale.
        let has_stale_name = nodes.earlier_names(node).is_some_and(|earlier| earlier.stale().next().is_some());
        is_cached && nodes.file(node).is_some() && (has_stale_name || !nodes.links(node).is_empty())
    }

    /// `open` is the handle that the change came through, if the request names one.
    pub async fn set_attrs(&self, node: NodeId, open: Option<&OpenFile>, changes: AttrChanges) -> Result<Shown> {
        let handle = open.map(|open| &open.handle);
        let set = |prefer| {
            self.truncating(node, changes.size.is_some(), attrs::set(&self.pool, node, prefer, handle, changes))
        };
        // Before a write, the kernel clears a file's privileges by a request that changes nothing else.
        let stat = if open.is_some() || changes == AttrChanges::default() {
            self.by_descriptor(node, Call::SetAttr, || set(Prefer::OpenFile)).await?
        } else {
            self.by_name(node, Call::SetAttr, set).await?
        };
        if let Some(size) = changes.size
            && let Some(known) = self.table.lock().get(node)
        {
            known.note_truncation(size);
        }
        Ok(self.show(stat, Giving::AttrsAlone))
    }

    pub async fn read_link(&self, node: NodeId) -> Result<OsString> {
        self.by_name(node, Call::ReadLink, |prefer| attrs::read_link(&self.pool, node, prefer)).await
    }

    pub async fn get_xattr(&self, node: NodeId, name: &OsStr) -> Result<Vec<u8>> {
        let get = |prefer| attrs::get_xattr(&self.pool, node, prefer, name);
        // The kernel asks for these by itself, in the middle of any call.
        if !is_common_xattr(name) {
            return self.by_name(node, Call::GetXattr, get).await;
        }

        // `ls -l` asks each file for this xattr, and the kernel keeps no answer. Setting an xattr revokes the file's grant.
        let granted = if name == "security.selinux" { self.table.lock().grants.label_of(node) } else { None };
        if let Some((_, true)) = granted {
            return Err(Errno::NODATA.into());
        }
        let outcome = self.by_descriptor(node, Call::GetXattr, || get(Prefer::OpenFile)).await;
        if let (Err(errno!(NODATA)), Some((version, _))) = (&outcome, granted) {
            self.table.lock().grants.note_no_label(node, version);
        }
        outcome
    }

    /// The names, each ended by a NUL.
    pub async fn list_xattrs(&self, node: NodeId) -> Result<Vec<u8>> {
        self.by_name(node, Call::ListXattrs, |prefer| attrs::list_xattrs(&self.pool, node, prefer)).await
    }

    /// Changes an xattr, or the flags.
    pub async fn edit(&self, node: NodeId, edit: Edit) -> Result<()> {
        let attempt = |prefer| attrs::edit(&self.pool, node, prefer, edit.clone());
        let outcome = match edit {
            Edit::SetXattr { .. } => self.by_name(node, Call::SetXattr, attempt).await,
            Edit::RemoveXattr(_) => self.by_name(node, Call::RemoveXattr, attempt).await,
            _ => attempt(Prefer::OpenFile).await,
        };
        self.table.lock().grants.revoke_attrs(node);
        outcome
    }

    /// Runs `attempt`, which takes an open file if there is one. If another program has renamed a file that the caller has
    /// reached by a file handle, the file is searched for.
    async fn by_descriptor<T, F>(&self, node: NodeId, call: Call, attempt: impl Fn() -> F) -> Result<T>
    where
        F: Future<Output = Result<T>>,
    {
        let mut may_search = true;
        loop {
            let outcome = attempt().await;
            let is_lost =
                may_search && matches!(outcome, Err(errno!(STALE))) && self.pool.nodes.lock().file(node).is_some();
            match if is_lost { Box::pin(self.reach(call)).await } else { Reach::Unknown } {
                Reach::FileHandle => Box::pin(export::find_again(&self.pool, node)).await?,
                Reach::Opening => {
                    self.retries.begin(Some((Call::Open, node)));
                    return outcome;
                }
                Reach::Unknown | Reach::Descriptor => return outcome,
            }
            may_search = false;
        }
    }
}

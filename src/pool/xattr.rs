//! Extended attributes and ACLs. A directory's are read from one tier and written to all that hold it.

use std::ffi::{OsStr, OsString};
use std::os::fd::{AsFd, BorrowedFd};

use rustix::fs::XattrFlags;
use rustix::io::Errno;

use super::reach::{Prefer, Target};
use super::{NodeId, Pool};
use crate::base::Result;
use crate::data::Effect;
use crate::tier::{Caller, Class, Inode, Tier, object};

impl Pool {
    pub async fn get_xattr(&self, node: NodeId, name: &OsStr) -> Result<Vec<u8>> {
        let owned = name.to_owned();
        self.inspect(node, Some(name), move |tier, fd, inode| tier.get_xattr(fd, inode, &owned)).await
    }

    /// The names, each ended by a NUL.
    pub async fn list_xattrs(&self, node: NodeId) -> Result<Vec<u8>> {
        let names = match self.inspect(node, None, |_, fd, _| object::list_xattrs(fd)).await {
            Err(Errno::OPNOTSUPP | Errno::NODATA) => Vec::new(),
            outcome => outcome?,
        };
        let visible = |name: &&[u8]| Caller::current().uid == 0 || !name.starts_with(b"trusted.");
        Ok(names.split_inclusive(|&byte| byte == 0).filter(visible).flatten().copied().collect())
    }

    pub async fn set_xattr(&self, node: NodeId, name: OsString, value: Vec<u8>, flags: XattrFlags) -> Result<()> {
        let is_acl = is_acl(&name);
        let set = move |tier: &Tier, fd: BorrowedFd<'_>| {
            object::set_xattr(fd, &name, &value, flags)?;
            // An access ACL sets the mode, and as with chmod, only the group's members may keep setgid.
            let caller = Caller::current();
            if name == object::ACCESS_ACL && caller.uid != 0 {
                let attr = tier.attr(fd)?;
                if attr.permissions & 0o2000 != 0 && !caller.is_in_group(attr.gid) {
                    object::chmod(fd, attr.permissions & !0o2000)?;
                }
            }
            Ok(())
        };
        self.alter(node, is_acl, set).await
    }

    pub async fn remove_xattr(&self, node: NodeId, name: OsString) -> Result<()> {
        self.alter(node, is_acl(&name), move |_, fd| object::remove_xattr(fd, &name)).await
    }

    /// ENODATA without running `look`, if the node is known to lack the xattr `name`.
    async fn inspect<F>(&self, node: NodeId, name: Option<&OsStr>, look: F) -> Result<Vec<u8>>
    where
        F: Fn(&Tier, BorrowedFd<'_>, Inode) -> Result<Vec<u8>> + Send + 'static,
    {
        let lacks = |tier: &Tier, inode: Inode| name.is_some_and(|name| tier.lacks_xattr(inode, name));
        let (_pinned, target) = self.target(node, Prefer::OpenFile).await?;
        match target {
            Target::RemovedDir(_) => Err(Errno::NODATA),
            Target::File(file) if lacks(&file.tier, file.identity.inode) => Err(Errno::NODATA),
            Target::File(file) => {
                let tier = file.tier.clone();
                tier.call(Class::Query, move |tier| file.with_fd(|fd| look(tier, fd, file.identity.inode))).await
            }
            Target::Dir(path) => {
                let held = self.first_dir(&path).await?.ok_or(Errno::STALE)?.0;
                let inode = held.attr.inode;
                if lacks(&held.tier, inode) {
                    return Err(Errno::NODATA);
                }
                held.tier.call(Class::Query, move |tier| look(tier, tier.resolve(&path)?.as_fd(), inode)).await
            }
        }
    }

    async fn alter<F>(&self, node: NodeId, owners_only: bool, change: F) -> Result<()>
    where
        F: Fn(&Tier, BorrowedFd<'_>) -> Result<()> + Clone + Send + 'static,
    {
        let (_pinned, target) = self.target(node, Prefer::OpenFile).await?;
        match target {
            Target::RemovedDir(_) => Err(Errno::NOENT),
            Target::Dir(path) => self.change_dir(&path, owners_only, change).await,
            Target::File(file) => {
                let _gate = self.gate(&file.tier, file.identity).await?;
                let (data, tier) = (self.data.clone(), file.tier.clone());
                tier.call(Class::Change, move |tier| file.change(&data, Effect::None, |fd| change(tier, fd))).await
            }
        }
    }
}

fn is_acl(name: &OsStr) -> bool {
    name == object::ACCESS_ACL || name == object::DEFAULT_ACL
}

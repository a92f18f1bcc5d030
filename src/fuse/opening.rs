//! Answering the requests that open a file.

use std::ffi::OsStr;
use std::sync::Arc;

use fuser::{Generation, INodeNo, ReplyCreate, ReplyOpen};

use super::convert::{self, node};
use super::refresh::{expire_attrs, refresh_attrs};
use super::server::Server;
use super::small_files::{fill_kernel_cache, store_walked_file};
use crate::backend::OFlags;
use crate::base::Error;
use crate::pool::create::{self, Permissions};
use crate::pool::kept::KernelCopy;
use crate::pool::{export, open};

pub async fn open(server: &Arc<Server>, ino: INodeNo, flags: OFlags, drops_privileges: bool, reply: ReplyOpen) {
    if open::wants_lookup_first(&server.pool, node(ino), flags) {
        return reply.error(fuser::Errno::ESTALE);
    }
    let open = async {
        server.files.check_truncation(node(ino), flags)?;
        let claim = server.descriptors.claim(flags)?;
        let open = || open::open(&server.pool, node(ino), flags, drops_privileges);
        Ok::<_, Error>((export::following(&server.pool, node(ino), "open", open).await?, claim))
    };
    let (mut opened, claim) = match open.await {
        Ok(opened) => opened,
        Err(error) => return reply.error(server.fail("open", &[(ino, None)], error)),
    };
    if opened.has_grown {
        Box::pin(server.growths.refresh_in_turn(node(ino), refresh_attrs(server, &[node(ino)]))).await;
    } else {
        server.growths.wait_for(node(ino)).await;
    }
    let (has_new_attrs, view) = (opened.has_new_attrs && !opened.has_grown, opened.handle.view.clone());
    if opened.wants_handover {
        opened.keeps_pages = store_walked_file(server, &opened);
    }
    let pages = fill_kernel_cache(server, &opened).await;
    let inserted = server.files.insert(opened, pages, claim, |fd| reply.open_backing(fd));
    if has_new_attrs || view.may_change_unseen() {
        expire_attrs(server, node(ino));
    }
    match inserted {
        (fh, flags, Some(backing)) => reply.opened_passthrough(fh, flags, &backing),
        (fh, flags, None) => reply.opened(fh, flags),
    }
}

/// With no name, this is `O_TMPFILE`.
pub async fn create(
    server: &Server,
    parent: INodeNo,
    name: Option<&OsStr>,
    flags: OFlags,
    mode: Permissions,
    reply: ReplyCreate,
) {
    let create = async {
        let claim = server.descriptors.claim(flags)?;
        Ok::<_, Error>((create::create(&server.pool, node(parent), name, flags, mode).await?, claim))
    };
    let ((stat, opened), claim) = match create.await {
        Ok(created) => created,
        Err(error) => return reply.error(server.fail("create", &[(parent, name)], error)),
    };
    let (attr, ttl, generation) = (convert::attr(&stat), stat.lifetimes.name, Generation(stat.generation.into()));
    match server.files.insert(opened, KernelCopy::Drop, claim, |fd| reply.open_backing(fd)) {
        (fh, flags, Some(backing)) => reply.created_passthrough(&ttl, &attr, generation, fh, flags, &backing),
        (fh, flags, None) => reply.created(&ttl, &attr, generation, fh, flags),
    }
}

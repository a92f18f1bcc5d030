//! Answering reads and writes.

use std::sync::Arc;
use std::time::Duration;

use fuser::{FileHandle, INodeNo, ReplyData, ReplyWrite};

use super::convert::reply_written;
use super::refresh::{drop_pages, expire_privileges};
use super::server::Server;
use crate::backend::Caller;
use crate::base::{Error, Result};
use crate::files::change::WriteMode;
use crate::pool::open;
use crate::runtime::task;

/// How long the answer to a failed write waits for the kernel to drop the write's pages. The kernel keeps the last page locked
/// until the answer if it has only a part of that page, and serves no read from such a page.
const DROP_TIMEOUT: Duration = Duration::from_millis(50);

/// What a write's flags ask for.
#[derive(Clone, Copy)]
pub struct WriteRequest {
    pub offset: u64,
    pub mode: WriteMode,
    /// The write is of a page that a mapping has changed, and no program waits for it.
    pub is_of_mapping: bool,
    /// The descriptor has `O_DIRECT`.
    pub has_direct_flag: bool,
    /// Set for `O_SYNC` and `O_DSYNC`, to whether the data alone must be durable.
    pub sync: Option<bool>,
}

pub async fn read(server: &Server, ino: INodeNo, fh: FileHandle, offset: u64, len: u64, reply: ReplyData) {
    let read = async {
        let open = server.files.get(fh)?;
        let file = &open.handle.file;
        let bytes = if open.skips_caches {
            Box::pin(file.read_past_caches(offset, len)).await
        } else {
            file.read(offset, len).await
        }?;
        // The kernel takes a short read for the end of the file.
        if (bytes.len as u64) < len {
            open.handle.view.may_shrink_to(offset + bytes.len as u64);
        }
        Ok::<_, Error>(bytes)
    };
    match read.await {
        Ok(bytes) => bytes.with_slice(|bytes| reply.data(bytes)),
        Err(error) => reply.error(server.fail("read", &[(ino, None)], error)),
    }
}

pub fn write(server: &Arc<Server>, ino: INodeNo, fh: FileHandle, how: WriteRequest, data: &[u8], reply: ReplyWrite) {
    let fs = server.clone();
    let answer = move |outcome: Result<usize>| {
        reply_written(reply, outcome.map_err(|error| fs.fail("write", &[(ino, None)], error)));
    };
    let open = match server.files.get(fh) {
        Ok(open) => open,
        Err(error) => return answer(Err(error)),
    };
    let (handle, mut writer) = (&open.handle, Caller::carried());
    if writer.uid == Caller::UNKNOWN_ID || how.is_of_mapping {
        writer = Caller { pid: writer.pid, ..handle.opener };
    }
    // With `async_direct`, the parts of a large append come in any order, and nothing marks a request as such a part.
    // Only its offset says where it belongs.
    let may_be_out_of_order = server.has_async_direct && (open.is_direct || how.has_direct_flag);
    let append = how.mode.append && (!may_be_out_of_order || handle.file.file().is_append_only);
    let mode = WriteMode { append, ..how.mode };
    // After any other write, the kernel sends an fsync by itself.
    let sync = how.sync.filter(|_| open.is_direct);
    let (fs, written) = (server.clone(), open.clone());
    let (len, is_buffered) = (data.len(), !(open.is_direct || how.has_direct_flag || how.is_of_mapping));
    let sync_and_answer = move |outcome: Result<usize>| {
        expire_privileges(&fs, &written.handle);
        let count = outcome.as_ref().map_or(0, |count| *count);
        // The kernel has put the bytes into its page cache already, and Linux 7.3 keeps them there if the write fails.
        if is_buffered && count < len {
            let unwritten = how.offset + count as u64..how.offset + len as u64;
            return task::spawn(async move {
                drop_pages(&fs, written.handle.node, unwritten, DROP_TIMEOUT).await;
                answer(outcome);
            });
        }
        match sync.filter(|_| outcome.is_ok()) {
            Some(data_only) => {
                task::spawn(writer.scope(async move { answer(written.handle.file.sync(data_only).await.and(outcome)) }))
            }
            None => answer(outcome),
        }
    };
    writer.enter(|| open::write(&server.pool, handle, how.offset, data, mode, sync_and_answer));
}

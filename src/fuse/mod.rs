//! The way in for the kernel's requests. Only this module names `fuser`.

mod connection;
mod convert;
mod handles;
mod listing;
mod mount;
mod requests;

use std::sync::{Arc, OnceLock};

use fuser::{InitFlags, KernelConfig, Notifier, Request};

pub use mount::{Mounted, check_mountpoint, unmount};

use crate::base::task;
use crate::pool::Pool;
use crate::tier::Caller;

struct Shared {
    pool: Arc<Pool>,
    control: crate::control::Address,
    files: handles::Files,
    dirs: handles::Table<listing::OpenDir>,
    connection: OnceLock<connection::Connection>,
    notifier: OnceLock<Notifier>,
    /// Held while pages or names are being dropped. That can wait for a request, so the process must not end then.
    notifying: parking_lot::Mutex<()>,
}

struct Adapter(Arc<Shared>);

impl Adapter {
    fn serve<F>(&self, request: &Request, work: impl FnOnce(Arc<Shared>) -> F)
    where
        F: Future<Output = ()> + Send + 'static,
    {
        self.start(request, work);
        self.pause(Some(request.pid()), true);
    }

    /// Starts on a request in this thread. It goes on elsewhere if it has to wait.
    fn start<F>(&self, request: &Request, work: impl FnOnce(Arc<Shared>) -> F)
    where
        F: Future<Output = ()> + Send + 'static,
    {
        crate::tier::lending_thread(|| task::spawn(caller(request).scope(work(self.0.clone()))));
    }

    fn pause(&self, pid: Option<u32>, lone: bool) {
        self.0.connection.get().into_iter().for_each(|connection| connection.pause(pid, lone));
    }
}

fn caller(request: &Request) -> Caller {
    const NOBODY: u32 = 65534;
    Caller { uid: request.uid().unwrap_or(NOBODY), gid: request.gid().unwrap_or(NOBODY), pid: request.pid() }
}

impl Shared {
    fn negotiate(&self, config: &mut KernelConfig) {
        let wanted = [
            InitFlags::FUSE_POSIX_ACL,
            // A default ACL overrides the umask, so the mode must come without it.
            InitFlags::FUSE_DONT_MASK,
            // Otherwise every write is preceded by a request for an xattr.
            InitFlags::FUSE_HANDLE_KILLPRIV_V2,
            // Makes a read check the attributes, so that an open file sees outside changes.
            InitFlags::FUSE_AUTO_INVAL_DATA,
            InitFlags::FUSE_PARALLEL_DIROPS,
            InitFlags::FUSE_DO_READDIRPLUS,
            InitFlags::FUSE_READDIRPLUS_AUTO,
        ];
        // Not ASYNC_DIO: with it, all of a huge direct write would wait in our memory at once.
        // One at a time, since a kernel that lacks one would refuse them all.
        for flag in wanted {
            let _ = config.add_capabilities(flag);
        }
        if rustix::process::geteuid().is_root() && config.add_capabilities(InitFlags::FUSE_PASSTHROUGH).is_ok() {
            // A depth of 1 leaves room for an overlay on top of the pool.
            self.files.allow_passthrough(config.set_max_stack_depth(1).is_ok());
        }
        let _ = config.set_max_write(1 << 20);
        // All tiers share these slots. Reads that wait for a hung one must leave plenty for the others.
        let _ = config.set_max_background(4096);
    }
}

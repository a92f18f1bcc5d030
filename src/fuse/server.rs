//! What all requests of one mount share.

use std::ffi::OsStr;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};

use fuser::{INodeNo, InitFlags, KernelConfig, Notifier};
use parking_lot::Mutex;

use super::connection::Connection;
use super::descriptors::Descriptors;
use super::failure_log::{FailureLog, Subject};
use super::growth::Growths;
use super::handles::{OpenFiles, Table};
use super::mounted_names::MountedNames;
use super::snapshots::{OpenDir, Snapshots};
use crate::base::text::shown;
use crate::base::{Errno, Error};
use crate::control::Address;
use crate::pool::{NodeId, Notice, Pool};

/// A node or, with a name, an entry of a directory node.
pub type Place<'a> = (INodeNo, Option<&'a OsStr>);

pub struct Server {
    pub pool: Arc<Pool>,
    pub control: Address,
    /// The config's `async_direct`, which holds for as long as the mount.
    pub has_async_direct: bool,
    pub files: OpenFiles,
    pub descriptors: Descriptors,
    pub growths: Growths,
    pub dirs: Table<Mutex<OpenDir>>,
    pub snapshots: Mutex<Snapshots>,
    /// These two are set as soon as the mount exists.
    pub connection: OnceLock<Connection>,
    pub notifier: OnceLock<Notifier>,
    /// Held while the kernel is dropping pages or names. That can wait for a request, so the process must not end then.
    pub notifying: Mutex<MountedNames>,
    /// The same, while the kernel is expiring a name.
    pub expiring: Mutex<()>,
    kernel_opens_dirs: AtomicBool,
    failures: FailureLog,
}

impl Server {
    pub fn new(pool: Arc<Pool>, control: Address) -> Arc<Self> {
        Arc::new(Self {
            has_async_direct: pool.config().kernel.async_direct,
            pool,
            control,
            files: OpenFiles::default(),
            descriptors: Descriptors::default(),
            growths: Growths::default(),
            dirs: Table::default(),
            snapshots: Mutex::default(),
            connection: OnceLock::new(),
            notifier: OnceLock::new(),
            notifying: Mutex::default(),
            expiring: Mutex::default(),
            kernel_opens_dirs: AtomicBool::new(false),
            failures: FailureLog::default(),
        })
    }

    /// Chooses among the features that the kernel offers.
    pub fn negotiate(&self, config: &mut KernelConfig) {
        let wanted = [
            InitFlags::FUSE_POSIX_ACL,
            // A default ACL overrides the umask, so the mode must come without the umask applied.
            InitFlags::FUSE_DONT_MASK,
            // Without this, every write is preceded by a request for an xattr.
            InitFlags::FUSE_HANDLE_KILLPRIV_V2,
            // This makes a read check the attributes, so that an open file sees outside changes.
            InitFlags::FUSE_AUTO_INVAL_DATA,
            // Without this, `O_TRUNC` comes as a separate truncation, with no handle.
            InitFlags::FUSE_ATOMIC_O_TRUNC,
            InitFlags::FUSE_PARALLEL_DIROPS,
            InitFlags::FUSE_DO_READDIRPLUS,
            InitFlags::FUSE_READDIRPLUS_AUTO,
            InitFlags::FUSE_EXPORT_SUPPORT,
            InitFlags::FUSE_HAS_IOCTL_DIR,
        ];
        // The flags are added one at a time, since a kernel that lacks one would refuse them all.
        for flag in wanted {
            let _ = config.add_capabilities(flag);
        }
        self.files.allow_direct_io(config.add_capabilities(InitFlags::FUSE_DIRECT_IO_ALLOW_MMAP).is_ok());
        let (is_root, kernel) = (rustix::process::geteuid().is_root(), &self.pool.config().kernel);
        if is_root && kernel.idmap {
            let _ = config.add_capabilities(InitFlags::FUSE_ALLOW_IDMAP);
        }
        if self.has_async_direct {
            let _ = config.add_capabilities(InitFlags::FUSE_ASYNC_DIO);
        }
        // The kernel does not sync a write that it has passed through.
        if is_root && !kernel.sync && config.add_capabilities(InitFlags::FUSE_PASSTHROUGH).is_ok() {
            // A stack depth of 1 leaves room for an overlay on top of the pool.
            self.files.allow_passthrough(config.set_max_stack_depth(1).is_ok());
        }
        // Any other notice about a name would detach a mount on that name.
        if config.capabilities().contains(InitFlags::FUSE_HAS_EXPIRE_ONLY) {
            self.pool.nodes.enable_grants();
            // These two hold for the whole mount, and an outside change would not show at the next open.
            if self.pool.config().never_rechecks() {
                let _ = config.add_capabilities(InitFlags::FUSE_CACHE_SYMLINKS);
                self.kernel_opens_dirs.store(true, Ordering::Relaxed);
            }
        }
        let _ = config.set_max_write(1 << 20);
        // All tiers share the slots for background requests. Reads that wait for a hung tier must leave plenty free.
        let _ = config.set_max_background(4096);
    }

    /// Whether the kernel reads directories with no handle from the daemon.
    pub fn kernel_opens_dirs(&self) -> bool {
        self.kernel_opens_dirs.load(Ordering::Relaxed)
    }

    /// Blocks while a request holds what the kernel is to drop. So no thread that serves requests may call this.
    pub fn notify(&self, notice: Notice) {
        let (Some(notifier), mut mounted_names) = (self.notifier.get(), self.notifying.lock()) else { return };
        let _ = match notice {
            Notice::Pages(node) => notifier.inval_inode(INodeNo(node.0), 0, 0),
            Notice::Range(node, bytes) => {
                notifier.inval_inode(INodeNo(node.0), bytes.start as i64, (bytes.end - bytes.start) as i64)
            }
            Notice::Name(parent, name) => notifier.inval_entry(INodeNo(parent.0), &name),
            Notice::Node(node, _) if self.connection.get().is_some_and(|connection| connection.prune(node)) => Ok(()),
            // An older kernel can only be told that a name is gone.
            Notice::Node(_, names) => names
                .iter()
                .filter(|(_, name)| !mounted_names.contains(name))
                .try_for_each(|(parent, name)| notifier.inval_entry(INodeNo(parent.0), name)),
        };
    }

    /// Turns the error of an `operation` on `places` into the code for the kernel, and logs it if it is a fault. Every
    /// failure reaches the kernel through here.
    pub fn fail(&self, operation: &str, places: &[Place<'_>], error: Error) -> fuser::Errno {
        log::debug!("{operation}: answering {error}");
        let error = without_internal_code(error);
        if error.errno == crate::base::Errno::STALE {
            self.pool.retries.begin();
        }
        self.failures.note(operation, &error, || {
            let described: Vec<Subject> = places.iter().map(|place| self.describe(*place)).collect();
            let paths: Vec<&str> = described.iter().map(|subject| subject.path.as_str()).collect();
            Subject { path: paths.join(" to "), tier: described.iter().find_map(|subject| subject.tier.clone()) }
        });
        fuser::Errno::from_i32(error.errno.raw_os_error())
    }

    fn describe(&self, (ino, name): Place<'_>) -> Subject {
        let (path, tier) = self.pool.nodes.describe(NodeId(ino.0));
        let path = match path {
            Some(path) => {
                let mut full = self.pool.config().mountpoint.clone();
                full.extend(path.iter().chain(name));
                shown(full)
            }
            None => format!("inode {}, which has no name now", ino.0),
        };
        Subject { path, tier }
    }
}

/// NFS lets out codes that are internal to the kernel. The kernel would reject a reply with one, and the caller would
/// then hang.
fn without_internal_code(error: Error) -> Error {
    const INTERNAL_NOT_SUPPORTED: i32 = 524;
    match error.errno.raw_os_error() {
        INTERNAL_NOT_SUPPORTED => Errno::OPNOTSUPP.into(),
        512.. => error.reported_as(Errno::IO),
        _ => error,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_code_that_the_kernel_rejects_gets_out() {
        let codes = [2, 512, 524, 527].map(|code| without_internal_code(Errno::from_raw_os_error(code).into()).errno);
        assert_eq!(codes, [Errno::NOENT, Errno::IO, Errno::OPNOTSUPP, Errno::IO]);
    }
}

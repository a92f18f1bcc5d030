//! What all requests of one mount share.

use std::ffi::OsStr;
use std::sync::{Arc, OnceLock};

use fuser::{FileHandle, INodeNo, InitFlags, KernelConfig};

use super::connection::Connection;
use super::descriptors::{Claim, Descriptors};
use super::failure_log::{FailureLog, Subject};
use super::handles::Handles;
use crate::base::text::shown;
use crate::base::{Errno, Error, Result};
use crate::control::Address;
use crate::kernel::{Features, Kernel, OpenDir, OpenFile};
use crate::pool::NodeId;
use crate::runtime::sync::Mutex;

/// The operations on an open file or directory. The kernel retries any other after ESTALE, so the program may never see that.
const NOT_RETRIED: [&str; 8] = ["read", "write", "close", "fsync", "fallocate", "lseek", "copy_file_range", "readdir"];

/// A node or, with a name, an entry of a directory node.
pub type Place<'a> = (INodeNo, Option<&'a OsStr>);

pub struct Server {
    pub kernel: Arc<Kernel>,
    pub control: Address,
    pub files: Handles<(Arc<OpenFile>, Claim)>,
    pub descriptors: Descriptors,
    pub dirs: Handles<Arc<Mutex<OpenDir>>>,
    /// These two are set as soon as the mount exists.
    pub features: OnceLock<Features>,
    pub connection: OnceLock<Connection>,
    failures: FailureLog,
}

impl Server {
    pub fn new(kernel: Arc<Kernel>, control: Address) -> Arc<Self> {
        let (files, descriptors, dirs, features, connection, failures) = Default::default();
        Arc::new(Self { kernel, control, files, descriptors, dirs, features, connection, failures })
    }

    pub fn file(&self, handle: FileHandle) -> Result<Arc<OpenFile>> {
        self.files.get(handle, |(file, _)| file)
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

        let (is_root, settings) = (rustix::process::geteuid().is_root(), self.kernel.pool.config());
        let mut features = Features {
            // Any other notice about a name would detach a mount on that name.
            can_expire_names: config.capabilities().contains(InitFlags::FUSE_HAS_EXPIRE_ONLY),
            has_coherent_direct_io: config.add_capabilities(InitFlags::FUSE_DIRECT_IO_ALLOW_MMAP).is_ok(),
            has_async_direct: settings.kernel.async_direct
                && config.add_capabilities(InitFlags::FUSE_ASYNC_DIO).is_ok(),
            ..Features::default()
        };
        if is_root && settings.kernel.idmap {
            let _ = config.add_capabilities(InitFlags::FUSE_ALLOW_IDMAP);
        }
        // The kernel does not sync a write that it has passed through.
        if is_root && !settings.kernel.sync && config.add_capabilities(InitFlags::FUSE_PASSTHROUGH).is_ok() {
            // A stack depth of 1 leaves room for an overlay on top of the pool.
            features.has_passthrough = config.set_max_stack_depth(1).is_ok();
        }
        // This holds for the whole mount, and an outside change would not show at the next open.
        if features.can_expire_names && settings.never_rechecks() {
            let _ = config.add_capabilities(InitFlags::FUSE_CACHE_SYMLINKS);
            features.opens_dirs = true;
        }
        self.features.get_or_init(|| features);

        let _ = config.set_max_write(1 << 20);
        // All tiers share the slots for background requests. Reads that wait for a hung tier must leave plenty free.
        let _ = config.set_max_background(4096);
    }

    /// Turns the error of an `operation` on `places` into the code for the kernel, and logs it if it is a fault. Every
    /// failure reaches the kernel through here.
    pub fn fail(&self, operation: &str, places: &[Place<'_>], error: Error) -> fuser::Errno {
        log::debug!("{operation}: answering {error}");
        let error = without_internal_code(error);
        self.kernel.note_failure(&error);
        if error.errno != Errno::STALE || NOT_RETRIED.contains(&operation) {
            self.failures.note(operation, &error, || {
                let described: Vec<Subject> = places.iter().map(|place| self.describe(*place)).collect();
                let paths: Vec<&str> = described.iter().map(|subject| subject.path.as_str()).collect();
                Subject { path: paths.join(" to "), tier: described.iter().find_map(|subject| subject.tier.clone()) }
            });
        }
        fuser::Errno::from_i32(error.errno.raw_os_error())
    }

    fn describe(&self, (ino, name): Place<'_>) -> Subject {
        let (path, tier) = self.kernel.pool.nodes.describe(NodeId(ino.0));
        let path = match path {
            Some(path) => {
                let mut full = self.kernel.pool.config().mountpoint.clone();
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

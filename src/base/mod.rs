//! Small tools that every layer may use. Nothing here knows of tiers or pools.

pub mod buffer;
pub mod fstab;
pub mod logging;
pub mod mounts;
pub mod own_dir;
pub mod svg;
pub mod sys;
pub mod task;
pub mod text;
pub mod timer;

/// The outcome of a filesystem call. The error is what the caller's system call will return.
pub type Result<T> = std::result::Result<T, rustix::io::Errno>;

/// How long the kernel, and we, trust an answer that nothing is watching.
pub const TTL: std::time::Duration = std::time::Duration::from_secs(1);

pub const PAGE: u64 = 4096;

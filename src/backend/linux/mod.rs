//! The real backend: Linux system calls.

mod descriptor;
mod event_waiter;
mod fanotify;
mod identity;
mod inotify;
mod leases;
mod machine;
mod medium;
mod memory;

pub use machine::{Linux, resolve_mountpoint, watch_mounts};
pub use medium::Hardware;

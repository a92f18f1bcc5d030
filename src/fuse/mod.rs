//! The way in for the kernel's requests. Only this module names `fuser`.

mod connection;
mod convert;
mod failure_log;
mod flags;
mod handles;
mod listing;
mod mount;
mod parking;
mod requests;
mod server;

pub use flags::{current_flags, remount};
pub use mount::{Mounted, check_mountpoint, unmount};

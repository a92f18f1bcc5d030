//! The way in for the kernel's requests. Only this module names `fuser`.

mod connection;
mod convert;
mod failure_log;
mod handles;
mod listing;
mod mount;
mod parking;
mod requests;
mod server;

pub use mount::{Mounted, check_mountpoint, unmount};

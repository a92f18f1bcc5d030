//! Stands in for the kernel: it turns system calls into the requests that Linux would send, and keeps what Linux would keep.
//!
//! `caches` has the names, attributes, listings and pages, and takes the daemon's notices. `paths` has the calls that take a
//! path, and `io` those that take a descriptor.

mod caches;
mod io;
mod paths;
mod requests;

pub use io::{File, Way};
pub use requests::Kernel;

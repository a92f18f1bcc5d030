//! The way in for the tools: a socket for the pool as a whole, and xattrs for questions about one file.
//!
//! The socket has a random abstract name, which is found through an xattr of the pool's root. So it needs no runtime
//! directory, and nobody can take its name first. Root and the daemon's user may ask anything. Anyone else may ask
//! for the status, with a key that the kernel gives out only to those who can read the root.

mod client;
mod server;
mod status;
mod xattrs;

use serde::{Deserialize, Serialize};

pub use client::{Client, is_dead, locate, warm};
pub use server::Listener;
pub use status::{GroupStatus, Status, TierStatus};
pub use xattrs::{Address, Copy};

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Request {
    Status {
        key: String,
    },
    Reload,
    Flush,
    /// Paths are relative to the pool's root.
    Pin(Vec<std::ffi::OsString>),
    Unpin(Vec<std::ffi::OsString>),
    /// After the answer come the lines of a trace, until the client closes its side.
    Record,
}

/// An answer is one line of JSON, of this.
type Answer<T> = Result<T, String>;

/// Starts the last line of a recording, which counts the accesses that came too fast to be sent.
pub const MISSED: &str = "# missed: ";

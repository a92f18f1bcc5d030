//! What passes over the control socket: one line of JSON each way.

use std::ffi::OsString;

use serde::{Deserialize, Serialize};

/// A tool talks only to a daemon of its own version. The number after the release counts the changes to what they exchange,
/// over the socket or through xattrs.
pub const VERSION: &str = concat!(env!("CARGO_PKG_VERSION"), " (protocol 2)");

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Request {
    Status {
        /// Needed only by users other than root and the daemon's own.
        key: String,
    },
    /// Asks where a new file would go. The path is relative to the pool's root.
    Place {
        key: String,
        path: OsString,
    },
    Reload,
    Flush,
    /// The paths are relative to the pool's root. `files` includes those that are in `folders` now.
    Pin {
        folders: Vec<OsString>,
        files: Vec<OsString>,
    },
    Unpin(Vec<OsString>),
    ListPins,
    /// The path is relative to the pool's root, and need not exist.
    Rescan(OsString),
    /// Sets aside the pending writes whose volume is not in the pool.
    GiveUp,
    /// After the answer come the lines of a trace, until the client closes its side.
    Record,
}

/// The error is a message for the user.
pub type Answer<T> = Result<T, String>;

/// Starts the last line of a recording, which counts the accesses that came too fast to be sent.
pub const MISSED: &str = "# missed: ";

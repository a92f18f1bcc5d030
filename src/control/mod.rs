//! The way in for the tools: a socket for the pool as a whole, and xattrs for questions about one file.
//!
//! The socket has a random abstract name, which a tool finds through an xattr of the pool's root. So the socket needs
//! no runtime directory, and nobody can take its name first. Root and the daemon's user may ask anything. Anyone else
//! may ask for the status and where a new file would go, with a key that the kernel gives only to users who can read the pool's root.

mod client;
mod destination;
mod protocol;
mod server;
mod status;
mod xattrs;

pub use client::{Client, is_dead, locate, warm};
pub use destination::Destination;
pub use protocol::MISSED;
pub use server::{Listener, Reload};
pub use status::{GroupStatus, Status, TierStatus};
pub use xattrs::{Address, Copy};

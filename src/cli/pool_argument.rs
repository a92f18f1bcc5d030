//! The optional argument that says which mounted pool a subcommand is for.

use std::path::PathBuf;

use crate::control::Client;

#[derive(clap::Args)]
pub struct PoolArgument {
    /// Where the pool is mounted; optional if there is only one
    mountpoint: Option<PathBuf>,
}

impl PoolArgument {
    /// A client of the pool that was named, or of the only mounted pool if none was named.
    pub fn client(&self) -> Result<Client, String> {
        Client::find(self.mountpoint.as_deref())
    }
}

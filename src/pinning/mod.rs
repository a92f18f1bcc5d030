//! Pinned files: they are kept whole in the SSD cache, and shown while their tier is away. A pin follows its path.

mod offline;
mod pins;
mod record;
mod set;

pub use pins::{Namespace, Pins};

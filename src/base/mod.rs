//! Small tools that every layer may use. Nothing here knows of tiers or pools.

pub mod buffer;
mod constants;
mod error;
pub mod fstab;
pub mod hash;
pub mod logging;
pub mod maps;
pub mod mounts;
pub mod paths;
pub mod ranges;
pub mod svg;
pub mod sys;
pub mod text;

pub use constants::{KERNEL_SLACK, LONG_TTL, PAGE, Page, TTL};
pub(crate) use error::errno;
pub use error::{Errno, Error, Result, SetupError};

//! `tierfs init`

mod command;
mod disks;
mod render;

pub use command::{Arguments, run};

//! tierfs shows directories on an SSD, an HDD and a network mount as one tree. docs/architecture.md is the map.

mod base;
mod cache;
mod cli;
mod config;
mod control;
mod data;
mod fuse;
mod journal;
mod pool;
mod replay;
mod ssd_cache;
mod tier;

fn main() -> std::process::ExitCode {
    cli::run()
}

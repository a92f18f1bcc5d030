//! tierfs shows directories on an SSD, an HDD and a network mount as one tree. docs/architecture.md is the map.

mod backend;
mod base;
mod cache;
mod cli;
mod config;
mod control;
mod daemon;
mod files;
mod fuse;
mod kernel;
#[cfg(test)]
mod layout;
mod names;
mod pinning;
mod pool;
mod prefetch;
mod replay;
mod runtime;
#[cfg(test)]
mod sim;
mod ssd_cache;
mod tier;
mod watch;
mod writeback;

fn main() -> std::process::ExitCode {
    cli::run()
}

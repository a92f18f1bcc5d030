//! The tests on real mounts. They need root: run them with `mount-tests/run`.

mod caching;
mod commands;
mod contract;
mod data;
mod desktop;
mod differential;
mod fairness;
mod faults;
mod filesystems;
mod guest;
mod long;
mod model;
mod mount_flags;
mod names;
mod outages;
mod permissions;
mod pins;
mod programs;
mod reload;
mod replay;
mod ssd_cache;
mod sshfs;
mod support;
mod write_back;
mod write_back_disks;
mod write_back_names;

//! Bounds on how long things take, and on counts that grow with time. On the simulated clock they hold exactly,
//! however busy the machine is. The mount tests check the same behaviour on real mounts, without the bounds.

mod caches;
mod grants;
mod health;
mod index;
mod memory;
mod names;
mod pins;
mod support;
mod walks;
mod write_back;

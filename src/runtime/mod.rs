//! The seam for time and threads: the clock, timers, randomness, the boot id, and worker queues with deadlines.
//!
//! Code from `kernel/` down to `watch/` gets all of these here and nowhere else, so the simulator can replace them.

mod caller_runs;
mod clock;
mod current;
mod host;
mod queue;
pub mod same_core;
pub mod sync;
mod system;
pub mod task;
mod thread_state;
mod turn;
mod waiting;

pub use caller_runs::{Busy, is_request_thread, with_caller_runs};
pub use clock::{Instant, boot_id, random, sleep, wall_clock};
#[cfg(test)]
pub use current::{install, preemption_point};
#[cfg(test)]
pub use host::{BlockingWork, Host, JobSource, RequestThreads, Service};
pub use queue::{Admission, CallerRuns, Class, Job, Limits, Rejection, WorkQueue};
pub use system::{CORES, SYSTEM, spawn_thread};
#[cfg(test)]
pub use thread_state::with_thread_state_set_aside;
pub use turn::block_on;
pub use waiting::{AsyncLock, AsyncLockGuard, Signal};

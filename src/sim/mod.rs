//! The simulator: the real daemon, from `kernel/` down, on simulated disks and a simulated clock.
//!
//! A run takes one thread and one seed, and needs neither root nor FUSE. CONTRIBUTING.md says how to replay a seed.
//!
//! | Part | Files |
//! |---|---|
//! | The two seams | `host` for `runtime/`; `backend`, `machine`, `volume`, `content` and `personality` for `backend/` |
//! | Driving the daemon | `world` starts and kills it, and `kernel` sends it requests and keeps the answers |
//! | Random runs | `events` and `script` choose what happens; `programs` and `accidents` do it; `model` and `session` judge it |
//! | Several programs at once | `crowd` |
//! | Tests | `search` for random runs, `timing` for bounds on time, `races` for thread interleavings |

mod accidents;
mod backend;
mod content;
mod crowd;
mod events;
mod host;
mod kernel;
mod layout;
mod machine;
mod model;
mod personality;
mod programs;
mod races;
mod script;
mod search;
mod session;
mod timing;
mod volume;
mod world;

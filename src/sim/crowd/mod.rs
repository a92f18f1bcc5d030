//! Random runs in which several programs and users work on a few files at once, through the kernel's caches, while another
//! program changes those files on their tier.
//!
//! `action` says what a program may do, `history` which results are allowed, and `run` and `outside` carry the actions out.

mod action;
mod history;
mod outside;
mod run;
mod stage;

pub use action::{Action, random_actions};
pub use run::run_together;

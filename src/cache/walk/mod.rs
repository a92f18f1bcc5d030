//! Prefetch across files. A *walk* is a program, or several, going through files or directories in order.
//!
//! [`Walks`] is told of each open, close and listing, and answers with [`Job`]s for its caller to carry out.
//!
//! A walk fetches from the SSD cache alone until its program has needed the tier, so that no walk wakes a disk.
//!
//! | File | Decides |
//! |---|---|
//! | `listings`, `traversal` | What comes after a path, in each order that programs use |
//! | `dir_walks` | Which directories to list ahead of a program that lists a tree |
//! | `trail` | Whether an open continues earlier ones, and which kinds of file are passed over |
//! | `file_walk` | Which files to have ready for one walk, and when to give up on one |
//! | `appetite` | How much of each file to read |
//! | `link` | How many reads to have in flight on a network |
//! | `walks` | Which walk an open belongs to, and how walks share a tier |

mod appetite;
mod dir_walks;
mod file_walk;
mod job;
mod link;
mod listings;
#[cfg(test)]
mod tests;
mod trail;
mod traversal;
mod walks;

pub use job::{Device, Fetch, Fetchable, Job, WalkId};
pub use listings::Item;
pub use walks::{Close, ExpectedRead, Open, WalkCounters, Walks};

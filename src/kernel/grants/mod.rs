//! Letting the kernel keep a name, attributes or a listing for longer than the TTL, and taking that back.
//!
//! The reply that makes a *grant* does not wait for a watch. A moment later, the keeper sets the watch up, compares the
//! grant with the tier, and revokes the grant if the two differ. That check comes after the kernel has taken the reply in,
//! so a notice cannot overtake the reply that it corrects.

mod polls;
mod table;
mod terms;

pub use polls::Polls;
pub use table::{GrantTable, Granted};
pub use terms::{Lifetimes, grant, grant_absence};

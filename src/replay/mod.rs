//! The way in for traces: runs recorded requests through the cache code that a mount uses, against modelled devices.

mod arc;
mod baseline;
mod baseline_run;
mod device;
mod layout;
mod oracle;
mod parse;
mod plot;
mod row;
mod run;
mod setup;
#[cfg(test)]
mod tests;
mod trace;

pub use plot::plot;
pub use row::Row;
pub use run::run;
pub use setup::{Contender, Setup};
pub use trace::Trace;

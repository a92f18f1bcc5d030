//! The service that fills a tier's index from the tier, keeps it current, and stores it on the SSD.

mod scan;
mod service;
mod storage;

pub use scan::IsCached;
pub use service::Indexer;

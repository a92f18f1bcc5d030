//! The sizes and times that all layers agree on.

use std::sync::Arc;
use std::time::Duration;

/// How long the kernel and the daemon trust an answer from a tier that nothing is watching.
pub const TTL: Duration = Duration::from_secs(1);

/// How long the kernel keeps an answer that the daemon would take back if it stopped being true.
pub const LONG_TTL: Duration = Duration::from_secs(3600);

/// The unit of caching, in bytes.
pub const PAGE: u64 = 4096;

/// One cached page. In a file's last page, the bytes past the end of the file are zero.
pub type Page = Arc<[u8; PAGE as usize]>;

/// The kernel counts a lifetime from when it gets the answer, and in ticks. So it may keep an answer this much longer.
pub const KERNEL_SLACK: Duration = Duration::from_millis(100);

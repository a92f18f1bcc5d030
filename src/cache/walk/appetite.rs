//! How much of each file a walk reads. A backup reads all of it, and a thumbnailer only the start.

/// A program that has read whole files is taken to want whole files up to this many times as large.
const GROWTH: u64 = 4;
/// After this many files in a row with no read, the program is taken to want no data.
const MAX_UNREAD: u32 = 3;

#[derive(Default)]
pub struct Appetite {
    /// How many bytes to read from the start of a file.
    pub limit: u64,
    /// The program has left the rest of its last file unread.
    pub is_partial: bool,
    unread_count: u32,
}

impl Appetite {
    /// Notes that the first `len` bytes of a file of `size` bytes were read.
    pub fn note(&mut self, len: u64, size: u64) {
        if size == 0 {
            return;
        }
        self.unread_count = if len == 0 { self.unread_count.saturating_add(1) } else { 0 };
        self.is_partial = len < size;
        if len >= size {
            self.limit = self.limit.max(size.saturating_mul(GROWTH));
        } else if len > 0 || self.unread_count >= MAX_UNREAD {
            self.limit = len;
        }
    }
}

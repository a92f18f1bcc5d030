//! The cache's logical time.

/// Time, counted in pages brought into the cache. An idle cache therefore does not age.
pub struct Clock {
    /// The pages brought in so far, plus one for each call of `next_stamp`.
    pub now: u64,
    /// The time that misses take to fill the cache once, which is the cache's capacity in pages.
    pub turnover: u64,
}

impl Clock {
    /// Moves time on by one, and returns a stamp that is later than every stamp so far.
    pub fn next_stamp(&mut self) -> u64 {
        self.now += 1;
        self.now
    }
}

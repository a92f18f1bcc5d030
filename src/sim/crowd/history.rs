//! Which results are allowed while several programs work at once.
//!
//! A run changes each file, and the names, by one program at a time. So each has a plain sequence of values. Whoever looks may
//! see any value from the last one that was due when the look began, to the last one that had begun when it ended.

use std::time::Duration;

use crate::sim::model::Check;

struct Entry<T> {
    value: T,
    /// `None` while the change is under way.
    ended_at: Option<Duration>,
    is_outside: bool,
}

pub struct History<T>(Vec<Entry<T>>);

impl<T> History<T> {
    pub fn new(value: T) -> Self {
        Self(vec![Entry { value, ended_at: Some(Duration::ZERO), is_outside: false }])
    }

    pub fn last(&self) -> &T {
        &self.0.last().unwrap().value
    }

    pub fn begin(&mut self, value: T, is_outside: bool) {
        self.0.push(Entry { value, ended_at: None, is_outside });
    }

    /// Ends the changes that are under way.
    pub fn end(&mut self, now: Duration) {
        for entry in &mut self.0 {
            entry.ended_at.get_or_insert(now);
        }
    }

    /// The position of the oldest value that a look which begins now may see. That is the one before the first change that is
    /// under way, or that another program has ended after `outside_due`.
    pub fn oldest_allowed(&self, outside_due: Duration) -> usize {
        let is_due = |entry: &Entry<T>| entry.ended_at.is_some_and(|at| !entry.is_outside || at < outside_due);
        self.0.iter().take_while(|entry| is_due(entry)).count() - 1
    }

    /// Whether only the last value is allowed.
    pub fn is_settled(&self, outside_due: Duration) -> bool {
        self.oldest_allowed(outside_due) == self.0.len() - 1
    }

    /// The values from `oldest` on.
    pub fn since(&self, oldest: usize) -> impl Iterator<Item = &T> + Clone {
        self.0[oldest..].iter().map(|entry| &entry.value)
    }
}

impl History<Vec<u8>> {
    /// Each size between two allowed ones is allowed, since a write grows a file page by page.
    pub fn check_size(&self, oldest: usize, found: u64, limit: impl Fn(u64) -> u64) -> Check {
        let sizes = self.since(oldest).map(|bytes| limit(bytes.len() as u64));
        let allowed = sizes.clone().min().unwrap()..=sizes.max().unwrap();
        if allowed.contains(&found) { Ok(()) } else { Err(format!("the size is {found}, and should be {allowed:?}")) }
    }

    /// Checks the answer to a read of `wanted` bytes from `offset`.
    pub fn check_read(&self, oldest: usize, offset: u64, wanted: u64, found: &[u8]) -> Check {
        self.check_size(oldest, found.len() as u64, |size| size.saturating_sub(offset).min(wanted))?;
        // As on a bare disk, a read beside a truncation can get zeros. So can one that has yet to hear of another program's
        // append, once the pool has written beyond that.
        let entries = &self.0[oldest..];
        let shortened =
            entries.windows(2).filter(|pair| pair[1].value.len() < pair[0].value.len() || pair[1].is_outside);
        let zeros_from = shortened.map(|pair| pair[0].value.len().min(pair[1].value.len())).min().unwrap_or(usize::MAX);

        let is_allowed = |place: usize, byte: u8| {
            self.since(oldest).any(|bytes| bytes.get(place) == Some(&byte)) || (byte == 0 && place >= zeros_from)
        };
        let Some((place, byte)) = (offset as usize..).zip(found).find(|(place, byte)| !is_allowed(*place, **byte))
        else {
            return Ok(());
        };
        let source = self.0.iter().rposition(|entry| entry.value.get(place) == Some(byte));
        Err(format!("byte {place} is {byte}, as in version {source:?}, and should be of a version from {oldest} on"))
    }
}

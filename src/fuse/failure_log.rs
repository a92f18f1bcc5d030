//! The one place that logs a request which fails with EIO, ESTALE or ETIMEDOUT.
//!
//! A dead disk can fail thousands of requests a second, so the log takes only so many lines for each of the three
//! codes. The next line after a gap says how many were left out.

use std::time::Duration;

use parking_lot::Mutex;

use crate::base::{Errno, Error};
use crate::runtime::Instant;

const MAX_LINES: u32 = 10;
const WINDOW: Duration = Duration::from_secs(10);
const CODES: [(Errno, &str); 3] = [(Errno::IO, "EIO"), (Errno::TIMEDOUT, "ETIMEDOUT"), (Errno::STALE, "ESTALE")];

/// What a failed request was about.
pub struct Subject {
    /// Ready to print.
    pub path: String,
    /// The tier of the request's file. It is used if the error names no tier.
    pub tier: Option<String>,
}

#[derive(Default)]
struct Budget {
    window_start: Option<Instant>,
    lines: u32,
    left_out: u64,
}

/// There is a budget for each code, so that a flood of one code cannot hide another.
#[derive(Default)]
pub struct FailureLog(Mutex<[Budget; CODES.len()]>);

impl FailureLog {
    /// Logs that `operation` was answered with `error`, if its code is one of the three and the budget allows a line.
    pub fn note(&self, operation: &str, error: &Error, subject: impl FnOnce() -> Subject) {
        if let Some(line) = self.line(operation, error, subject, Instant::now()) {
            log::warn!("{line}");
        }
    }

    fn line(&self, operation: &str, error: &Error, subject: impl FnOnce() -> Subject, now: Instant) -> Option<String> {
        let index = CODES.iter().position(|(errno, _)| *errno == error.errno)?;
        let left_out = self.0.lock()[index].spend(now)?;
        let (code, Subject { path, tier }) = (CODES[index].1, subject());
        let tier = error.tier().or(tier.as_deref()).map_or("no single tier".into(), |name| format!("tier {name}"));
        let gap =
            if left_out > 0 { format!(" ({left_out} more {code} failures were not logged)") } else { String::new() };
        Some(format!("{operation} of {path} failed with {code} on {tier}: {error}{gap}"))
    }
}

impl Budget {
    /// `None` if this line must be left out. Otherwise, how many lines have been left out since the last.
    fn spend(&mut self, now: Instant) -> Option<u64> {
        if self.window_start.is_none_or(|start| start + WINDOW <= now) {
            self.window_start = Some(now);
            self.lines = 0;
        }
        if self.lines == MAX_LINES {
            self.left_out += 1;
            return None;
        }
        self.lines += 1;
        Some(std::mem::take(&mut self.left_out))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn subject() -> Subject {
        Subject { path: "/pool/a".into(), tier: Some("hdd".into()) }
    }

    #[test]
    fn a_line_has_the_operation_the_path_the_tier_and_the_cause() {
        let (log, now) = (FailureLog::default(), Instant::now());
        let late = Error::because(Errno::TIMEDOUT, "no answer within 3s").on_tier("nas");
        let line = |error: &Error| log.line("read", error, subject, now);
        assert_eq!(line(&late).unwrap(), "read of /pool/a failed with ETIMEDOUT on tier nas: no answer within 3s");
        assert_eq!(line(&Errno::IO.into()).unwrap(), "read of /pool/a failed with EIO on tier hdd: Input/output error");
        assert_eq!(line(&Errno::NOENT.into()), None);
    }

    #[test]
    fn a_flood_is_bounded_counted_and_hides_no_other_code() {
        let (log, now) = (FailureLog::default(), Instant::now());
        let line = |errno: Errno, now: Instant| log.line("read", &errno.into(), subject, now);
        assert_eq!((0..1000).filter_map(|_| line(Errno::IO, now)).count(), 10);
        assert!(line(Errno::STALE, now).is_some());
        assert!(line(Errno::IO, now + WINDOW).unwrap().ends_with("(990 more EIO failures were not logged)"));
        assert!(line(Errno::IO, now + WINDOW).unwrap().ends_with("Input/output error"));
    }
}

//! Log lines go to standard error, or to syslog once the daemon has left its terminal.

use std::io::Write;
use std::os::unix::net::UnixDatagram;
use std::sync::atomic::{AtomicBool, Ordering};

use log::{Level, LevelFilter, Log, Metadata, Record};

use super::text;

static TO_SYSLOG: AtomicBool = AtomicBool::new(false);

/// syslog's `LOG_DAEMON`. A message's priority is its facility plus its severity.
const DAEMON_FACILITY: u8 = 3 << 3;

struct Logger;

/// Installs the logger, at the level that the environment variable `TIERFS_LOG` names, or else at `default`.
pub fn start(default: LevelFilter) {
    let level = std::env::var("TIERFS_LOG").ok().and_then(|level| level.parse().ok());
    log::set_max_level(level.unwrap_or(default));
    let _ = log::set_logger(&Logger);
}

/// Sends all later log lines to syslog instead of standard error.
pub fn use_syslog() {
    TO_SYSLOG.store(true, Ordering::Relaxed);
}

impl Log for Logger {
    fn enabled(&self, metadata: &Metadata<'_>) -> bool {
        // Libraries are heard only for errors, unless the user has asked for debug output.
        metadata.target().starts_with("tierfs")
            || metadata.level() == Level::Error
            || log::max_level() >= LevelFilter::Debug
    }

    fn log(&self, record: &Record<'_>) {
        if !self.enabled(record.metadata()) {
            return;
        }
        let message = text::defused(&record.args().to_string());
        if !TO_SYSLOG.load(Ordering::Relaxed) {
            let _ = writeln!(std::io::stderr(), "tierfs: {message}");
            return;
        }
        let severity = match record.level() {
            Level::Error => 3,
            Level::Warn => 4,
            Level::Info => 6,
            Level::Debug | Level::Trace => 7,
        };
        let line = format!("<{}>tierfs[{}]: {message}", DAEMON_FACILITY + severity, std::process::id());
        // The socket does not block: if the log daemon has stalled, losing the line is better than stalling the pool.
        let _ = UnixDatagram::unbound().and_then(|socket| {
            socket.set_nonblocking(true)?;
            socket.send_to(line.as_bytes(), "/dev/log")
        });
    }

    fn flush(&self) {}
}

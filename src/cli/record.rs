//! `tierfs record`

use std::collections::HashSet;
use std::fs::File;
use std::io::{self, BufRead, BufWriter, Write};
use std::net::Shutdown;
use std::path::PathBuf;
use std::time::Duration;

use super::output::{Outcome, print, print_error};
use super::process;
use crate::base::text::{cause, shown};
use crate::control::{Client, MISSED};

#[derive(clap::Args)]
pub struct Arguments {
    /// Where the pool is mounted
    mountpoint: PathBuf,
    /// The new file to write the trace to, as a fio iolog
    trace: PathBuf,
    /// Stop after this long, such as 10m; otherwise at Ctrl-C
    #[arg(long, value_parser = humantime::parse_duration)]
    duration: Option<Duration>,
}

/// Records until the duration is over or a signal comes. Fails if the trace is incomplete, but keeps the trace.
pub fn run(arguments: &Arguments) -> Outcome {
    let client = Client::find(Some(&arguments.mountpoint))?;
    let signals = process::signals()?;
    let fail = |error: io::Error| format!("{}: {}", shown(&arguments.trace), cause(error));
    let lines = client.record()?;
    let file = File::create_new(&arguments.trace).map_err(fail)?;
    for tier in client.status()?.tiers.iter().filter(|tier| tier.passthrough) {
        print_error(&format!("tier {} is left out, since it is passed through; see `passthrough`", tier.name));
    }
    let stream = lines.get_ref().try_clone()?;
    let duration = arguments.duration.unwrap_or(Duration::MAX);
    std::thread::spawn(move || {
        let _ = signals.recv_timeout(duration);
        // Closing our half of the socket tells the daemon to send its last line and stop.
        let _ = stream.shutdown(Shutdown::Write);
    });
    let (count, missed) = save(lines, BufWriter::new(file)).map_err(fail)?;
    print(&format!("Recorded {count} requests. `tierfs replay {}` runs them.", shown(&arguments.trace)))?;
    match missed.as_deref() {
        Some("0") => Ok(()),
        Some(missed) => Err(format!("{missed} more came too fast to be recorded").into()),
        None => Err("the daemon ended the recording early".into()),
    }
}

/// Copies the daemon's `lines` to `out` as a fio iolog. Returns the number of requests saved, and the number that the
/// daemon says it missed. The second is `None` if the stream ended before the daemon's last line.
fn save(mut lines: impl BufRead, mut out: impl Write) -> io::Result<(u64, Option<String>)> {
    let mut files = HashSet::new();
    let mut count = 0;
    let mut missed = None;
    let mut line = String::new();
    writeln!(out, "fio version 2 iolog")?;
    // If the daemon dies, the last line may be cut short. Such a line is dropped.
    while lines.read_line(&mut line).is_ok() && line.ends_with('\n') {
        if let Some(number) = line.strip_prefix(MISSED) {
            missed = Some(number.trim().to_owned());
        } else if let Some((file, _)) = line.split_once(' ') {
            // An iolog must add and open a file before the first request for that file.
            if files.insert(file.to_owned()) {
                writeln!(out, "{file} add\n{file} open")?;
            }
            out.write_all(line.as_bytes())?;
            count += 1;
        }
        line.clear();
    }
    out.flush()?;
    Ok((count, missed))
}

//! `tierfs pin`

use std::path::{Path, PathBuf};

use super::file_list::{group_by_pool, walk};
use super::output::{Outcome, print};
use super::warm::fetch;
use crate::base::text::{bytes, table};
use crate::control::Client;
use crate::pinning::PinStatus;

#[derive(clap::Args)]
pub struct Arguments {
    /// Files in a pool, or folders, which also take in the files that come later. With --list, the pool
    #[arg(required_unless_present = "list")]
    paths: Vec<PathBuf>,
    /// Show the pins, and whether each can be read with its tier away
    #[arg(long)]
    list: bool,
    /// Print the list as JSON
    #[arg(long, requires = "list")]
    json: bool,
}

/// Pins the files, and then reads them into the SSD cache. The daemon refuses pins that would not fit.
pub fn run(arguments: &Arguments) -> Outcome {
    if arguments.list && arguments.paths.is_empty() {
        return list(Client::find(None)?.pins()?, arguments.json);
    }
    let mut listed = Vec::new();
    for (client, paths) in group_by_pool(&arguments.paths)? {
        if arguments.list {
            let is_asked_for = |pin: &PinStatus| {
                let pinned = Path::new(&pin.path);
                paths.iter().any(|path| pinned.starts_with(path) || path.starts_with(pinned))
            };
            listed.extend(client.pins()?.into_iter().filter(is_asked_for));
            continue;
        }
        let files = walk(&client, &paths)?;
        client.pin(paths.iter().filter(|path| path.is_dir()), files.keys())?;
        fetch("Pinned", &files)?;
    }
    if arguments.list { list(listed, arguments.json) } else { Ok(()) }
}

fn list(pins: Vec<PinStatus>, as_json: bool) -> Outcome {
    if as_json {
        return print(&serde_json::to_string_pretty(&pins)?);
    }
    if pins.is_empty() {
        return print("Nothing is pinned.");
    }
    let row = |pin: PinStatus| {
        let offline = match (pin.is_ready, pin.is_folder) {
            (true, _) => "ready".into(),
            (false, true) => format!("not ready: {} of {} files", pin.ready_files, pin.files),
            (false, false) => "not ready".into(),
        };
        let slash = if pin.is_folder && !pin.path.ends_with('/') { "/" } else { "" };
        vec![format!("{}{slash}", pin.path), offline, pin.files.to_string(), bytes(pin.bytes)]
    };
    let heading = ["pin", "offline", "files", "size"].map(String::from).to_vec();
    print(table(&[heading].into_iter().chain(pins.into_iter().map(row)).collect::<Vec<_>>(), 2).trim_end())
}

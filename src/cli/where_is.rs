//! `tierfs where`

use std::path::PathBuf;

use serde::Serialize;

use super::output::{Outcome, print, print_error, print_json};
use crate::base::text::{bytes, shown, table};
use crate::control::{self, Copy};

#[derive(clap::Args)]
pub struct Arguments {
    /// Files or directories in a pool
    #[arg(required = true)]
    paths: Vec<PathBuf>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

#[derive(Serialize)]
struct Located {
    path: String,
    copies: Vec<Copy>,
}

pub fn run(arguments: &Arguments) -> Outcome {
    let locate = |path: &PathBuf| {
        let copies = control::locate(path).inspect_err(|error| print_error(error)).ok()?;
        Some(Located { path: shown(path), copies })
    };
    let located: Vec<Located> = arguments.paths.iter().filter_map(locate).collect();
    if arguments.json {
        print_json(&located)?;
    } else {
        located.iter().try_for_each(|located| print(&render(located)))?;
    }
    if located.len() == arguments.paths.len() { Ok(()) } else { Err("".into()) }
}

fn render(Located { path, copies }: &Located) -> String {
    let row = |(position, copy): (usize, &Copy)| {
        let remark = match (copies[0].directory && copy.directory, position) {
            (true, _) => "directory".into(),
            (false, 0) => {
                let stored = if copy.ssd_bytes > 0 {
                    format!(", {} in the SSD cache", bytes(copy.ssd_bytes))
                } else {
                    String::new()
                };
                let pinned = if copy.pinned { ", pinned" } else { "" };
                format!("{} of {} in RAM{stored}{pinned}", bytes(copy.ram_bytes), bytes(copy.size))
            }
            (false, _) => "duplicate, hidden by the first".into(),
        };
        vec![String::new(), copy.tier.clone(), copy.path.clone(), remark]
    };
    format!("{path}\n{}", table(&copies.iter().enumerate().map(row).collect::<Vec<_>>(), 4))
}

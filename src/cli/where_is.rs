//! `tierfs where`

use std::path::PathBuf;

use serde::Serialize;

use super::output::{Outcome, already_reported, print, print_error, print_json};
use super::where_new;
use crate::base::text::{bytes, shown, table};
use crate::control::{self, Copy};

#[derive(clap::Args)]
pub struct Arguments {
    /// Files or directories in a pool
    #[arg(required = true)]
    paths: Vec<PathBuf>,
    /// Say where a new file at each path would go, and why
    #[arg(long)]
    new: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

/// One element of the JSON output.
#[derive(Serialize)]
struct Located {
    path: String,
    /// In search order, so the first is the copy that the pool shows.
    copies: Vec<Copy>,
}

/// Prints the copies of each path. A path that cannot be located is reported, and does not stop the others.
pub fn run(arguments: &Arguments) -> Outcome {
    if arguments.new {
        return where_new::run(&arguments.paths, arguments.json);
    }
    let mut all = Vec::new();
    for path in &arguments.paths {
        match control::locate(path) {
            Ok(copies) => all.push(Located { path: shown(path), copies }),
            Err(error) => print_error(&error),
        }
    }
    if arguments.json {
        print_json(&all)?;
    } else {
        for located in &all {
            print(&render(located))?;
        }
    }
    if all.len() == arguments.paths.len() { Ok(()) } else { already_reported() }
}

fn render(Located { path, copies }: &Located) -> String {
    let mut rows = Vec::new();
    for (position, copy) in copies.iter().enumerate() {
        // The pool merges directories, so a later directory is not hidden by an earlier one.
        let description = if copies[0].directory && copy.directory {
            "directory".into()
        } else if position == 0 {
            describe_caching(copy)
        } else {
            "duplicate, hidden by the first".into()
        };
        // The empty cell indents the row.
        rows.push(vec![String::new(), copy.tier.clone(), copy.path.clone(), description]);
    }
    let away = copies.iter().filter_map(|copy| Some(format!("  {} is away: {}\n", copy.tier, copy.away.as_ref()?)));
    format!("{path}\n{}{}", table(&rows, 4), away.collect::<String>())
}

fn describe_caching(copy: &Copy) -> String {
    let mut text = format!("{} of {} in RAM", bytes(copy.ram_bytes), bytes(copy.size));
    if copy.ssd_bytes > 0 {
        text += &format!(", {} in the SSD cache", bytes(copy.ssd_bytes));
    }
    if copy.pinned {
        text += ", pinned";
    }
    text
}

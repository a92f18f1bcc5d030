//! `tierfs where --new`

use std::path::{Path, PathBuf};

use serde::Serialize;

use super::output::{Outcome, already_reported, print, print_error, print_json};
use crate::base::text::{cause, shown};
use crate::control::{Client, Destination};

/// One element of the JSON output.
#[derive(Serialize)]
struct Placed {
    path: String,
    /// Whether something has this name already.
    exists: bool,
    #[serde(flatten)]
    destination: Destination,
}

/// Prints where a new file at each path would go. A path that has no answer is reported, and does not stop the others.
pub fn run(paths: &[PathBuf], as_json: bool) -> Outcome {
    let all: Vec<Placed> =
        paths.iter().filter_map(|path| place(path).inspect_err(|error| print_error(error)).ok()).collect();
    if as_json {
        print_json(&all)?;
    } else {
        for Placed { path, exists, destination: Destination { tier, path_on_tier, reason, .. } } in &all {
            let remark = if *exists { "\n  That name is taken now, and what has it stays where it is." } else { "" };
            print(&format!("{path}\n  would go to {tier}, as {path_on_tier}: {reason}{remark}"))?;
        }
    }
    if all.len() == paths.len() { Ok(()) } else { already_reported() }
}

fn place(path: &Path) -> Result<Placed, String> {
    let absolute = std::path::absolute(path).map_err(|error| format!("{}: {}", shown(path), cause(error)))?;
    // The directories on the way need not exist yet either.
    let exists = match path.symlink_metadata() {
        Err(error) if error.kind() != std::io::ErrorKind::NotFound => {
            return Err(format!("{}: {}", shown(path), cause(error)));
        }
        outcome => outcome.is_ok(),
    };
    let resolve = |dir: &Path| Some(dir.canonicalize().ok()?.join(absolute.strip_prefix(dir).ok()?));
    let real = absolute.ancestors().skip(1).find_map(resolve).unwrap_or_else(|| absolute.clone());
    let destination =
        Client::holding(&real)?.destination(&real).map_err(|problem| format!("{}: {problem}", shown(path)))?;
    Ok(Placed { path: shown(path), exists, destination })
}

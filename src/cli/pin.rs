//! `tierfs pin`

use super::file_list::{Arguments, group_by_pool, walk};
use super::output::Outcome;
use super::warm::fetch;

/// Pins the files, and then reads them into the SSD cache. The daemon refuses pins that would not fit.
pub fn run(arguments: &Arguments) -> Outcome {
    for (client, paths) in group_by_pool(arguments)? {
        let files = walk(&client, &paths)?;
        client.pin(files.keys())?;
        fetch("Pinned", &files)?;
    }
    Ok(())
}

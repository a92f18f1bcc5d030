//! `tierfs pin`

use super::file_list::{Arguments, group_by_pool, walk};
use super::output::Outcome;
use super::warm::fetch;

pub fn run(arguments: &Arguments) -> Outcome {
    group_by_pool(arguments)?.iter().try_for_each(|(client, paths)| {
        let files = walk(client, paths)?;
        client.pin(files.keys())?;
        fetch("Pinned", &files)
    })
}

//! `tierfs unpin`

use super::file_list::{Arguments, file_count, group_by_pool};
use super::output::{Outcome, print};

pub fn run(arguments: &Arguments) -> Outcome {
    group_by_pool(arguments)?
        .iter()
        .try_for_each(|(client, paths)| print(&format!("Unpinned {}.", file_count(client.unpin(paths.iter())?))))
}

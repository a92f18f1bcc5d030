//! `tierfs unpin`

use super::file_list::{Arguments, by_pool, count};
use super::output::{Outcome, print};

pub fn run(arguments: &Arguments) -> Outcome {
    by_pool(arguments)?
        .iter()
        .try_for_each(|(client, paths)| print(&format!("Unpinned {}.", count(client.unpin(paths.iter())?))))
}

//! `tierfs unpin`

use super::file_list::{Arguments, file_count, group_by_pool};
use super::output::{Outcome, print};

/// Unpins the files at or beneath each path, and prints how many there were in each pool.
pub fn run(arguments: &Arguments) -> Outcome {
    for (client, paths) in group_by_pool(&arguments.paths)? {
        let unpinned = client.unpin(paths.iter())?;
        print(&format!("Unpinned {}.", file_count(unpinned)))?;
    }
    Ok(())
}

//! A listing that overlaps a change leaves nothing old for the listings that follow it.

use std::fs::{self, File};
use std::mem::MaybeUninit;

use rustix::fs::RawDir;

use crate::support::*;

const FILES: usize = 500;

/// The names from one `getdents` of a page, without `.` and `..`. There are none at the end of the directory.
fn next_names(dir: &File) -> Vec<String> {
    let mut buffer = [MaybeUninit::uninit(); 4096];
    let (mut entries, mut names) = (RawDir::new(dir, &mut buffer), Vec::new());
    while let Some(entry) = entries.next() {
        names.push(entry.unwrap().file_name().to_str().unwrap().to_owned());
        if entries.is_buffer_empty() {
            break;
        }
    }
    names.retain(|name| !name.starts_with('.'));
    names
}

fn remaining_names(dir: &File) -> Vec<String> {
    std::iter::repeat_with(|| next_names(dir)).take_while(|names| !names.is_empty()).flatten().collect()
}

#[test]
fn a_listing_has_a_rename_that_came_during_an_earlier_listing() {
    for options in ["recheck=open", "recheck=never"] {
        let rig = Rig::new();
        let tier = rig.tier("ssd", "ssd");
        for number in 0..FILES {
            put(tier.join(format!("d/old{number}")), "");
        }
        outlast_ttl();
        let pool = rig.mount("ssd", options);
        let dir = pool.at("d");

        for round in 0..10 {
            // The earlier listing gets every name, but not yet the end. The change empties the kernel's copy first.
            let (earlier, mut listed) = (File::open(&dir).unwrap(), Vec::new());
            put(dir.join("scratch"), "");
            fs::remove_file(dir.join("scratch")).unwrap();
            while listed.len() < FILES {
                let more = next_names(&earlier);
                assert!(!more.is_empty(), "the listing ends after {} names, with {options}", listed.len());
                listed.extend(more);
            }
            let (old, new) = (listed.pop().unwrap(), format!("new{round}"));
            fs::rename(dir.join(&old), dir.join(&new)).unwrap();

            let later = File::open(&dir).unwrap();
            let mut listed = next_names(&later);
            remaining_names(&earlier);
            listed.extend(remaining_names(&later));
            let found = (listed.contains(&old), listed.contains(&new), listed.len());
            assert_eq!(found, (false, true, FILES), "{old} became {new}, with {options}");
        }
    }
}

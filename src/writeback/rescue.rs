//! Writes that have been set aside: a sparse file with each at its offset, and a note beside it that a person can read.

use std::fmt::Write;
use std::ops::Range;
use std::path::PathBuf;

use super::journal::{Changes, Cut, Extent};
use crate::backend::{OFlags, PrivateDir};
use crate::base::Result;
use crate::base::text::{from_stored, to_stored};

pub const RESCUED_PREFIX: &str = "tierfs-rescued-";
const REASON: &str = " was changed outside the pool, or cannot take these writes.";
const POOL_PATH: &str = "Its path in the pool is: ";
const CUT: &str = "It had been cut to the first size, and then had the second, in bytes: ";

#[derive(Debug, PartialEq)]
pub struct Note {
    /// The file's full path on its tier, ready to print.
    pub on_tier: String,
    /// Beneath the pool's root. An earlier release did not note this.
    pub in_pool: Option<PathBuf>,
    pub cut: Option<Cut>,
    pub ranges: Vec<Range<u64>>,
}

impl Note {
    fn render(&self, name: &str) -> String {
        let mut text = format!("{}{REASON}\n", self.on_tier);
        text.extend(self.in_pool.iter().map(|path| format!("{POOL_PATH}{}\n", to_stored(path))));
        text.extend(self.cut.map(|cut| format!("{CUT}{} {}\n", cut.kept, cut.size)));
        let _ = writeln!(text, "{name} holds these ranges of it, as an offset and a length in bytes:");
        text.extend(self.ranges.iter().map(|range| format!("{} {}\n", range.start, range.end - range.start)));
        text
    }

    /// `None` if `text` is no such note.
    pub fn parse(text: &str) -> Option<Self> {
        let pair =
            |line: &str| line.split_once(' ').and_then(|(a, b)| a.parse::<u64>().ok().zip(b.parse::<u64>().ok()));
        let mut lines = text.lines();
        let on_tier = lines.next()?.strip_suffix(REASON)?.into();
        let mut note = Self { on_tier, in_pool: None, cut: None, ranges: Vec::new() };
        for line in lines.filter(|line| !line.starts_with(RESCUED_PREFIX)) {
            if let Some(path) = line.strip_prefix(POOL_PATH) {
                note.in_pool = Some(from_stored(path).into());
            } else if let Some(sizes) = line.strip_prefix(CUT) {
                note.cut = Some(pair(sizes).map(|(kept, size)| Cut { kept, size })?);
            } else {
                let (offset, len) = pair(line)?;
                note.ranges.push(offset..offset.checked_add(len)?);
            }
        }
        Some(note)
    }
}

/// Blocks. Durably saves `changes` in `dir`, and returns the sparse file's name.
pub fn set_aside(dir: &PrivateDir, id: u64, changes: &Changes, on_tier: String, in_pool: PathBuf) -> Result<String> {
    let name = format!("{RESCUED_PREFIX}{id:016x}");
    let file = dir.open_file(&name, OFlags::WRONLY | OFlags::CREATE | OFlags::TRUNC)?;
    for extent in &changes.extents {
        let mut bytes = vec![0; extent.len() as usize];
        extent.read_into(&mut bytes, extent.bytes.start)?;
        file.write_all_at(extent.bytes.start, &bytes)?;
    }
    file.sync(false)?;
    let span = |run: &[Extent]| run[0].bytes.start..run[run.len() - 1].bytes.end;
    let ranges = changes.extents.chunk_by(|a, b| a.bytes.end == b.bytes.start).map(span).collect();
    let note = Note { on_tier, in_pool: Some(in_pool), cut: changes.cut, ranges };
    dir.replace(&format!("{name}.txt"), note.render(&name).as_bytes()).map(|_| name)
}

/// Blocks. The names of the sparse files that `set_aside` has made and the user has not deleted.
pub fn list(dir: &PrivateDir) -> Vec<String> {
    dir.names(RESCUED_PREFIX).unwrap_or_default().into_iter().filter(|name| !name.contains('.')).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_note_reads_back_whatever_the_files_name() {
        let (in_pool, cut) = (Some(from_stored("a\n1 2%25%FF").into()), Some(Cut { kept: 3, size: 9 }));
        let note = Note { on_tier: "/hdd/a".into(), in_pool, cut, ranges: vec![0..2, 4..9] };
        assert_eq!(Note::parse(&note.render("tierfs-rescued-1")), Some(note));
    }

    #[test]
    fn the_note_of_an_earlier_release_opens_whole() {
        let text = "/hdd/f was changed outside the pool, or cannot take these writes.\n\
                    tierfs-rescued-0000000000000007 holds these ranges of it, as an offset and a length in bytes:\n4 7\n0 1\n";
        assert_eq!(
            Note::parse(text),
            Some(Note { on_tier: "/hdd/f".into(), in_pool: None, cut: None, ranges: vec![4..11, 0..1] })
        );
    }
}

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::Arc;

use super::format::{PREAMBLE_LEN, file_name as name};
use super::*;
use crate::backend::PrivateDir;
use crate::backend::linux::Linux;
use crate::base::Result;

fn open(dir: &Path) -> Result<(Journal, Vec<Recovered>)> {
    Journal::open(Arc::new(PrivateDir::open(&Linux, dir)?), 128 << 10)
}

fn state(done_before: Position) -> FileRecord {
    let base = Base { inode: 12, born: None, size: 0, mtime: 1, ctime: 2 };
    FileRecord { done_before, ..FileRecord::new("/mnt/hdd".into(), "f".into(), (1000, 1000), base) }
}

fn laid_out(extents: &Extents) -> Vec<u8> {
    let mut bytes = vec![b'.'; extents.end() as usize];
    extents.within(&(0..u64::MAX)).iter().for_each(|extent| extent.read_into(&mut bytes, 0).unwrap());
    bytes
}

/// Four writes fill a journal file. Returns where each write's bytes are.
fn write_all(dir: &Path, writes: &[(u64, &str)]) -> (Journal, Vec<Position>) {
    let (journal, mut recorded_in) = (open(dir).unwrap().0, None);
    let write = |&(offset, text): &(u64, &str)| {
        journal.append_write(7, &state(0), &mut recorded_in, offset, 5, text.as_bytes()).unwrap().position
    };
    let positions = writes.iter().map(write).collect();
    (journal, positions)
}

fn recovered(dir: &Path) -> String {
    match open(dir) {
        Ok((_, files)) => files.iter().map(|file| String::from_utf8(laid_out(&file.extents)).unwrap()).collect(),
        Err(error) => error.to_string(),
    }
}

fn spoil(dir: &Path, position: Position) {
    let file = File::options().write(true).open(dir.join(name(position >> 32))).unwrap();
    file.write_all_at(b"?", position & 0xffff_ffff).unwrap();
}

const WRITES: [(u64, &str); 6] = [(0, "aaaaaa"), (2, "bb"), (8, "cc"), (5, "dddd"), (1, "e"), (12, "f")];

fn fixture(version: u32) -> tempfile::TempDir {
    let dir = tempfile::tempdir().unwrap();
    for entry in std::fs::read_dir(format!("{}/src/writeback/journal/fixture/{version}", env!("CARGO_MANIFEST_DIR")))
        .unwrap()
        .flatten()
    {
        std::fs::copy(entry.path(), dir.path().join(entry.file_name())).unwrap();
    }
    dir
}

/// File 7 is new and written, 8 is new and empty, 9 is unlinked, and 10 is unlinked and no longer pending.
fn write_names(dir: &Path) {
    let (journal, made) = (open(dir).unwrap().0, FileRecord { made: Some(0o640), ..state(0) });
    let removed = FileRecord { removed: true, ..state(0) };
    for (id, state) in [(10, &removed), (9, &removed), (8, &made), (7, &made)] {
        journal.append_name(id, state.clone(), &mut None).unwrap();
    }
    journal.append_write(7, &made, &mut None, 1, 5, b"new").unwrap();
    journal.append_record(10, FileRecord { done_before: Position::MAX, ..removed }).unwrap();
}

#[test]
fn a_journal_of_format_2_opens_whole_as_a_new_one_does() {
    let new = tempfile::tempdir().unwrap();
    write_names(new.path());
    for dir in [fixture(2), new] {
        let files = open(dir.path()).unwrap().1;
        let found: Vec<_> =
            files.iter().map(|file| (file.id, file.record.made, file.record.removed, file.mtime)).collect();
        assert_eq!(found, [(7, Some(0o640), false, 5), (8, Some(0o640), false, 1), (9, None, true, 1)]);
        assert!(files.iter().all(|file| file.name_position.is_some()) && recovered(dir.path()) == ".new");
    }
}

/// File 7 is cut, written and extended. It is then renamed over file 8, and nothing says yet that 8 is unlinked.
fn write_a_save(dir: &Path) {
    let (journal, new) = (open(dir).unwrap().0, FileRecord { path: "tmp".into(), made: Some(0o600), ..state(0) });
    let old = FileRecord { base: Base { inode: 13, ..new.base }, is_unsynced: true, ..state(0) };
    journal.append_write(8, &old, &mut None, 0, 3, b"old").unwrap();
    journal.append_write(7, &new, &mut None, 0, 4, b"first").unwrap();
    journal.append_truncation(7, &new, &mut Some(0), (2, 5), false).unwrap();
    journal.append_write(7, &new, &mut Some(0), 3, 6, b"x").unwrap();
    journal.append_truncation(7, &new, &mut None, (9, 7), false).unwrap();
    let renamed = Some(Renamed { from: "tmp".into(), replaced: Some(old.base) });
    journal.append_name(7, FileRecord { path: "f".into(), renamed, ..new }, &mut None).unwrap();
}

#[test]
fn a_journal_of_format_3_opens_whole_as_a_new_one_does() {
    let new = tempfile::tempdir().unwrap();
    write_a_save(new.path());
    for dir in [fixture(3), new] {
        let [saved, replaced] = &open(dir.path()).unwrap().1[..] else { panic!("two files are pending") };
        assert_eq!(
            (laid_out(&saved.extents), saved.extents.cut(), saved.mtime),
            (b"fi.x".into(), Some(Cut { kept: 2, size: 9 }), 7)
        );
        assert_eq!((&saved.record.path, &saved.record.renamed.as_ref().unwrap().from), (&"f".into(), &"tmp".into()));
        assert!(replaced.record.removed && replaced.record.is_unsynced && !saved.record.removed);
    }
}

#[test]
fn a_journal_of_format_1_opens_whole() {
    let dir = fixture(1);
    assert_eq!(recovered(dir.path()), ".ebb.ddddc..f");
    let file = open(dir.path()).unwrap().1.remove(0);
    assert_eq!((file.mtime, FileRecord { done_before: 0, ..file.record }), (5, state(0)));
}

#[test]
fn later_writes_win_and_recovery_can_be_repeated() {
    let dir = tempfile::tempdir().unwrap();
    let (journal, positions) = write_all(dir.path(), &WRITES);
    assert_eq!([recovered(dir.path()), recovered(dir.path())], ["aebbaddddc..f"; 2]);
    drop(journal);
    let journal = open(dir.path()).unwrap().0;
    journal.append_record(7, state(positions[4])).unwrap();
    journal.release(positions[4], true).unwrap();
    assert_eq!((recovered(dir.path()), dir.path().join(name(0)).exists()), (".e..........f".into(), false));
}

#[test]
fn a_torn_tail_is_dropped_and_earlier_damage_is_reported() {
    for spoilt in 0..6 {
        let dir = tempfile::tempdir().unwrap();
        let position = write_all(dir.path(), &WRITES).1[spoilt];
        spoil(dir.path(), position);
        let place = (position & 0xffff_ffff) - PREAMBLE_LEN as u64;
        let expected = if spoilt == 5 {
            "aebbaddddc".into()
        } else {
            format!("{} is damaged at byte {place};", name(position >> 32))
        };
        assert!(recovered(dir.path()).starts_with(&expected), "{}", recovered(dir.path()));
    }
}

#[test]
fn after_a_power_cut_only_what_was_synced_must_be_whole() {
    for synced in [false, true] {
        let dir = tempfile::tempdir().unwrap();
        let (journal, positions) = write_all(dir.path(), &WRITES[..2]);
        if synced {
            journal.sync().unwrap();
        }
        journal.append_record(7, state(0)).unwrap();
        spoil(dir.path(), positions[1]);
        let bytes = std::fs::read(dir.path().join(name(0))).unwrap();
        assert_eq!(format::read(&bytes, 0).ok().map(|contents| contents.records.len()), (!synced).then_some(2));
    }
}

#[test]
fn a_missing_file_or_a_newer_format_is_refused() {
    let dir = tempfile::tempdir().unwrap();
    write_all(dir.path(), &[(0, "x"); 12]);
    File::create(dir.path().join(name(1))).unwrap();
    assert!(recovered(dir.path()).starts_with("tierfs-journal-0000000001 is damaged at byte 0"));
    std::fs::remove_file(dir.path().join(name(1))).unwrap();
    assert!(recovered(dir.path()).starts_with("tierfs-journal-0000000001 is missing"));
    File::options().write(true).open(dir.path().join(name(0))).unwrap().write_all_at(b"4", 15).unwrap();
    assert!(recovered(dir.path()).contains("format version 4"));
}

#[test]
fn extents_agree_with_a_byte_array() {
    let (dir, mut random) = (tempfile::tempdir().unwrap(), fastrand::Rng::with_seed(1));
    let journal = Journal::open(Arc::new(PrivateDir::open(&Linux, dir.path()).unwrap()), 1 << 30).unwrap().0;
    let (mut extents, mut model, mut recorded_in) = (Extents::default(), Vec::new(), None);
    for _ in 0..500 {
        let (offset, data) = (random.usize(..900), vec![random.alphabetic() as u8; random.usize(1..60)]);
        extents.insert(journal.append_write(7, &state(0), &mut recorded_in, offset as u64, 0, &data).unwrap());
        model.resize(model.len().max(offset + data.len()), b'.');
        model[offset..offset + data.len()].copy_from_slice(&data);
        assert_eq!(
            (laid_out(&extents), extents.bytes as usize),
            (model.clone(), model.iter().filter(|&&byte| byte != b'.').count())
        );
    }
}

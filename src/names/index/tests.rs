//! The stored format: a fixture, round trips, and the readers on damaged input.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use fastrand::Rng;

use super::log::{Log, file_name, read_record};
use super::record::{Base, Details, Entry, Record, encode_xattrs};
use super::seal::Seal;
use crate::backend::linux::Linux;
use crate::backend::{Attr, Inode, Kind, PrivateDir, Time};

const VOLUME: &str = "/mnt/disk";
const LOG: &[u8] = include_bytes!("fixture/1/tierfs-names");
const SEAL: &[u8] = include_bytes!("fixture/1/tierfs-names.seal");

fn attr(kind: Kind, number: u64) -> Attr {
    let time = |seconds: i64| Time { seconds, nanos: number as u32 % 1000 };
    Attr {
        inode: Inode { volume: 0, number, generation: 0 },
        kind,
        permissions: 0o4751,
        links: 2,
        uid: 1000,
        gid: u32::MAX - 1,
        rdev: 0,
        size: number << 20,
        blocks: 8,
        atime: time(i64::MAX),
        mtime: time(-86_400),
        ctime: time(1_700_000_000),
        born: Some(time(1_600_000_000)).filter(|_| kind != Kind::Symlink),
        sequence: 0,
    }
}

/// A name, an inode number, and the attributes, xattrs and symlink target if there are any.
type Row = (String, u64, Option<(Attr, Vec<u8>, String)>);

fn rows(dir: u64, names: &[(&str, Kind)]) -> Vec<Row> {
    let xattrs = encode_xattrs(&[("security.selinux".into(), Some(b"label".into())), ("user.tag".into(), None)]);
    let row = |(&(name, kind), number): (&(&str, Kind), u64)| {
        let target = if kind == Kind::Symlink { "../elsewhere" } else { "" };
        (name.into(), number, (name != "busy").then(|| (attr(kind, number), xattrs.clone(), target.into())))
    };
    [("", Kind::Directory)].iter().chain(names).zip(dir..).map(row).collect()
}

fn record_of(rows: &[Row]) -> Option<Arc<Record>> {
    let base = Base::new(&rows[0].2.as_ref().unwrap().0, true);
    let encode = |(name, number, details): &Row| {
        let details =
            details.as_ref().map(|(attr, xattrs, target)| Details { attr: *attr, xattrs, target: target.as_ref() });
        let kind = details.as_ref().map_or(Kind::RegularFile, |details| details.attr.kind);
        base.encode(&Entry { name: name.as_ref(), kind, number: *number, details })
    };
    let encoded: Vec<Vec<u8>> = rows.iter().rev().map(encode).collect();
    Record::new(base, encoded.iter().map(Vec::as_slice).collect()).map(Arc::new)
}

fn rows_of(record: &Record) -> Vec<Row> {
    let text = |name: &OsStr| name.to_string_lossy().into_owned();
    let row = |(entry, _): (Entry<'_>, _)| {
        assert!(record.get(entry.name).is_some_and(|found| found.number == entry.number));
        entry.details.iter().for_each(|details| details.xattrs().for_each(drop));
        (text(entry.name), entry.number, entry.details.map(|all| (all.attr, all.xattrs.to_vec(), text(all.target))))
    };
    record.entries().map(row).collect()
}

/// The frames of the fixture, in order.
fn history() -> Vec<(PathBuf, Option<Vec<Row>>)> {
    vec![
        ("".into(), Some(rows(2, &[("gone", Kind::Directory)]))),
        ("gone".into(), Some(rows(3, &[]))),
        ("gone".into(), None),
        (
            "".into(),
            Some(rows(2, &[("Fotos é", Kind::Directory), ("busy", Kind::RegularFile), ("link", Kind::Symlink)])),
        ),
        ("Fotos é".into(), Some(rows(u64::MAX - 9, &[("a.jpg", Kind::RegularFile), ("pipe", Kind::Fifo)]))),
    ]
}

struct Stored {
    frames: Vec<(PathBuf, Option<Vec<Row>>)>,
    /// The seal, if it is for the log as that was read, and every record is whole.
    seal: Option<Seal>,
}

fn read(dir: &Path, volume: &str, files: [&[u8]; 2]) -> Stored {
    let (private, volume, mut places) = (PrivateDir::open(&Linux, dir).unwrap(), OsStr::new(volume), Vec::new());
    for (suffix, bytes) in ["", ".seal"].into_iter().zip(files) {
        std::fs::write(dir.join(file_name(volume, suffix)), bytes).unwrap();
    }
    let log = Log::open(&private, volume, |path, place| places.push((path, place))).unwrap();
    let mut seal =
        Seal::take(&private, volume).unwrap().filter(|seal| log.as_ref().is_some_and(|log| log.chain == seal.chain));
    let mut frames = Vec::new();
    for (path, place) in places {
        match place.map(|place| read_record(&log.as_ref().unwrap().file, place).unwrap()) {
            Some(None) => seal = None,
            record => frames.push((path, record.flatten().as_ref().map(rows_of))),
        }
    }
    Stored { frames, seal }
}

#[test]
fn an_index_of_format_1_opens_whole_and_is_still_what_is_written() {
    let dir = tempfile::tempdir().unwrap();
    let (private, volume) = (PrivateDir::open(&Linux, dir.path()).unwrap(), OsStr::new(VOLUME));
    let mut log = Log::create(&private, volume).unwrap();
    let frames: Vec<_> =
        history().into_iter().map(|(path, rows)| (path, rows.and_then(|rows| record_of(&rows)))).collect();
    log.append(&frames).and_then(|_| Log::install(&private, volume)).unwrap();
    let seal =
        Seal { chain: log.chain, promised_volume: Some(7), is_whole: true, outdated: vec!["Fotos é/new".into()] };
    seal.write(&private, volume).unwrap();
    let written = ["", ".seal"].map(|suffix| std::fs::read(dir.path().join(file_name(volume, suffix))).unwrap());
    assert_eq!(written, [LOG, SEAL]);
    let stored = read(dir.path(), VOLUME, [LOG, SEAL]);
    assert_eq!((stored.frames, stored.seal), (history(), Some(seal)));
    assert_eq!(Seal::take(&private, volume).unwrap(), None, "a seal serves one mount");
}

#[test]
fn another_volume_cannot_use_a_log() {
    let stored = read(tempfile::tempdir().unwrap().path(), "/mnt/disk#1", [LOG, SEAL]);
    assert!(stored.frames.is_empty() && stored.seal.is_none());
}

fn damage(rng: &mut Rng, bytes: &[u8]) -> Vec<u8> {
    let mut bytes = bytes.to_vec();
    for _ in 0..rng.usize(1..4) {
        let (at, len) = (rng.usize(..=bytes.len()), rng.usize(1..24));
        let (end, extreme) = (bytes.len().min(at + len), *rng.choice(&[0, 0x7f, 0x80, 0xff]).unwrap());
        match rng.u8(..6) {
            0 => bytes.truncate(at),
            1 => bytes[at..end].fill(extreme),
            2 => drop(bytes.drain(at..end)),
            3 => drop(bytes.splice(at..at, (0..len).map(|_| rng.u8(..)))),
            4 => bytes.extend_from_within(at..),
            _ => bytes.get_mut(at).into_iter().for_each(|byte| *byte ^= 1 << rng.u8(..8)),
        }
    }
    bytes
}

/// A longer run: `TIERFS_FUZZ=5000 cargo test metadata::index`.
fn seeds() -> std::ops::Range<u64> {
    0..std::env::var("TIERFS_FUZZ").map_or(1000, |count| 50 * count.parse::<u64>().expect("TIERFS_FUZZ, a number"))
}

#[test]
fn fuzzed_files_give_only_records_that_were_written_and_a_seal_only_with_all_of_them() {
    let (dir, mut counts) = (tempfile::tempdir_in("/dev/shm").unwrap(), BTreeMap::new());
    let whole_seal = read(dir.path(), VOLUME, [LOG, SEAL]).seal;
    for seed in seeds() {
        let rng = &mut Rng::with_seed(seed);
        let (log, seal) =
            if rng.u8(..4) > 0 { (damage(rng, LOG), SEAL.into()) } else { (LOG.into(), damage(rng, SEAL)) };
        let stored = read(dir.path(), VOLUME, [&log, &seal]);
        assert!(stored.frames.iter().all(|frame| history().contains(frame)), "seed {seed}");
        assert!(stored.seal.is_none() || (stored.seal == whole_seal && stored.frames == history()), "seed {seed}");
        counts.insert(stored.frames.len(), seed);
    }
    assert_eq!(counts.len(), history().len() + 1, "damage has struck every frame");
}

/// This goes past the checksums, to the decoder itself.
#[test]
fn fuzzed_records_are_refused_or_well_formed() {
    let (records, mut accepted) =
        (history().into_iter().filter_map(|(_, rows)| record_of(&rows?)).collect::<Vec<_>>(), 0);
    for seed in seeds().flat_map(|seed| (0..20).map(move |round| 20 * seed + round)) {
        let rng = &mut Rng::with_seed(seed);
        let original = rng.choice(&records).unwrap();
        let Some(record) = Record::decode(damage(rng, original.bytes())) else { continue };
        let rows = rows_of(&record);
        assert!(rows[1..].iter().all(|(name, ..)| !name.is_empty() && !name.contains(['/', '\0'])), "seed {seed}");
        assert_eq!(rows.len() as u32, record.entry_count() + 1, "seed {seed}");
        accepted += 1;
    }
    assert!(accepted > 0);
}

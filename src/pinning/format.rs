//! The stored pins, as docs/formats.md describes them. No I/O.

use std::ffi::OsString;
use std::fmt::Write;
use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use super::record::{Change, FROM_EARLIER_DAEMON, Record, Rule};
use crate::backend::{Inode, Time};
use crate::base::text::{from_stored, to_stored};
use crate::ssd_cache::hash;
use crate::tier::VolumeName;

pub const HEADER: &str = "tierfs pins 2\n";
const HEADER_1: &str = "tierfs pins 1 ";

/// Seconds and nanoseconds.
type StoredTime = (i64, u32);

/// The key in hexadecimal, the volume's id and the inode number, the permissions, whether there is an ACL, the uid, the
/// gid, the size, the mtime, the ctime and the birth time.
#[derive(Serialize, Deserialize)]
struct StoredRecord(String, u64, u64, u16, bool, u32, u32, u64, StoredTime, StoredTime, Option<StoredTime>);

/// Each has a path first. A record is preceded by the name of its volume.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Line {
    Rule(String, Option<String>),
    File(String, Option<(String, StoredRecord)>),
    Dir(String, String, Option<StoredRecord>),
}

const RULES: [(Rule, &str); 3] = [(Rule::File, "file"), (Rule::Folder, "folder"), (Rule::Excluded, "excluded")];

/// A record of version 1, which has no rules.
#[derive(Deserialize)]
struct Record1 {
    tier: OsString,
    path: OsString,
    key: Vec<u8>,
    volume: u64,
    inode: u64,
    permissions: u16,
    has_acl: bool,
    uid: u32,
    gid: u32,
    size: u64,
    mtime: StoredTime,
    ctime: StoredTime,
    born: Option<StoredTime>,
}

/// How a stored list has turned out.
#[derive(Debug, PartialEq)]
pub enum Condition {
    /// More lines can be appended.
    Sound,
    /// It is of an earlier version, is missing, or ends in a torn line.
    Outdated,
    Damaged,
}

impl StoredRecord {
    fn of(record: &Record) -> Self {
        let Record { inode, permissions, has_acl, uid, gid, size, mtime, ctime, born, .. } = *record;
        let (key, pair) = (to_hex(record.key.as_deref().unwrap_or_default()), |time: Time| (time.seconds, time.nanos));
        Self(
            key,
            inode.volume,
            inode.number,
            permissions,
            has_acl,
            uid,
            gid,
            size,
            pair(mtime),
            pair(ctime),
            born.map(pair),
        )
    }

    fn into_record(self, volume: VolumeName) -> Option<Record> {
        let Self(key, volume_id, number, permissions, has_acl, uid, gid, size, mtime, ctime, born) = self;
        let key: Option<Vec<u8>> =
            (0..key.len()).step_by(2).map(|at| u8::from_str_radix(key.get(at..at + 2)?, 16).ok()).collect();
        let time = |(seconds, nanos)| Time { seconds, nanos };
        let (key, inode) = (key?, Inode { volume: volume_id, number, generation: FROM_EARLIER_DAEMON });
        let (key, mtime, ctime, born) =
            ((!key.is_empty()).then(|| key.into()), time(mtime), time(ctime), born.map(time));
        Some(Record { volume, key, inode, permissions, has_acl, uid, gid, size, mtime, ctime, born })
    }
}

fn to_hex(bytes: &[u8]) -> String {
    bytes.iter().fold(String::new(), |mut text, byte| write!(text, "{byte:02x}").map(|()| text).unwrap_or_default())
}

pub fn encode(change: &Change, out: &mut Vec<u8>) {
    let line = match change {
        Change::Rule(path, rule) => Line::Rule(
            to_stored(path),
            RULES.iter().find(|(known, _)| Some(*known) == *rule).map(|(_, word)| (*word).into()),
        ),
        Change::File(path, file) => {
            Line::File(to_stored(path), file.as_ref().map(|file| (to_stored(&file.volume), StoredRecord::of(file))))
        }
        Change::Dir(path, volume, dir) => {
            Line::Dir(to_stored(path), to_stored(volume), dir.as_ref().map(StoredRecord::of))
        }
    };
    let json = serde_json::to_string(&line).unwrap_or_default();
    out.extend(format!("{:016x} {json}\n", hash(0, json.as_bytes())).as_bytes());
}

/// The JSON after `checksum` and `separator`, if it has that checksum.
fn checked(text: &[u8], separator: char) -> Option<&str> {
    let (checksum, json) = str::from_utf8(text).ok()?.split_once(separator)?;
    (checksum == format!("{:016x}", hash(0, json.as_bytes()))).then_some(json)
}

fn decode_line(line: &[u8]) -> Option<Change> {
    let (path, name) =
        (|text: String| PathBuf::from(from_stored(&text)), |text: String| VolumeName::from(from_stored(&text)));
    Some(match serde_json::from_str(checked(line, ' ')?).ok()? {
        Line::Rule(at, None) => Change::Rule(path(at), None),
        Line::Rule(at, Some(word)) => Change::Rule(path(at), Some(RULES.iter().find(|(_, known)| *known == word)?.0)),
        Line::File(at, None) => Change::File(path(at), None),
        Line::File(at, Some((volume, file))) => Change::File(path(at), Some(file.into_record(name(volume))?)),
        Line::Dir(at, volume, dir) => {
            let volume = name(volume);
            Change::Dir(path(at), volume.clone(), dir.map_or(Some(None), |dir| dir.into_record(volume).map(Some))?)
        }
    })
}

/// Passes each intact change to `apply`, in order.
pub fn decode(bytes: &[u8], mut apply: impl FnMut(Change)) -> Condition {
    let Some(lines) = bytes.strip_prefix(HEADER.as_bytes()) else {
        return if bytes.is_empty() || decode_1(bytes, apply).is_some() {
            Condition::Outdated
        } else {
            Condition::Damaged
        };
    };
    let mut condition = Condition::Sound;
    for line in lines.split_inclusive(|byte| *byte == b'\n') {
        match line.strip_suffix(b"\n").map(decode_line) {
            Some(Some(change)) => apply(change),
            Some(None) => condition = Condition::Damaged,
            None if condition == Condition::Sound => condition = Condition::Outdated,
            None => {}
        }
    }
    condition
}

fn decode_1(bytes: &[u8], mut apply: impl FnMut(Change)) -> Option<()> {
    let records: Vec<Record1> = serde_json::from_str(checked(bytes.strip_prefix(HEADER_1.as_bytes())?, '\n')?).ok()?;
    for Record1 { tier, path, key, volume, inode, permissions, has_acl, uid, gid, size, mtime, ctime, born } in records
    {
        let stored =
            StoredRecord(to_hex(&key), volume, inode, permissions, has_acl, uid, gid, size, mtime, ctime, born);
        let (path, record) = (PathBuf::from(path), stored.into_record(tier.into())?);
        if key.is_empty() {
            apply(Change::Dir(path, record.volume.clone(), Some(record)));
        } else {
            apply(Change::Rule(path.clone(), Some(Rule::File)));
            apply(Change::File(path, Some(record)));
        }
    }
    Some(())
}

#[cfg(test)]
mod tests {
    use super::*;

    const FIXTURE_1: &[u8] = include_bytes!("../ssd_cache/fixture/1/tierfs-pins");
    const FIXTURE_2: &[u8] = include_bytes!("fixture/2/tierfs-pins");

    fn read(bytes: &[u8]) -> (Vec<Change>, Condition) {
        let mut changes = Vec::new();
        let condition = decode(bytes, |change| changes.push(change));
        (changes, condition)
    }

    #[test]
    fn pins_of_format_1_open_whole() {
        let (changes, condition) = read(FIXTURE_1);
        let [Change::Rule(rule, Some(Rule::File)), Change::File(path, Some(record))] = &changes[..] else {
            panic!("{changes:?}")
        };
        assert_eq!(
            (rule.to_str(), path.to_str(), record.size, condition),
            (Some("a"), Some("a"), 1 << 30, Condition::Outdated)
        );
    }

    #[test]
    fn pins_of_format_2_open_whole_and_are_written_alike() {
        let (changes, condition) = read(FIXTURE_2);
        assert!(condition == Condition::Sound && changes.contains(&Change::Rule("music".into(), Some(Rule::Folder))));
        assert!(changes.iter().any(
            |change| matches!(change, Change::File(path, Some(file)) if path.ends_with("song") && file.size == 5)
        ));
        let mut written = HEADER.as_bytes().to_vec();
        changes.iter().for_each(|change| encode(change, &mut written));
        assert!(written == FIXTURE_2);
    }

    #[test]
    fn a_damaged_list_is_never_taken_for_a_good_one() {
        for fixture in [FIXTURE_1, FIXTURE_2] {
            let good = read(fixture).0;
            for place in 0..fixture.len() {
                let mut bytes = fixture.to_vec();
                bytes[place] ^= 1;
                let (changes, condition) = read(&bytes);
                assert!(
                    condition != Condition::Sound && changes.iter().all(|change| good.contains(change)),
                    "byte {place}"
                );
                assert!(good.starts_with(&read(&fixture[..place]).0), "cut at {place}");
            }
        }
    }
}

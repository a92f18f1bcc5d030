//! Parses one line of a trace. The format is recognised from the lines, not from the file's name.

use crate::base::text::bytes;
use crate::config::PAGE;

/// The unit of an ARC `.lis` trace, in bytes.
const SECTOR: u64 = 512;
/// No system call moves more bytes than this. A larger request comes from a damaged line, and would take hours
/// to replay.
const MAX_REQUEST_BYTES: u64 = 2 << 30;

/// The layout of the lines of a trace.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Format {
    /// `Timestamp,Hostname,DiskNumber,Type,Offset,Size,ResponseTime`
    Msr,
    /// `first_sector sector_count ignored request_number`
    Lis,
    /// One page number a line; each is a read.
    Pages,
    /// `[timestamp] file action [offset length]`; version 3 has the timestamp.
    Iolog {
        /// Whether each line starts with a timestamp.
        timed: bool,
    },
}

/// One read or write.
#[derive(Debug, PartialEq)]
pub struct Line<'a> {
    /// Two parts that together name the file or disk. A format that needs fewer leaves the rest empty.
    pub file: [&'a str; 2],
    /// False for a read.
    pub write: bool,
    /// In bytes.
    pub offset: u64,
    /// In bytes; never zero.
    pub len: u64,
}

fn is_delimiter(c: char) -> bool {
    matches!(c, ',' | ';' | '\t' | '|')
}

fn cells(line: &str) -> impl Iterator<Item = &str> {
    line.split(is_delimiter).map(|cell| cell.trim().trim_matches('"').trim())
}

/// Whether a line is empty, a row of empty cells, or a comment. A line that starts with `#` but has the cells of an
/// MSR row is data: a spreadsheet may have turned its timestamp into `#N/A`.
pub fn is_blank(line: &str) -> bool {
    (line.starts_with('#') && cells(line).count() < 6)
        || line.chars().all(|c| is_delimiter(c) || c == '"' || c.is_whitespace())
}

/// The format of a trace that starts with `line`. `None` if the line fits no format, and so may be a header row.
pub fn recognise(line: &str) -> Option<Format> {
    let lower = line.to_lowercase();
    let words: Vec<&str> = lower.split_whitespace().map(|word| word.trim_matches('"')).collect();
    let is_number = |word: &str| word.starts_with(|c: char| c.is_ascii_digit() || c == '-');
    match words[..] {
        ["fio", "version", version @ ("2" | "3"), "iolog"] => Some(Format::Iolog { timed: version == "3" }),
        _ if cells(&lower).count() >= 6 => cells(&lower).skip(4).any(is_number).then_some(Format::Msr),
        [word] if is_number(word) => Some(Format::Pages),
        [first, second, ..] if is_number(first) && is_number(second) => Some(Format::Lis),
        _ => None,
    }
}

/// Fails if a header row puts the type, the offset or the size in another column than the one that `parse` reads.
pub fn check_header(line: &str) -> Result<(), String> {
    let names: Vec<String> = cells(line).map(str::to_lowercase).collect();
    for (column, name) in [(3, "type"), (4, "offset"), (5, "size")] {
        if names.iter().position(|found| found == name).is_some_and(|found_at| found_at != column) {
            return Err(format!("the {name} must be column {}, as in MSR's traces", column + 1));
        }
    }
    Ok(())
}

/// Parses the field `text` as a count of `unit` bytes, and returns the bytes. `what` names the field in an error.
fn number(what: &str, text: Option<&str>, unit: u64) -> Result<u64, String> {
    let text = text.filter(|text| !text.is_empty()).ok_or_else(|| format!("the {what} is missing"))?;
    let value: u64 =
        text.trim_matches('"').parse().map_err(|_| format!("the {what}, \"{text}\", is not a whole number"))?;
    value.checked_mul(unit).filter(|&value| value <= i64::MAX as u64).ok_or_else(|| format!("the {what} is too large"))
}

/// Parses one line. Returns `None` for a line that is neither a read nor a write, or that moves no bytes.
pub fn parse(format: Format, line: &str) -> Result<Option<Line<'_>>, String> {
    let is = |word: &str, names: &[&str]| names.iter().any(|name| word.eq_ignore_ascii_case(name));
    let mut words = line.split_whitespace();
    let parsed = match format {
        Format::Pages => match (number("page number", words.next(), PAGE)?, words.next()) {
            (offset, None) => Line { file: [""; 2], write: false, offset, len: PAGE },
            _ => return Err("expected one page number".into()),
        },
        Format::Lis => {
            let offset = number("sector", words.next(), SECTOR)?;
            let len = number("sector count", words.next(), SECTOR)?;
            Line { file: [""; 2], write: false, offset, len }
        }
        Format::Msr => {
            let mut cells = cells(line).skip(1);
            let [host, disk, kind] = [(); 3].map(|()| cells.next().unwrap_or_default());
            if !is(kind, &["read", "write", "r", "w"]) {
                return Err(format!("the type in column 4, \"{kind}\", is neither Read nor Write"));
            }
            let offset = number("offset", cells.next(), 1)?;
            let len = number("size", cells.next(), 1)?;
            Line { file: [host, disk], write: is(kind, &["write", "w"]), offset, len }
        }
        Format::Iolog { timed } => {
            let line = if timed { line.split_once(char::is_whitespace).map_or("", |(_, rest)| rest) } else { line };
            // The fields are split off from the end, since a file's name may have spaces.
            let last = |text| str::trim(text).rsplit_once(char::is_whitespace).unwrap_or(("", text));
            let (rest, len) = last(line);
            let (rest, offset) = last(rest);
            let (file, action) = last(rest);
            // A line with no offset and length ends in its action, which is then the word in `len`.
            if is(len, &["add", "open", "close", "iolog"]) || is(action, &["wait", "sync", "datasync", "trim"]) {
                return Ok(None);
            } else if !is(action, &["read", "write"]) {
                return Err("expected a file, then read or write, an offset and a length".into());
            }
            let offset = number("offset", Some(offset), 1)?;
            let len = number("length", Some(len), 1)?;
            Line { file: [file.trim(), ""], write: is(action, &["write"]), offset, len }
        }
    };
    if parsed.len > MAX_REQUEST_BYTES {
        return Err(format!("a request of {} is absurd; the limit is {}", bytes(parsed.len), bytes(MAX_REQUEST_BYTES)));
    }
    Ok((parsed.len > 0).then_some(parsed))
}

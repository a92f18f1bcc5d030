//! A trace, read once into a compact scratch file that each run streams.

use std::collections::HashMap;
use std::fs::File;
use std::io::{self, BufRead, BufReader, BufWriter, Read, Write};
use std::ops::Range;
use std::os::unix::fs::FileExt;

use encoding_rs_io::DecodeReaderBytesBuilder;
use rustc_hash::FxHashMap;

use super::parse::{self, Format};
use crate::base::text::cause;
use crate::config::Medium;
use crate::data::pages_of;

const LONGEST_LINE: u64 = 8192;
const RECORD: usize = 16;
/// A title and a row of column names.
const MOST_HEADERS: u32 = 2;

#[derive(Clone, Debug, PartialEq)]
pub struct Request {
    pub file: u32,
    pub write: bool,
    pub pages: Range<u64>,
}

pub struct FileInfo {
    /// Known if `tierfs record` made the trace.
    pub medium: Option<Medium>,
    /// The page after the last that is used. Prefetch stops there, as at the end of a file.
    pub end: u64,
}

pub struct Trace {
    spool: File,
    pub files: Vec<FileInfo>,
    pub requests: u64,
    /// Distinct pages.
    pub footprint: u64,
}

/// Undoes gzip and UTF-16, and drops a byte-order mark.
fn decode<'a>(input: impl Read + 'a) -> io::Result<impl BufRead + 'a> {
    let mut input = BufReader::new(input);
    let plain: Box<dyn Read> = match input.fill_buf()? {
        [0x1f, 0x8b, ..] => Box::new(flate2::bufread::MultiGzDecoder::new(input)),
        _ => Box::new(input),
    };
    Ok(BufReader::new(DecodeReaderBytesBuilder::new().strip_bom(true).utf8_passthru(true).build(plain)))
}

/// Reads up to LF, CRLF or CR. Returns false at the end.
fn read_line(input: &mut impl BufRead, line: &mut Vec<u8>) -> io::Result<bool> {
    line.clear();
    while line.len() as u64 <= LONGEST_LINE {
        let buffer = input.fill_buf()?;
        let end = buffer.iter().position(|byte| matches!(byte, b'\n' | b'\r'));
        let (taken, ending) = (end.unwrap_or(buffer.len()), end.map(|end| buffer[end]));
        line.extend(&buffer[..taken]);
        input.consume(taken + usize::from(end.is_some()));
        if ending == Some(b'\r') && input.fill_buf()?.first() == Some(&b'\n') {
            input.consume(1);
        }
        if ending.is_some() || taken == 0 {
            return Ok(ending.is_some() || !line.is_empty());
        }
    }
    Err(io::Error::other("the line is too long to be part of a trace"))
}

impl Trace {
    /// The error names the line.
    pub fn read(input: impl Read) -> Result<Self, String> {
        let scratch = |error: io::Error| format!("cannot use a scratch file; see TMPDIR: {}", cause(error));
        let mut spool = BufWriter::new(tempfile::tempfile().map_err(scratch)?);
        let mut input = decode(input).map_err(cause)?;
        let (mut format, mut headers, mut bytes, mut name) = (None::<Format>, 0, Vec::new(), String::new());
        let (mut files, mut numbers, mut requests) = (Vec::new(), HashMap::<String, u32>::new(), 0);
        let mut used: FxHashMap<(u32, u64), u64> = FxHashMap::default();
        for line_number in 1u64.. {
            let fail = |problem: String| format!("line {line_number}: {problem}");
            if !read_line(&mut input, &mut bytes).map_err(|error| fail(cause(error)))? {
                break;
            }
            let line = String::from_utf8_lossy(&bytes);
            let line = line.trim_matches(|c: char| c.is_whitespace() || c == '\u{feff}' || c == '\x1a');
            if parse::is_blank(line) {
                continue;
            }
            format = format.or_else(|| parse::recognise(line));
            let Some(format) = format else {
                headers += 1;
                if headers > MOST_HEADERS || line.contains('\0') {
                    return Err(fail("this is not MSR CSV, an ARC .lis, a page number or a fio iolog".into()));
                }
                parse::check_header(line).map_err(fail)?;
                continue;
            };
            let Some(parsed) = parse::parse(format, line).map_err(fail)? else { continue };
            name.clear();
            name.extend([parsed.file[0], "/", parsed.file[1]]);
            if format == Format::Msr {
                name.make_ascii_lowercase();
            }
            let file = numbers.get(&name).copied().unwrap_or_else(|| {
                let medium = name.strip_prefix("tierfs-").and_then(|rest| rest.split('-').next()?.parse().ok());
                files.push(FileInfo { medium, end: 0 });
                *numbers.entry(name.clone()).or_insert(files.len() as u32 - 1)
            });
            let pages = pages_of(parsed.offset, parsed.len);
            files[file as usize].end = files[file as usize].end.max(pages.end);
            pages.clone().for_each(|page| *used.entry((file, page / 64)).or_default() |= 1 << (page % 64));
            let rest = u64::from(file) << 32 | (pages.end - pages.start) << 1 | u64::from(parsed.write);
            spool.write_all(&(u128::from(pages.start) << 64 | u128::from(rest)).to_ne_bytes()).map_err(scratch)?;
            requests += 1;
        }
        if requests == 0 {
            return Err("there is no read or write in this trace".into());
        }
        let spool = spool.into_inner().map_err(|error| scratch(error.into_error()))?;
        Ok(Self { spool, files, requests, footprint: used.values().map(|bits| u64::from(bits.count_ones())).sum() })
    }

    /// Calls `each` with the requests in order, a batch at a time.
    pub fn stream(&self, mut each: impl FnMut(&[Request])) -> io::Result<()> {
        const BATCH: u64 = 4096;
        let unpack = |record: &[u8; RECORD]| {
            let record = u128::from_ne_bytes(*record);
            let (start, count) = ((record >> 64) as u64, u64::from(record as u32 >> 1));
            Request { file: (record >> 32) as u32, write: record & 1 == 1, pages: start..start + count }
        };
        for first in (0..self.requests).step_by(BATCH as usize) {
            let mut bytes = vec![0; BATCH.min(self.requests - first) as usize * RECORD];
            self.spool.read_exact_at(&mut bytes, first * RECORD as u64)?;
            each(&bytes.as_chunks().0.iter().map(unpack).collect::<Vec<_>>());
        }
        Ok(())
    }
}

//! A trace, parsed once into a compact scratch file, which each run then reads from start to end.

use std::collections::HashMap;
use std::fs::File;
use std::io::{self, BufRead, BufReader, BufWriter, Read, Write};
use std::ops::Range;
use std::os::unix::fs::FileExt;

use encoding_rs_io::DecodeReaderBytesBuilder;
use rustc_hash::FxHashMap;

use super::parse::{self, Format};
use crate::base::ranges::pages_of;
use crate::base::text::cause;
use crate::config::Medium;

/// A longer line shows that the input is not a trace. The limit keeps such input from filling memory.
const MAX_LINE_BYTES: u64 = 8192;
/// The size of one request in the scratch file.
const RECORD_BYTES: usize = 16;
/// A trace may start with a title and a row of column names.
const MAX_HEADER_LINES: u32 = 2;

/// One read or write.
#[derive(Clone, Debug, PartialEq)]
pub struct Request {
    /// An index into `Trace::files`.
    pub file: u32,
    /// False for a read.
    pub write: bool,
    /// The pages of the file that the request touches.
    pub pages: Range<u64>,
}

impl Request {
    /// A record holds, from its high bits down: the first page in 64 bits, the file in 32, the number of pages in 31,
    /// and whether the request is a write.
    fn pack(&self) -> [u8; RECORD_BYTES] {
        let count = self.pages.end - self.pages.start;
        let low_half = u64::from(self.file) << 32 | count << 1 | u64::from(self.write);
        (u128::from(self.pages.start) << 64 | u128::from(low_half)).to_ne_bytes()
    }

    fn unpack(record: &[u8; RECORD_BYTES]) -> Self {
        let record = u128::from_ne_bytes(*record);
        let start = (record >> 64) as u64;
        let count = u64::from(record as u32 >> 1);
        Self { file: (record >> 32) as u32, write: record & 1 == 1, pages: start..start + count }
    }
}

/// What a trace shows of one file or disk.
pub struct FileInfo {
    /// The medium that the file was on. Known only if `tierfs record` made the trace.
    pub medium: Option<Medium>,
    /// The page after the last that the trace uses. Prefetch stops there, as at the end of a file.
    pub end: u64,
}

/// A parsed trace, which several runs can read at once.
pub struct Trace {
    /// An unnamed scratch file of packed requests, so that a long trace need not fit in memory.
    spool: File,
    /// In order of first appearance.
    pub files: Vec<FileInfo>,
    /// The number of reads and writes.
    pub requests: u64,
    /// The number of distinct pages that the trace uses.
    pub footprint: u64,
}

/// The medium in a file name of the form `tierfs-MEDIUM-…`, which `tierfs record` gives each file.
fn recorded_medium(name: &str) -> Option<Medium> {
    name.strip_prefix("tierfs-")?.split('-').next()?.parse().ok()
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

/// Replaces `line` with the next line, which may end in LF, CRLF or CR. Returns false at the end of the input.
fn read_line(input: &mut impl BufRead, line: &mut Vec<u8>) -> io::Result<bool> {
    line.clear();
    while line.len() as u64 <= MAX_LINE_BYTES {
        let buffer = input.fill_buf()?;
        let end = buffer.iter().position(|byte| matches!(byte, b'\n' | b'\r'));
        let taken = end.unwrap_or(buffer.len());
        let ending = end.map(|end| buffer[end]);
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
    /// Parses a trace in any supported format, plain or gzipped. An error in a line gives the number of that line.
    pub fn read(input: impl Read) -> Result<Self, String> {
        let scratch = |error: io::Error| format!("cannot use a scratch file; see TMPDIR: {}", cause(error));
        let mut spool = BufWriter::new(tempfile::tempfile().map_err(scratch)?);
        let mut input = decode(input).map_err(cause)?;
        let mut format: Option<Format> = None;
        let mut headers = 0;
        let mut requests = 0;
        let mut files = Vec::new();
        // Files are numbered in order of first appearance. The map is only looked up, so its own order has no effect.
        let mut file_numbers = HashMap::<String, u32>::new();
        // Both buffers are reused from line to line.
        let mut bytes = Vec::new();
        let mut name = String::new();
        // For each file and aligned run of 64 pages, a bit for each page that the trace uses.
        let mut used: FxHashMap<(u32, u64), u64> = FxHashMap::default();
        for line_number in 1u64.. {
            let fail = |problem: String| format!("line {line_number}: {problem}");
            if !read_line(&mut input, &mut bytes).map_err(|error| fail(cause(error)))? {
                break;
            }
            let line = String::from_utf8_lossy(&bytes);
            // Traces that were joined or saved on Windows can have a byte-order mark or a Ctrl-Z on any line.
            let line = line.trim_matches(|c: char| c.is_whitespace() || c == '\u{feff}' || c == '\x1a');
            if parse::is_blank(line) {
                continue;
            }
            format = format.or_else(|| parse::recognise(line));
            let Some(format) = format else {
                headers += 1;
                if headers > MAX_HEADER_LINES || line.contains('\0') {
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
            let file = match file_numbers.get(&name) {
                Some(&file) => file,
                None => {
                    let file = files.len() as u32;
                    files.push(FileInfo { medium: recorded_medium(&name), end: 0 });
                    file_numbers.insert(name.clone(), file);
                    file
                }
            };
            let pages = pages_of(parsed.offset, parsed.len);
            files[file as usize].end = files[file as usize].end.max(pages.end);
            for page in pages.clone() {
                *used.entry((file, page / 64)).or_default() |= 1 << (page % 64);
            }
            spool.write_all(&Request { file, write: parsed.write, pages }.pack()).map_err(scratch)?;
            requests += 1;
        }
        if requests == 0 {
            return Err("there is no read or write in this trace".into());
        }
        let spool = spool.into_inner().map_err(|error| scratch(error.into_error()))?;
        let footprint = used.values().map(|bits| u64::from(bits.count_ones())).sum();
        Ok(Self { spool, files, requests, footprint })
    }

    /// Calls `each` with the requests in order, a batch at a time.
    pub fn stream(&self, mut each: impl FnMut(&[Request])) -> io::Result<()> {
        const BATCH: u64 = 4096;
        for first in (0..self.requests).step_by(BATCH as usize) {
            let mut bytes = vec![0; BATCH.min(self.requests - first) as usize * RECORD_BYTES];
            self.spool.read_exact_at(&mut bytes, first * RECORD_BYTES as u64)?;
            each(&bytes.as_chunks().0.iter().map(Request::unpack).collect::<Vec<_>>());
        }
        Ok(())
    }
}

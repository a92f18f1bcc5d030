//! Names, sizes and errors as people read them.

use std::ffi::OsStr;
use std::fmt::Write;
use std::os::unix::ffi::OsStrExt;

/// A file name or path, made safe to print on a terminal. Backslashes, control characters, direction overrides and
/// bytes that are not UTF-8 become escapes.
pub fn shown(name: impl AsRef<OsStr>) -> String {
    let mut text = String::new();
    for chunk in name.as_ref().as_bytes().utf8_chunks() {
        for c in chunk.valid().chars() {
            if c == '\\' || is_unsafe(c) {
                text.extend(c.escape_default());
            } else {
                text.push(c);
            }
        }
        for byte in chunk.invalid() {
            let _ = write!(text, "\\x{byte:02x}");
        }
    }
    text
}

/// A whole message, made safe to print on a terminal. Unlike `shown`, this keeps line breaks and backslashes, so a name
/// in the message that has been through `shown` is not escaped twice.
pub fn defused(message: &str) -> String {
    let mut text = String::new();
    for c in message.chars() {
        if c != '\n' && is_unsafe(c) {
            text.extend(c.escape_default());
        } else {
            text.push(c);
        }
    }
    text
}

/// Whether `c` could control a terminal, or reverse the direction of the text around it.
fn is_unsafe(c: char) -> bool {
    c.is_control() || matches!(c, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// A size in the largest binary unit that it reaches, such as `1.5 KiB` or `64 MiB`.
pub fn bytes(count: u64) -> String {
    const UNITS: [&str; 7] = ["B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"];
    let power = count.max(1).ilog2() / 10;
    let value = format!("{:.1}", count as f64 / (1u64 << (10 * power)) as f64);
    format!("{} {}", value.trim_end_matches(".0"), UNITS[power as usize])
}

/// An error's text without the "(os error 2)" that std appends.
pub fn cause(error: impl Into<std::io::Error>) -> String {
    let text = error.into().to_string();
    text.split(" (os error").next().unwrap_or_default().trim().to_owned()
}

/// Lines up rows of cells in columns. The first `left` columns are aligned left, and the others right.
pub fn table(rows: &[Vec<String>], left: usize) -> String {
    let width = |column: usize| rows.iter().filter_map(|row| row.get(column)).map(|cell| cell.chars().count()).max();
    let mut text = String::new();
    for row in rows {
        let cells = row.iter().enumerate().map(|(column, cell)| {
            let width = width(column).unwrap_or(0);
            if column < left { format!("{cell:<width$}") } else { format!("{cell:>width$}") }
        });
        text += cells.collect::<Vec<_>>().join("  ").trim_end();
        text.push('\n');
    }
    text
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_cannot_drive_a_terminal() {
        assert_eq!(shown(OsStr::from_bytes(b"a\x1b[2J\n\xff\\")), r"a\u{1b}[2J\n\xff\\");
        assert_eq!(shown("caf\u{e9} \u{9b}\u{202e}"), "caf\u{e9} \\u{9b}\\u{202e}");
        assert_eq!(defused("a\x1b\nb\\n"), "a\\u{1b}\nb\\n");
    }

    #[test]
    fn sizes_use_the_largest_whole_unit() {
        assert_eq!([0, 1023, 1536, 64 << 20, u64::MAX].map(bytes), ["0 B", "1023 B", "1.5 KiB", "64 MiB", "16 EiB"]);
    }
}

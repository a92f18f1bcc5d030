//! Names, sizes and errors as people read them.

use std::ffi::{OsStr, OsString};
use std::fmt::Write;
use std::os::unix::ffi::{OsStrExt, OsStringExt};

use console::{Alignment, measure_text_width, pad_str};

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

/// The name of which `shown` gave `text`.
pub fn unshown(text: &str) -> OsString {
    let (mut name, mut rest) = (Vec::new(), text);
    while let Some((plain, escape)) = rest.split_once('\\') {
        name.extend(plain.as_bytes());
        let code = escape.strip_prefix("u{").and_then(|tail| tail.split_once('}'));
        let letter =
            code.and_then(|(digits, tail)| Some((char::from_u32(u32::from_str_radix(digits, 16).ok()?)?, tail)));
        let byte =
            escape.strip_prefix('x').and_then(|tail| Some((u8::from_str_radix(tail.get(..2)?, 16).ok()?, &tail[2..])));
        let simple = [("n", b'\n'), ("r", b'\r'), ("t", b'\t'), ("\\", b'\\')];
        let byte = byte.or_else(|| simple.iter().find_map(|(start, byte)| Some((*byte, escape.strip_prefix(start)?))));
        name.extend(
            letter.iter().flat_map(|(letter, _)| letter.to_string().into_bytes()).chain(byte.map(|(byte, _)| byte)),
        );
        rest = letter.map(|(_, tail)| tail).or(byte.map(|(_, tail)| tail)).unwrap_or(escape);
    }
    OsString::from_vec([&name, rest.as_bytes()].concat())
}

/// A name as text for a stored format. `%`, control characters and bytes that are not UTF-8 become `%` and two
/// hexadecimal digits.
pub fn to_stored(name: impl AsRef<OsStr>) -> String {
    let (mut text, escaped) = (String::new(), |byte: u8| format!("%{byte:02X}"));
    for chunk in name.as_ref().as_bytes().utf8_chunks() {
        for letter in chunk.valid().chars() {
            if letter == '%' || letter.is_ascii_control() { text += &escaped(letter as u8) } else { text.push(letter) }
        }
        text.extend(chunk.invalid().iter().copied().map(escaped));
    }
    text
}

pub fn from_stored(text: &str) -> OsString {
    let mut parts = text.split('%');
    let mut name = parts.next().unwrap_or_default().as_bytes().to_vec();
    for part in parts {
        name.extend(part.get(..2).and_then(|digits| u8::from_str_radix(digits, 16).ok()));
        name.extend(part.get(2..).unwrap_or_default().as_bytes());
    }
    OsString::from_vec(name)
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
    let width =
        |column: usize| rows.iter().filter_map(|row| row.get(column)).map(|cell| measure_text_width(cell)).max();
    let mut text = String::new();
    for row in rows {
        let cells = row.iter().enumerate().map(|(column, cell)| {
            let side = if column < left { Alignment::Left } else { Alignment::Right };
            pad_str(cell, width(column).unwrap_or(0), side, None)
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
    fn any_name_comes_back_from_its_shown_and_its_stored_form() {
        let name = OsStr::from_bytes(b"a%41\\n\\x41\n\x1b\xff \xc3\xa9\xe2\x80\xae");
        assert_eq!([unshown(&shown(name)), from_stored(&to_stored(name))], [name; 2]);
    }

    #[test]
    fn tables_line_up_with_accents_and_wide_letters() {
        let rows = ["写真", "e\u{301}te\u{301}", "abcde"].map(|name| vec![name.to_owned(), "1".to_owned()]);
        assert_eq!(table(&rows, 1), "写真   1\ne\u{301}te\u{301}    1\nabcde  1\n");
    }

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

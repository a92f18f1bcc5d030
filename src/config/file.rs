//! Reads config.toml. An error in a key names the line and the key.

use std::io::Read;
use std::path::{Path, PathBuf};

use toml::Spanned;
use toml::de::{DeString, DeTable, DeValue};
use toml_parser::lexer::TokenKind;

use super::error::ConfigError;
use super::keys::{self, Keys};
use super::place::{Glob, PlaceRule};
use super::settings::{Config, TierConfig};
use crate::base::text::{cause, shown};

/// A larger file was surely named by mistake. The limit also ends the reading of an endless file such as /dev/zero.
const MAX_FILE_BYTES: u64 = 1 << 20;
const NO_BREAK_SPACES: [char; 3] = ['\u{a0}', '\u{2007}', '\u{202f}'];

type Key<'a> = Spanned<DeString<'a>>;
type Value<'a> = Spanned<DeValue<'a>>;

/// The text of the config file at `path`, decoded as `decode` describes.
pub(super) fn read(path: &Path) -> Result<String, ConfigError> {
    let fail = |problem: String| ConfigError(format!("{}: {problem}", shown(path)));
    let mut bytes = Vec::new();
    std::fs::File::open(path)
        .and_then(|file| file.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes))
        .map_err(|error| fail(format!("cannot read the config: {}", cause(error))))?;
    if bytes.len() as u64 > MAX_FILE_BYTES {
        return Err(fail("this is over 1 MiB, too large to be a config".into()));
    }
    decode(&bytes).map_err(fail)
}

impl Config {
    /// Reads and validates a config file. Relative paths in the file start at the file's directory.
    pub fn from_file(path: &Path) -> Result<Self, ConfigError> {
        let fail = |problem: String| ConfigError(format!("{}: {problem}", shown(path)));
        let text = read(path)?;
        let source = std::path::absolute(path).map_err(|error| fail(cause(error)))?;
        let config = Self::from_toml(&text, source.parent().unwrap_or(Path::new("/"))).map_err(fail)?;
        Ok(Self { source: Some(source), ..config })
    }

    /// Parses and validates the text of a config. Relative paths start at `base`.
    pub(super) fn from_toml(text: &str, base: &Path) -> Result<Self, String> {
        let text = &*with_plain_spaces(text);
        let reader = Reader { text, base };
        let document = DeTable::parse(text).map_err(|error| {
            let at = error.span().map_or(0, |span| span.start);
            let line = text.lines().nth(reader.line(at) - 1).unwrap_or_default().trim();
            format!("line {}: {}, in: {line}", reader.line(at), error.message())
        })?;
        let (mut config, mut rules) = (Self::new(PathBuf::new()), Vec::new());
        for (key, value) in document.get_ref() {
            match (key.get_ref().as_ref(), value.get_ref()) {
                ("cache", DeValue::Table(table)) => reader.read_table(&mut config.cache, &[keys::CACHE], table)?,
                ("tier", DeValue::Array(tables)) => {
                    for table in tables.iter() {
                        let DeValue::Table(table) = table.get_ref() else { return Err(reader.unknown_key(key)) };
                        let mut tier = TierConfig::new(PathBuf::new());
                        reader.read_table(&mut tier, &[keys::TIER_IDENTITY, keys::TIER], table)?;
                        config.tiers.push(tier);
                    }
                }
                ("place", DeValue::Array(tables)) => rules.extend(tables.iter().map(|table| (key, table))),
                ("ssd_cache", DeValue::Table(table)) => {
                    reader.read_table(config.ssd_cache.get_or_insert_default(), &[keys::SSD_CACHE], table)?
                }
                _ => reader.set(&mut config, &[keys::POOL], key, value)?,
            }
        }
        // A rule may name a tier that comes later in the file, or that is named after its directory.
        let mut config = config.validate()?;
        config.place =
            rules.iter().map(|(key, table)| reader.read_rule(key, table, &config.tiers)).collect::<Result<_, _>>()?;
        Ok(config)
    }
}

/// Turns each no-break space outside strings and comments into a space. Text that is pasted from a web page has them.
fn with_plain_spaces(text: &str) -> String {
    let (mut plain, mut rest) = (String::with_capacity(text.len()), text);
    let next_space = |text: &str| {
        let mut words = toml_parser::Source::new(text).lex().filter(|token| token.kind() == TokenKind::Atom);
        words.find_map(|word| {
            Some(word.span().start() + text[word.span().start()..word.span().end()].find(NO_BREAK_SPACES)?)
        })
    };
    // The lexer takes a quote after such a space for part of a word, so it starts again after each space.
    while let Some(at) = next_space(rest) {
        plain.extend([&rest[..at], " "]);
        rest = rest[at..].trim_start_matches(NO_BREAK_SPACES);
    }
    plain + rest
}

/// Applies TOML keys to settings, and words the errors.
struct Reader<'a> {
    /// The whole document, in which errors find their line numbers.
    text: &'a str,
    /// The directory at which relative paths start.
    base: &'a Path,
}

impl Reader<'_> {
    /// Applies each key of `table` to `target`. A key that is in none of the `known` lists is an error.
    fn read_table<T>(&self, target: &mut T, known: &[Keys<T>], table: &DeTable<'_>) -> Result<(), String> {
        table.iter().try_for_each(|(key, value)| self.set(target, known, key, value))
    }

    /// Reads one `table` of the array `[[place]]`, whose name is `array`.
    fn read_rule(&self, array: &Key<'_>, table: &Value<'_>, tiers: &[TierConfig]) -> Result<PlaceRule, String> {
        let DeValue::Table(keys) = table.get_ref() else { return Err(self.unknown_key(array)) };
        let (line, mut globs, mut own_tiers) = (self.line(table.span().start), Vec::new(), Vec::new());
        for (key, value) in keys {
            let name = key.get_ref().as_ref();
            if !["match", "tier"].contains(&name) {
                return Err(self.error_at(key, "not a key here; a [[place]] has only `match` and `tier`"));
            }
            let items =
                if let DeValue::Array(items) = value.get_ref() { &items[..] } else { std::slice::from_ref(value) };
            for item in items {
                let fail = |problem: String| format!("line {}: `{name}`: {problem}", self.line(item.span().start));
                let text =
                    item.get_ref().as_str().ok_or_else(|| fail("it takes a string, or a list of strings".into()))?;
                if name == "match" {
                    globs.extend(Glob::parse(text).map_err(fail)?);
                } else if tiers.iter().any(|tier| tier.name == text) {
                    own_tiers.push(text.into());
                } else {
                    let names: Vec<&str> = tiers.iter().map(|tier| &*tier.name).collect();
                    return Err(fail(format!("no tier is named \"{}\"; there are: {}", shown(text), names.join(", "))));
                }
            }
        }
        if globs.is_empty() || own_tiers.is_empty() {
            return Err(format!("line {line}: a [[place]] needs both a `match` and a `tier`"));
        }
        Ok(PlaceRule::new(line, globs, own_tiers))
    }

    /// Applies one key to `target`.
    fn set<T>(&self, target: &mut T, known: &[Keys<T>], key: &Key<'_>, value: &Value<'_>) -> Result<(), String> {
        let setter =
            known.iter().find_map(|keys| keys::find(keys, key.get_ref())).ok_or_else(|| self.unknown_key(key))?;
        let text = match value.get_ref() {
            DeValue::String(text) => text.to_string(),
            DeValue::Array(_) | DeValue::Table(_) => return Err(self.error_at(key, "it takes a single value")),
            // Setters take text, so a number or a boolean is passed as it was written, less its digit separators.
            _ => self.text[value.span()].replace('_', ""),
        };
        setter(target, &text, self.base).map_err(|problem| self.error_at(key, &problem))
    }

    fn unknown_key(&self, key: &Key<'_>) -> String {
        self.error_at(key, &format!("not a key here; {}", keys::suggestion(key.get_ref())))
    }

    fn error_at(&self, key: &Key<'_>, problem: &str) -> String {
        format!("line {}: `{}`: {problem}", self.line(key.span().start), key.get_ref())
    }

    fn line(&self, offset: usize) -> usize {
        line_at(self.text.as_bytes(), offset)
    }
}

/// The number, from 1, of the line that contains the byte at `offset`.
fn line_at(text: &[u8], offset: usize) -> usize {
    1 + text.iter().take(offset).filter(|&&byte| byte == b'\n').count()
}

/// Decodes UTF-8, or UTF-16 that starts with a byte-order mark, and turns every line ending into `\n`. So a file that
/// was saved on Windows reads the same.
pub(super) fn decode(bytes: &[u8]) -> Result<String, String> {
    let utf16 = |bytes: &[u8], unit: fn([u8; 2]) -> u16| {
        let (pairs, rest) = bytes.as_chunks();
        let text = char::decode_utf16(pairs.iter().copied().map(unit)).collect::<Result<String, _>>();
        text.ok().filter(|_| rest.is_empty()).ok_or("this is damaged UTF-16; save the file as UTF-8".to_owned())
    };
    let text = match bytes {
        [0xff, 0xfe, rest @ ..] => utf16(rest, u16::from_le_bytes)?,
        [0xfe, 0xff, rest @ ..] => utf16(rest, u16::from_be_bytes)?,
        _ => str::from_utf8(bytes).map(str::to_owned).map_err(|error| {
            format!("line {}: this is not UTF-8; save the file as UTF-8", line_at(bytes, error.valid_up_to()))
        })?,
    };
    // UTF-16 with no byte-order mark can pass for UTF-8 that is full of NULs.
    if text.contains('\0') {
        return Err("this is not UTF-8 text; save the file as UTF-8".into());
    }
    Ok(text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n"))
}

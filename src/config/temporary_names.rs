//! The names under which programs write a file until it is complete.

/// Those of browsers, torrent clients, file transfer programs and rclone, in lower case.
const SUFFIXES: [&str; 10] =
    ["part", "partial", "crdownload", "download", "opdownload", "filepart", "tmp", "!qb", "!ut", "incomplete"];
/// rsync writes `.NAME.XXXXXX`, and rclone `NAME.xxxxxxxx.partial`.
const RSYNC_TAG_LEN: usize = 6;
const RCLONE_TAG_LEN: usize = 8;

pub struct FinalName<'a> {
    pub name: &'a str,
    /// False if the temporary name might be what a rule is meant for: one with a known suffix, or a hidden file such as
    /// `.config.backup`.
    pub is_certain: bool,
}

/// `None` unless `name` looks temporary.
pub fn final_name(name: &str) -> Option<FinalName<'_>> {
    let (stem, suffix) = name.rsplit_once('.').filter(|(stem, _)| !stem.is_empty())?;
    let is_tag = |text: &str, len: usize| text.len() == len && text.bytes().all(|byte| byte.is_ascii_alphanumeric());
    if SUFFIXES.iter().any(|known| suffix.eq_ignore_ascii_case(known)) {
        let untagged = stem.rsplit_once('.').filter(|(_, tag)| suffix == "partial" && is_tag(tag, RCLONE_TAG_LEN));
        return Some(FinalName { name: untagged.map_or(stem, |(name, _)| name), is_certain: false });
    }
    let name = stem.strip_prefix('.').filter(|name| !name.is_empty() && is_tag(suffix, RSYNC_TAG_LEN))?;
    Some(FinalName { name, is_certain: !suffix.bytes().all(|byte| byte.is_ascii_lowercase()) })
}

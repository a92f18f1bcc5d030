//! `[[place]]` rules: which tiers get a new file, by its path in the pool.

use std::path::Path;

use glob::{MatchOptions, Pattern};

use super::temporary_names::final_name;

/// Patterns and paths are both put into lower case, which `glob` would do only for ASCII.
const OPTIONS: MatchOptions =
    MatchOptions { case_sensitive: true, require_literal_separator: true, require_literal_leading_dot: false };
const MAX_ALTERNATIVES: usize = 1024;

#[derive(Clone, Debug, PartialEq)]
pub struct PlaceRule {
    /// Where the rule starts in the config file.
    pub line: usize,
    pub globs: Vec<Glob>,
    /// The names of the tiers.
    pub tiers: Vec<String>,
    /// What all of `globs` need. Most paths fail on this, with no look at the globs.
    needs: Pairs,
}

impl PlaceRule {
    pub fn new(line: usize, globs: Vec<Glob>, tiers: Vec<String>) -> Self {
        Self { line, needs: globs.iter().fold(Pairs::MAX, |all, glob| all & glob.needs), globs, tiers }
    }
}

/// A Bloom filter of the pairs of neighbouring bytes in a text.
type Pairs = u128;

fn pairs_in(text: &str) -> Pairs {
    let bit = |pair: &[u8]| u32::from(u16::from_le_bytes([pair[0], pair[1]])).wrapping_mul(0x9E37_79B9) >> 25;
    text.as_bytes().windows(2).fold(0, |pairs, pair| pairs | 1 << bit(pair))
}

/// One pattern of a rule's `match`, with no braces.
#[derive(Clone, Debug, PartialEq)]
pub struct Glob {
    /// As it was written.
    pub text: String,
    pattern: Pattern,
    /// Whether the pattern is for the whole path, and not for the last name alone.
    is_anchored: bool,
    /// The pairs that every match has. Comparing those first keeps a hundred rules cheap.
    needs: Pairs,
}

/// A path in the pool, ready to be matched.
struct Subject {
    path: String,
    name_start: usize,
    pairs: Pairs,
}

impl Subject {
    fn new(path: &str) -> Self {
        let path = path.to_lowercase();
        Self { name_start: path.rfind('/').map_or(0, |slash| slash + 1), pairs: pairs_in(&path), path }
    }
}

/// `a.{b,c}` stands for `a.b` and `a.c`.
fn expand_braces(text: &str) -> Result<Vec<String>, String> {
    // A brace in square brackets is a plain character.
    let is_bare = |at: &usize| text[..*at].rfind('[').is_none_or(|open| text[open..*at].contains(']'));
    let Some(open) = text.match_indices('{').map(|(at, _)| at).find(is_bare) else { return Ok(vec![text.into()]) };
    let (choices, rest) = text[open + 1..].split_once('}').ok_or("a `{` is not closed; write [{] to match a brace")?;
    if choices.contains('{') {
        return Err("braces cannot be nested".into());
    }
    let ends = expand_braces(rest)?;
    if ends.len() * choices.split(',').count() > MAX_ALTERNATIVES {
        return Err(format!("its braces stand for over {MAX_ALTERNATIVES} patterns"));
    }
    Ok(choices
        .split(',')
        .flat_map(|choice| ends.iter().map(move |end| format!("{}{}{end}", &text[..open], choice.trim())))
        .collect())
}

impl Glob {
    /// The globs that `text` stands for.
    pub fn parse(text: &str) -> Result<Vec<Self>, String> {
        let parse_one = |plain: String| {
            // A trailing slash stands for all that is in the directory.
            let whole = if plain.ends_with('/') { plain + "**" } else { plain };
            let (is_anchored, lower) = (whole.contains('/'), whole.strip_prefix('/').unwrap_or(&whole).to_lowercase());
            let pattern = Pattern::new(&lower).map_err(|error| error.msg.to_owned())?;
            // What is between brackets need not be there, and nor need the slashes around `**`.
            let (start, rest) = lower.split_once('[').unwrap_or((&lower, ""));
            let runs = [start, rest.rsplit_once(']').map_or("", |(_, end)| end)].map(|part| part.split(['*', '?']));
            let needs = runs.into_iter().flatten().fold(0, |needs, run| needs | pairs_in(run.trim_matches('/')));
            Ok(Self { text: text.into(), pattern, is_anchored, needs })
        };
        let globs = expand_braces(text).and_then(|all| all.into_iter().map(parse_one).collect());
        if text.is_empty() {
            Err("a pattern is empty".into())
        } else {
            globs.map_err(|problem| format!("\"{text}\" is not a glob: {problem}"))
        }
    }

    fn matches(&self, Subject { path, name_start, pairs }: &Subject) -> bool {
        self.needs & !pairs == 0
            && self.pattern.matches_with(&path[if self.is_anchored { 0 } else { *name_start }..], OPTIONS)
    }

    /// Why no path in a pool at `mountpoint` is likely ever to match, if that is so.
    pub fn flaw(&self, mountpoint: &Path) -> Option<&'static str> {
        let names = || self.pattern.as_str().split('/');
        if self.text.starts_with("~/")
            || (mountpoint.parent().is_some() && Path::new(&self.text).starts_with(mountpoint))
        {
            Some("a pattern starts at the top of the pool, so leave the mountpoint out")
        } else if names().any(|name| ["", ".", ".."].contains(&name)) {
            Some("no path in the pool has `.`, `..` or two slashes in a row")
        } else if self.text.contains('\\') {
            Some("a backslash matches only a backslash; write / between directories")
        } else if ["|", ",*", ", *"].iter().any(|separator| self.pattern.as_str().contains(separator)) {
            Some("it is one pattern; write several as [\"*.a\", \"*.b\"]")
        } else if self.text.starts_with('!') {
            Some("`!` does not negate; put a rule for the exceptions first")
        } else {
            None
        }
    }

    /// Whether this matches every path that `other` matches. In doubt, the answer is no.
    pub fn covers(&self, other: &Self) -> bool {
        // No pattern has these control characters, so only a wildcard of this glob can match them.
        let (text, deep) = (other.pattern.as_str(), if other.is_anchored { "" } else { "\u{1}/\u{1}/" });
        let longest = format!("{deep}{}", text.replace("**", "\u{1}/\u{1}").replace('*', &"\u{1}".repeat(256)));
        let shortest = text.replace("**/", "").replace('*', "");
        let examples = [longest, shortest].map(|path| Subject::new(&path.replace('?', "\u{2}")));
        self.pattern == other.pattern && self.is_anchored == other.is_anchored
            || (!text.contains('[')
                && !self.pattern.as_str().contains('[')
                && examples.iter().all(|path| self.matches(path)))
    }
}

/// The rules that match the new file at `path`, in order, each with the glob that matches. A download is matched by its final name.
pub fn matching_rules<'a>(rules: &'a [PlaceRule], path: &Path) -> Vec<(&'a PlaceRule, &'a Glob)> {
    let matching = |path: &str| {
        let subject = Subject::new(path);
        let with_glob = |rule: &'a PlaceRule| Some((rule, rule.globs.iter().find(|glob| glob.matches(&subject))?));
        rules.iter().filter(|rule| rule.needs & !subject.pairs == 0).filter_map(with_glob).collect::<Vec<_>>()
    };
    if rules.is_empty() {
        return Vec::new();
    }
    let path = path.to_string_lossy();
    let (dir, name) = path.split_at(path.rfind('/').map_or(0, |slash| slash + 1));
    let Some(last) = final_name(name) else { return matching(&path) };
    match matching(&format!("{dir}{}", last.name)) {
        found if found.is_empty() && !last.is_certain => matching(&path),
        found => found,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn glob(text: &str) -> Glob {
        Glob::parse(text).unwrap().remove(0)
    }

    fn is_match(pattern: &str, path: &str) -> bool {
        let rules = [PlaceRule::new(1, Glob::parse(pattern).unwrap(), Vec::new())];
        !matching_rules(&rules, path.as_ref()).is_empty()
    }

    #[test]
    fn patterns_match_as_documented() {
        for (pattern, path, expected) in [
            ("*.mkv", "a/b/FILM.MKV", true),
            ("*.mkv", ".hidden.mkv", true),
            ("*.mkv", "a.mkv/notes", false),
            ("Vidéos/**", "VIDÉOS/a/b", true),
            ("Videos/**", "old/Videos/a", false),
            ("Videos/", "videos/a", true),
            ("/Videos/*", "Videos/a/b", false),
            ("/a.txt", "d/a.txt", false),
            ("**/raw/*.cr2", "raw/a.cr2", true),
            ("**/raw/*.cr2", "2024/raw/a.cr2", true),
            ("a/**/b", "a/b", true),
            ("?.txt", "é.txt", true),
            ("IMG_[0-9]*.{jpg,png}", "img_1.PNG", true),
            ("[{]*", "{a}", true),
            ("ab[]xy]cd[ef]gh", "ab]cdegh", true),
            ("*.{mkv, mp4}", "a.mp4", true),
            ("Films [[]4K]/", "Films [4K]/a", true),
            ("*.mkv", "film.mkv.part", true),
            ("*.mkv", "d/.film.mkv.Xa3b9Q", true),
            ("Videos/*.mkv", "Videos/film.mkv.crdownload", true),
            ("*.part", "film.mkv.part", true),
            (".*", ".notes.txt.Xa3b9Q", false),
            (".*", ".config.backup", true),
        ] {
            assert_eq!(is_match(pattern, path), expected, "{pattern} and {path}");
        }
    }

    #[test]
    fn only_a_mistaken_pattern_has_a_flaw() {
        let has_flaw = |text: &str| glob(text).flaw(Path::new("/mnt/pool")).is_some();
        assert!(["!*.mkv", "*.mkv, *.mp4", "a\\b", "./a", "/mnt/pool/a/*"].into_iter().all(has_flaw));
        assert!(!["*.{mkv, mp4}", "Me, Myself/**", "/a/*"].into_iter().any(has_flaw));
    }

    #[test]
    fn a_glob_covers_only_what_it_always_matches() {
        for (earlier, later, expected) in [
            ("*.mkv", "*.MKV", true),
            ("*", "Videos/*.mkv", true),
            ("*.mkv", "Videos/**/big*.mkv", true),
            ("Videos/**", "Videos/a/*", true),
            ("Videos/**", "*.mkv", false),
            ("?.mkv", "*.mkv", false),
            ("*.mkv", "Videos/**", false),
            ("Videos/*", "Videos/**", false),
        ] {
            assert_eq!(glob(earlier).covers(&glob(later)), expected, "{earlier} and {later}");
        }
    }
}

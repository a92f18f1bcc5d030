//! Tests that the source keeps the layout that docs/architecture.md describes.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

/// From the top down. A module imports only from later rows.
const LAYERS: &[&[&str]] = &[
    &["cli"],
    &["daemon"],
    &["fuse"],
    &["control", "replay"],
    &["kernel"],
    &["pool"],
    &["prefetch"],
    &["pinning"],
    &["files"],
    &["writeback"],
    &["ssd_cache", "names"],
    &["cache"],
    &["tier"],
    &["watch"],
    &["backend"],
    &["runtime"],
    &["config"],
    &["base"],
];

struct Source {
    /// Beneath `src/`.
    path: PathBuf,
    /// Without comments and tests.
    code: String,
}

impl Source {
    fn module(&self) -> &str {
        self.path.iter().next().unwrap().to_str().unwrap().trim_end_matches(".rs")
    }

    /// The word after each `prefix`, or each word of a list in braces there.
    fn words_after(&self, prefix: &str) -> Vec<&str> {
        fn first_word(text: &str) -> Option<&str> {
            text.trim_start().split(|letter: char| !letter.is_alphanumeric() && letter != '_').next()
        }
        let lists = self.code.split(prefix).skip(1).flat_map(|rest| match rest.strip_prefix('{') {
            Some(list) => list.split('}').next().unwrap().split(',').collect(),
            None => vec![rest],
        });
        lists.filter_map(first_word).filter(|word| !word.is_empty()).collect()
    }

    fn assert_lacks(&self, forbidden: &[&str]) {
        for text in forbidden {
            assert!(!self.code.contains(text), "{} has `{text}`", self.path.display());
        }
    }
}

fn layer(module: &str) -> Option<usize> {
    LAYERS.iter().position(|row| row.contains(&module))
}

fn sources() -> Vec<Source> {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    let paths = glob::glob(&format!("{}/**/*.rs", glob::Pattern::escape(root.to_str().unwrap()))).unwrap();
    let read = |path: PathBuf| {
        let text = std::fs::read_to_string(&path).unwrap();
        let lines = text.split("#[cfg(test)]\nmod tests {").next().unwrap().lines();
        let code = lines
            .filter(|line| !line.trim_start().starts_with("//") && !line.contains("$crate"))
            .collect::<Vec<_>>()
            .join("\n");
        Source { path: path.strip_prefix(&root).unwrap().to_owned(), code }
    };
    let is_test = |source: &Source| source.path.iter().any(|part| part == "tests" || part == "tests.rs");
    let mut all: Vec<Source> = paths.map(|path| read(path.unwrap())).collect();
    all.retain(|source| !["main", "sim", "layout"].contains(&source.module()) && !is_test(source));
    assert!(all.len() > 100);
    all
}

#[test]
fn imports_point_down() {
    for source in sources() {
        let own = layer(source.module()).unwrap_or_else(|| panic!("{} is in no layer", source.path.display()));
        for used in source.words_after("crate::").into_iter().filter(|used| *used != source.module()) {
            assert!(layer(used).is_some_and(|other| other > own), "{} imports crate::{used}", source.path.display());
        }
    }
}

/// The layers rule out a circle through two top-level modules. This looks inside each: a file is one point in the
/// graph, and so is a subdirectory as seen from outside it.
#[test]
fn no_files_import_each_other_in_a_circle() {
    let mut imports: BTreeMap<PathBuf, BTreeSet<PathBuf>> = BTreeMap::new();
    let all = sources();
    let exists = |module: &Path| all.iter().any(|source| source.path.with_extension("").starts_with(module));
    for source in all.iter().filter(|source| !source.path.ends_with("mod.rs")) {
        let (own, own_module) = (source.path.with_extension(""), format!("crate::{}::", source.module()));
        let top: PathBuf = own.iter().take(2).collect();
        let siblings = source.words_after("super::").into_iter().map(|name| (&own, name));
        let cousins = source.words_after(&own_module).into_iter().map(|name| (&top, name));
        for (importer, name) in siblings.chain(cousins) {
            let imported = importer.with_file_name(name);
            assert!(exists(&imported), "{} imports `{name}` through mod.rs", source.path.display());
            imports.entry(importer.clone()).or_default().insert(imported);
        }
    }
    while let Some(leaf) = imports.iter().find(|(_, used)| used.iter().all(|used| !imports.contains_key(used))) {
        imports.remove(&leaf.0.clone());
    }
    assert!(imports.is_empty(), "a circle is among {imports:#?}");
}

/// Code in a mod.rs could import its own children, which the test for circles would not see.
#[test]
fn a_mod_file_only_lists_and_exports() {
    for source in sources().iter().filter(|source| source.path.ends_with("mod.rs")) {
        source.assert_lacks(&["fn ", "struct ", "enum ", "const ", "impl ", "type "]);
    }
}

#[test]
fn the_simulated_layers_reach_the_machine_only_through_the_seams() {
    let simulated = layer("kernel").unwrap()..=layer("watch").unwrap();
    for source in sources().iter().filter(|source| simulated.contains(&layer(source.module()).unwrap())) {
        source.assert_lacks(&[
            "rustix::",
            "libc::",
            "std::fs",
            "std::thread",
            "std::time::Instant",
            "Duration, Instant",
            "SystemTime",
            "fastrand",
        ]);
        source.assert_lacks(&["parking_lot", "backend::linux"]);
        // Users choose the names in a directory, so those need a random hash. `Nodes::children` hides its order.
        if source.path != Path::new("pool/nodes.rs") {
            source.assert_lacks(&["collections::HashMap", "collections::HashSet"]);
        }
    }
}

/// Code in these layers may run in a thread with another policy, fewer cores or a user's ids, which a new one would inherit.
#[test]
fn the_layers_that_serve_requests_start_threads_only_through_the_runtime() {
    let serving = layer("kernel").unwrap()..=layer("backend").unwrap();
    for source in sources().iter().filter(|source| serving.contains(&layer(source.module()).unwrap())) {
        source.assert_lacks(&["thread::Builder", "thread::spawn", "thread::scope"]);
    }
}

#[test]
fn the_cache_and_the_write_back_state_machine_do_no_io_and_read_no_clock() {
    let is_pure = |source: &&Source| source.module() == "cache" || source.path == Path::new("writeback/state.rs");
    for source in sources().iter().filter(is_pure) {
        source.assert_lacks(&["::now()", "wall_clock", ".await", "crate::tier", "Descriptor"]);
    }
}

#[test]
fn the_namespace_makes_no_call_to_a_tier_and_knows_nothing_of_the_journal() {
    for source in sources().iter().filter(|source| source.module() == "pool") {
        source.assert_lacks(&[".call(", "Descriptor", "crate::writeback", ".write_back", "journal"]);
    }
}

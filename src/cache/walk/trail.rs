//! The files that a walk has opened so far: in which order, how far up and down the tree, and of which kinds.
//!
//! A file's *kind* is its name's extension. A photo browser passes over the sidecar files between its photos.

use std::ffi::{OsStr, OsString};
use std::path::{Path, PathBuf};

use super::listings::{Listings, Order, Sorting};
use super::traversal::{Course, Step, Traversal, common_ancestor};

/// How many directories, and files of other kinds, may lie between two opens that follow each other.
const MAX_GAP: usize = 24;
/// One step may pass over this many kinds that are new to the walk. More would make opens at random look like a walk.
const MAX_NEW_KINDS: usize = 3;
const MAX_KINDS: usize = 64;
/// A first step into another directory is looked for only from a listing this short, since it takes sorting the listing.
const MAX_FIRST_STEP_ITEMS: usize = 64;

pub struct Trail {
    pub tier: usize,
    /// The file that was opened last.
    pub last: PathBuf,
    /// How many opens have followed the one before.
    pub steps: usize,
    order: Order,
    /// The common ancestor of the files that were opened, and of the tree that their program was listing. Nothing
    /// outside it is fetched.
    top: PathBuf,
    /// The files were in more than one directory, or their program was listing a tree.
    enters_dirs: bool,
    opened_kinds: Vec<OsString>,
    skipped_kinds: Vec<OsString>,
}

/// How an open follows the one before it.
pub struct Stride {
    order: Order,
    skipped_kinds: Vec<OsString>,
}

fn kind_of(path: &Path) -> &OsStr {
    path.extension().unwrap_or_default()
}

pub fn dir_of(path: &Path) -> &Path {
    path.parent().unwrap_or(path)
}

fn add_kind(kinds: &mut Vec<OsString>, kind: &OsStr) {
    if kinds.len() < MAX_KINDS && !kinds.iter().any(|known| known == kind) {
        kinds.push(kind.to_owned());
    }
}

impl Trail {
    pub fn new(tier: usize, path: &Path) -> Self {
        Self {
            tier,
            last: path.to_owned(),
            steps: 0,
            order: Order { sorting: Sorting::AsListed, has_files_first: false },
            top: dir_of(path).to_owned(),
            enters_dirs: false,
            opened_kinds: vec![kind_of(path).to_owned()],
            skipped_kinds: Vec::new(),
        }
    }

    /// Lets the walk enter subdirectories, and go anywhere beneath `dir` too.
    pub fn widen_to(&mut self, dir: &Path) {
        (self.top, self.enters_dirs) = (common_ancestor(&self.top, dir).to_owned(), true);
    }

    pub fn course(&self) -> Course<'_> {
        Course { order: self.order, top: &self.top, enters_dirs: self.enters_dirs, tier: Some(self.tier) }
    }

    /// Whether the walk is expected to open a file like `path`.
    pub fn wants(&self, path: &Path) -> bool {
        !self.skipped_kinds.iter().any(|kind| kind == kind_of(path))
    }

    fn has_opened_kind_of(&self, path: &Path) -> bool {
        self.opened_kinds.iter().any(|kind| kind == kind_of(path))
    }

    /// `None` unless `path` is the next file in some order. The walk's own order is preferred.
    pub fn stride_to(&self, listings: &Listings, path: &Path) -> Option<Stride> {
        let changes_dir = dir_of(path) != dir_of(&self.last);
        if changes_dir && self.steps == 0 && listings.get(dir_of(&self.last))?.len() > MAX_FIRST_STEP_ITEMS {
            return None;
        }
        let course = Course {
            top: common_ancestor(&self.top, dir_of(path)),
            enters_dirs: self.enters_dirs || changes_dir,
            ..self.course()
        };
        let nestings = [self.order.has_files_first, !self.order.has_files_first];
        let sortings = Sorting::ALL.into_iter().filter(|sorting| *sorting != self.order.sorting);
        let sortings = [self.order.sorting].into_iter().chain(sortings);
        let mut orders =
            sortings.flat_map(|sorting| nestings.map(|has_files_first| Order { sorting, has_files_first }));
        orders.find_map(|order| self.stride_along(listings, Course { order, ..course }, path))
    }

    fn stride_along(&self, listings: &Listings, course: Course<'_>, path: &Path) -> Option<Stride> {
        let mut skipped_kinds = Vec::new();
        for step in Traversal::after(listings, course, &self.last).take(MAX_GAP) {
            match step {
                Step::File(next) if next == path => return Some(Stride { order: course.order, skipped_kinds }),
                Step::File(next) if kind_of(&next) == kind_of(path) || self.has_opened_kind_of(&next) => return None,
                Step::File(next) if self.wants(&next) => add_kind(&mut skipped_kinds, kind_of(&next)),
                _ => {}
            }
            if skipped_kinds.len() > MAX_NEW_KINDS {
                return None;
            }
        }
        None
    }

    /// Moves on to `path`. With no `stride`, the open was merely near the next one. Returns whether the walk's course has
    /// changed, so that other files than before may come next.
    pub fn advance(&mut self, path: &Path, stride: Option<Stride>) -> bool {
        let before = (self.order, self.enters_dirs, self.wants(path));
        if let Some(Stride { order, skipped_kinds }) = stride {
            self.order = order;
            skipped_kinds.iter().for_each(|kind| add_kind(&mut self.skipped_kinds, kind));
        }
        if dir_of(path) != dir_of(&self.last) {
            self.widen_to(dir_of(path));
        }
        self.skipped_kinds.retain(|kind| kind != kind_of(path));
        add_kind(&mut self.opened_kinds, kind_of(path));
        (self.last, self.steps) = (path.to_owned(), self.steps + 1);
        before != (self.order, self.enters_dirs, true)
    }

    /// Notes that the walk has passed over `path`. Returns false if it does open other files of that kind.
    pub fn skip_kind_of(&mut self, path: &Path) -> bool {
        let is_unwanted = !self.has_opened_kind_of(path);
        if is_unwanted {
            add_kind(&mut self.skipped_kinds, kind_of(path));
        }
        is_unwanted
    }
}

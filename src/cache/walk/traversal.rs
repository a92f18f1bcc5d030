//! Going on from a path through the listings that are known, depth first.

use std::path::{Path, PathBuf};

use super::listings::{Listing, Listings, Order};
use crate::base::paths::child;

pub enum Step {
    File(PathBuf),
    /// A directory whose entries come next.
    Dir(PathBuf),
    /// A directory whose entries are not known, and are left out.
    Unlisted(PathBuf),
}

/// Which paths a traversal yields, and in which order.
#[derive(Clone, Copy)]
pub struct Course<'a> {
    pub order: Order,
    /// The traversal stays beneath this directory.
    pub top: &'a Path,
    pub enters_dirs: bool,
    /// The tier whose files are yielded. With `None`, only directories are.
    pub tier: Option<usize>,
}

pub struct Traversal<'a> {
    listings: &'a Listings,
    course: Course<'a>,
    dir: PathBuf,
    place: Place<'a>,
}

enum Place<'a> {
    /// The listing of the current directory, and the position there of the next item.
    At(&'a Listing, usize),
    Unlisted,
    End,
}

/// The deepest directory that both paths are at or beneath.
pub fn common_ancestor<'a>(path: &'a Path, other: &Path) -> &'a Path {
    path.ancestors().find(|ancestor| other.starts_with(ancestor)).unwrap_or(Path::new(""))
}

impl<'a> Traversal<'a> {
    /// Starts with what follows the file `path`.
    pub fn after(listings: &'a Listings, course: Course<'a>, path: &Path) -> Self {
        let mut traversal = Self { listings, course, dir: path.to_owned(), place: Place::End };
        traversal.ascend();
        traversal
    }

    /// Starts with the first entry of `dir`.
    pub fn inside(listings: &'a Listings, course: Course<'a>, dir: &Path) -> Self {
        let place = listings.get(dir).map_or(Place::Unlisted, |listing| Place::At(listing, 0));
        Self { listings, course, dir: dir.to_owned(), place }
    }

    /// Leaves `dir` for the item after it in its parent.
    fn ascend(&mut self) {
        self.place = match self.dir.parent().zip(self.dir.file_name()).filter(|_| self.dir != self.course.top) {
            None => Place::End,
            Some((parent, name)) => match self.listings.get(parent) {
                None => Place::Unlisted,
                Some(listing) => {
                    let position = listing.position_of(self.course.order, name);
                    position.map_or(Place::End, |position| Place::At(listing, position + 1))
                }
            },
        };
        self.dir.pop();
    }
}

impl Iterator for Traversal<'_> {
    type Item = Step;

    fn next(&mut self) -> Option<Step> {
        let Course { order, enters_dirs, tier, .. } = self.course;
        loop {
            let (listing, position) = match std::mem::replace(&mut self.place, Place::End) {
                Place::End => return None,
                Place::Unlisted => return Some(Step::Unlisted(self.dir.clone())),
                Place::At(listing, position) if tier.is_none() && order.has_files_first => {
                    (listing, position.max(listing.file_count))
                }
                Place::At(listing, position) => (listing, position),
            };
            let Some(item) = listing.item_at(order, position) else {
                self.ascend();
                continue;
            };
            self.place = Place::At(listing, position + 1);
            if item.tier.is_some() && item.tier == tier {
                return Some(Step::File(child(&self.dir, &item.name)));
            }
            if item.tier.is_none() && enters_dirs {
                let path = child(&self.dir, &item.name);
                let Some(inner) = self.listings.get(&path) else { return Some(Step::Unlisted(path)) };
                (self.dir, self.place) = (path.clone(), Place::At(inner, 0));
                return Some(Step::Dir(path));
            }
        }
    }
}

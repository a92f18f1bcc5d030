//! Recent listings of the directories that slow tiers have, in each order that a program may go through them.
//!
//! These are only hints. One that is out of date costs a wasted read, and never a wrong answer.

use std::cell::{Cell, OnceCell};
use std::ffi::{OsStr, OsString};
use std::path::Path;
use std::sync::Arc;

use rustc_hash::FxHashMap;

use crate::runtime::Instant;

const MAX_ITEMS: usize = 1 << 15;
const MAX_LISTINGS: usize = 2048;
/// This many listings are kept however long they are, since a walk needs those of all the directories above it.
const MIN_LISTINGS: usize = 16;
/// A longer listing takes too long to sort naturally, and is sorted by its bytes instead.
const MAX_NATURAL_ITEMS: usize = 10_000;

/// A directory, or a regular file of a slow tier.
#[derive(Clone)]
pub struct Item {
    pub name: Arc<OsStr>,
    /// The file's tier. `None` for a directory.
    pub tier: Option<usize>,
    /// Sorts as the inode number that the pool gives the item.
    pub number: u64,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Sorting {
    /// As the pool lists the names, and so as `find`, `tar` and `grep -r` take them.
    AsListed,
    Bytes,
    /// As file managers show the names: letter case is ignored, and numbers are compared by their values.
    Natural,
    /// By inode number, as `cp -r` takes them.
    Numbers,
}

impl Sorting {
    pub const ALL: [Self; 4] = [Self::AsListed, Self::Bytes, Self::Natural, Self::Numbers];
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Order {
    pub sorting: Sorting,
    /// A directory's files all come before its subdirectories, as in `rsync` and Python's `os.walk`.
    pub has_files_first: bool,
}

/// A listing's items in one order.
struct Sequence {
    /// The index of the item at each position.
    indices: Vec<u32>,
    /// The position of the item with each index.
    positions: Vec<u32>,
}

pub struct Listing {
    items: Vec<Item>,
    /// By sorting, and then by whether files come first.
    sequences: [[OnceCell<Sequence>; 2]; Sorting::ALL.len()],
    pub file_count: usize,
    pub stored_at: Instant,
    last_use: Cell<u64>,
}

/// Sorts as `Sorting::Natural` says. A number gets its count of digits before it.
fn natural_key(name: &OsStr) -> Vec<u8> {
    let mut key = Vec::with_capacity(name.len() + 4);
    for run in name.as_encoded_bytes().chunk_by(|a, b| a.is_ascii_digit() == b.is_ascii_digit()) {
        if run[0].is_ascii_digit() {
            let digits = &run[run.iter().take_while(|digit| **digit == b'0').count()..];
            key.extend([b'0', digits.len() as u8].iter().chain(digits));
        } else {
            key.extend(run.iter().map(u8::to_ascii_lowercase));
        }
    }
    key
}

impl Listing {
    pub fn len(&self) -> usize {
        self.items.len()
    }

    pub fn item_at(&self, order: Order, position: usize) -> Option<&Item> {
        Some(&self.items[*self.sequence(order).indices.get(position)? as usize])
    }

    pub fn position_of(&self, order: Order, name: &OsStr) -> Option<usize> {
        Some(self.sequence(order).positions[self.index_of(name)?] as usize)
    }

    fn index_of(&self, name: &OsStr) -> Option<usize> {
        let by_bytes = &self.sequence(Order { sorting: Sorting::Bytes, has_files_first: false }).indices;
        let found = by_bytes.binary_search_by(|index| (*self.items[*index as usize].name).cmp(name)).ok()?;
        Some(by_bytes[found] as usize)
    }

    fn sequence(&self, order: Order) -> &Sequence {
        self.sequences[order.sorting as usize][usize::from(order.has_files_first)].get_or_init(|| {
            let (indices, mut positions) = (self.sorted_indices(order), vec![0; self.len()]);
            (0..).zip(&indices).for_each(|(position, index)| positions[*index as usize] = position);
            Sequence { indices, positions }
        })
    }

    fn sorted_indices(&self, order: Order) -> Vec<u32> {
        let item = |index: &u32| &self.items[*index as usize];
        if order.has_files_first {
            let mut indices = self.sequence(Order { has_files_first: false, ..order }).indices.clone();
            indices.sort_by_key(|index| item(index).tier.is_none());
            return indices;
        }
        let mut indices: Vec<u32> = (0..self.len() as u32).collect();
        match order.sorting {
            Sorting::AsListed => {}
            Sorting::Numbers => indices.sort_by_key(|index| item(index).number),
            Sorting::Natural if self.len() <= MAX_NATURAL_ITEMS => {
                indices.sort_by_cached_key(|index| natural_key(&item(index).name));
            }
            Sorting::Bytes | Sorting::Natural => indices.sort_unstable_by_key(|index| &item(index).name),
        }
        indices
    }
}

#[derive(Default)]
pub struct Listings {
    /// The keys are paths. Their bytes hash several times faster than a `Path` does.
    by_path: FxHashMap<OsString, Listing>,
    item_count: usize,
    use_count: Cell<u64>,
}

impl Listings {
    pub fn is_empty(&self) -> bool {
        self.by_path.is_empty()
    }

    pub fn get(&self, dir: &Path) -> Option<&Listing> {
        self.use_count.set(self.use_count.get() + 1);
        self.by_path.get(dir.as_os_str()).inspect(|listing| listing.last_use.set(self.use_count.get()))
    }

    pub fn set_numbers(&mut self, dir: &Path, numbers: &[(&OsStr, u64)]) {
        let Some(listing) = self.by_path.get_mut(dir.as_os_str()) else { return };
        for (name, number) in numbers {
            listing.index_of(name).into_iter().for_each(|index| listing.items[index].number = *number);
        }
        listing.sequences[Sorting::Numbers as usize] = Default::default();
    }

    /// `items` are in the order in which the pool lists them. Above a limit, the less recently used listings go.
    pub fn store(&mut self, dir: &Path, items: Vec<Item>, now: Instant) {
        if (self.item_count > MAX_ITEMS && self.by_path.len() > MIN_LISTINGS) || self.by_path.len() >= MAX_LISTINGS {
            let mut uses: Vec<u64> = self.by_path.values().map(|listing| listing.last_use.get()).collect();
            let median = *uses.select_nth_unstable(self.by_path.len() / 2).1;
            self.by_path.retain(|_, listing| listing.last_use.get() >= median);
            self.item_count = self.by_path.values().map(Listing::len).sum();
        }
        self.use_count.set(self.use_count.get() + 1);
        self.item_count += items.len();
        let listing = Listing {
            file_count: items.iter().filter(|item| item.tier.is_some()).count(),
            items,
            sequences: Default::default(),
            stored_at: now,
            last_use: self.use_count.clone(),
        };
        self.item_count -= self.by_path.insert(dir.into(), listing).map_or(0, |old| old.len());
    }
}

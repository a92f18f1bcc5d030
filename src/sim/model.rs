//! Which results are allowed. The model knows nothing of tiers, caches or journals.
//!
//! For each name and each cell of each file, it keeps the values that are possible now, and those that are possible
//! after a power cut. An operation that succeeds leaves one value possible now. One that fails may or may not have
//! happened.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::{Range, RangeInclusive};
use std::path::{Path, PathBuf};
use std::sync::LazyLock;

/// Files are written in cells of this many bytes, which is no divisor of a page, so that writes cross pages unevenly.
pub const CELL: u64 = 1500;
pub const MAX_CELLS: u64 = 200;
/// A file's id is stored in the low six bits of its mode, so any `stat` tells which file it is of.
pub const MAX_FILES: usize = 64;

pub type FileId = usize;

/// Names the write that a cell's bytes come from. 0 stands for zeros.
pub type Tag = u16;

/// What was wrong, ready to print.
pub type Check<T = ()> = Result<T, String>;

/// The bytes that the write with `tag` puts in `range` of a file. No byte of a write is zero.
pub fn bytes_of(tag: Tag, range: Range<u64>) -> &'static [u8] {
    const LEN: usize = (2 * MAX_CELLS * CELL) as usize;
    static ZEROS: [u8; LEN] = [0; LEN];
    static NOISE: LazyLock<Vec<u8>> = LazyLock::new(|| {
        let mut rng = fastrand::Rng::with_seed(0);
        (0..LEN + 7 * Tag::MAX as usize).map(|_| rng.u8(1..)).collect()
    });
    let source = if tag == 0 { &ZEROS[..] } else { &NOISE[7 * tag as usize..] };
    &source[range.start as usize..range.end as usize]
}

pub fn mode_of(id: FileId) -> u16 {
    0o600 | id as u16
}

pub fn id_of(mode: u16) -> FileId {
    usize::from(mode & 0o77)
}

/// The possible values of one thing.
#[derive(Clone, Debug)]
pub struct Possible<T> {
    pub now: BTreeSet<T>,
    after_power_cut: BTreeSet<T>,
}

impl<T: Ord + Copy> Possible<T> {
    fn new(value: T) -> Self {
        Self { now: [value].into(), after_power_cut: [value].into() }
    }

    /// The value, if there is no doubt of it.
    pub fn certain(&self) -> Option<T> {
        self.now.first().copied().filter(|_| self.now.len() == 1)
    }

    /// Something has given this the `value` or, unless `is_certain`, may have.
    fn set(&mut self, value: T, is_certain: bool) {
        if is_certain {
            self.now.clear();
        }
        self.now.insert(value);
        self.after_power_cut.insert(value);
    }

    fn sync(&mut self) {
        self.after_power_cut = self.now.clone();
    }

    fn cut_power(&mut self) {
        self.now = self.after_power_cut.clone();
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Binding {
    Absent,
    Dir,
    File(FileId),
}

#[derive(Clone)]
pub struct File {
    cells: BTreeMap<u64, Possible<Tag>>,
    /// A write can stop anywhere, so every size between two possible ones is possible too.
    size: Possible<u64>,
    /// Whether the file is on some tier under some name. A failed rename may leave the name in doubt, but not this.
    exists: Possible<bool>,
}

impl File {
    fn cell(&mut self, number: u64) -> &mut Possible<Tag> {
        self.cells.entry(number).or_insert_with(|| Possible::new(0))
    }

    pub fn sizes(&self) -> RangeInclusive<u64> {
        *self.size.now.first().unwrap()..=*self.size.now.last().unwrap()
    }

    /// Gives `bytes` the content of `tag`, and leaves the size alone.
    pub fn fill(&mut self, bytes: Range<u64>, tag: Tag, is_certain: bool) {
        for number in bytes.start / CELL..bytes.end.div_ceil(CELL) {
            let is_whole = bytes.start <= number * CELL && (number + 1) * CELL <= bytes.end;
            self.cell(number).set(tag, is_certain && is_whole);
        }
    }

    pub fn write(&mut self, bytes: Range<u64>, tag: Tag, is_certain: bool) {
        let (smallest, largest) = self.sizes().into_inner();
        self.size.set(smallest.max(bytes.end), is_certain);
        self.size.set(largest.max(bytes.end), false);
        self.fill(bytes, tag, is_certain);
    }

    pub fn truncate(&mut self, size: u64, is_certain: bool) {
        self.size.set(size, is_certain);
        let end = self.cells.last_key_value().map_or(0, |(last, _)| (last + 1) * CELL);
        self.fill(size..end.max(size), 0, is_certain);
    }

    pub fn sync(&mut self) {
        self.size.sync();
        self.cells.values_mut().for_each(Possible::sync);
    }

    pub fn check_size(&self, size: u64) -> Check {
        if self.sizes().contains(&size) {
            Ok(())
        } else {
            Err(format!("the size is {size}, and should be {:?}", self.sizes()))
        }
    }

    /// Checks the answer to a read of `wanted` bytes from `offset`, which is the start of a cell.
    pub fn check_read(&self, offset: u64, wanted: u64, bytes: &[u8]) -> Check {
        let len_for = |size: &u64| size.saturating_sub(offset).min(wanted);
        let lens = len_for(self.sizes().start())..=len_for(self.sizes().end());
        if !lens.contains(&(bytes.len() as u64)) {
            return Err(format!("a read from {offset} gives {} bytes, and should give {lens:?}", bytes.len()));
        }
        for (number, found) in (offset / CELL..).zip(bytes.chunks(CELL as usize)) {
            let range = number * CELL..number * CELL + found.len() as u64;
            let tags = self.cells.get(&number).map_or([0].into(), |cell| cell.now.clone());
            let allowed: Vec<&[u8]> = tags.iter().map(|tag| bytes_of(*tag, range.clone())).collect();
            // A cell that spans two pages can be torn between two writes.
            let is_mixture = || (0..found.len()).all(|place| allowed.iter().any(|bytes| bytes[place] == found[place]));
            if !allowed.contains(&found) && !is_mixture() {
                let source = (0..1000).find(|tag| bytes_of(*tag, range.clone()) == found);
                return Err(format!(
                    "the bytes {range:?} are those of write {source:?}, and should be those of {tags:?}"
                ));
            }
        }
        Ok(())
    }

    /// Takes the whole of a file that has passed `check_read`, while no change can land any more, as the truth.
    pub fn observe(&mut self, bytes: &[u8]) {
        let size = bytes.len() as u64;
        for (number, cell) in &mut self.cells {
            let range = number * CELL..(number + 1) * CELL;
            let found = bytes.get(range.start as usize..range.end as usize);
            if let Some(tag) = cell.now.iter().copied().find(|tag| found == Some(bytes_of(*tag, range.clone()))) {
                cell.set(tag, true);
            }
        }
        self.truncate(size, true);
    }
}

#[derive(Clone)]
pub struct Model {
    /// Every path that a run may use.
    pub names: BTreeMap<PathBuf, Possible<Binding>>,
    pub files: Vec<File>,
    last_tag: Tag,
}

impl Model {
    pub fn new(paths: impl Iterator<Item = PathBuf>) -> Self {
        Self {
            names: paths.map(|path| (path, Possible::new(Binding::Absent))).collect(),
            files: Vec::new(),
            last_tag: 0,
        }
    }

    pub fn new_tag(&mut self) -> Tag {
        self.last_tag += 1;
        self.last_tag
    }

    /// An empty file with no name. `None` if the ids have run out.
    pub fn new_file(&mut self) -> Option<FileId> {
        let file = File { cells: BTreeMap::new(), size: Possible::new(0), exists: Possible::new(false) };
        (self.files.len() < MAX_FILES).then(|| self.files.push(file)).map(|()| self.files.len() - 1)
    }

    /// What is at `path`, if there is no doubt of that or of its directory.
    pub fn certain(&self, path: &Path) -> Option<Binding> {
        let Some(parent) = path.parent() else { return Some(Binding::Dir) };
        self.certain(parent).and(self.names[path].certain())
    }

    /// The paths that are certainly of files.
    pub fn certain_files(&self) -> Vec<(PathBuf, FileId)> {
        let file =
            |path: &PathBuf| if let Binding::File(id) = self.certain(path)? { Some((path.clone(), id)) } else { None };
        self.names.keys().filter_map(file).collect()
    }

    /// The paths that the directory `dir` may come to hold.
    pub fn paths_in(&self, dir: &Path) -> Vec<PathBuf> {
        self.names.keys().filter(|path| path.parent() == Some(dir)).cloned().collect()
    }

    /// Gives several names new bindings in one operation.
    pub fn bind(&mut self, changes: &[(PathBuf, Binding)], is_certain: bool) {
        let mut touched: BTreeSet<Binding> = changes.iter().map(|(_, binding)| *binding).collect();
        touched.extend(changes.iter().flat_map(|(path, _)| self.names[path].now.clone()));
        let is_changed = |path: &PathBuf| changes.iter().any(|(changed, _)| changed == path);
        for binding in touched {
            let Binding::File(id) = binding else { continue };
            let mut others = self.names.iter().filter(|(path, _)| !is_changed(path));
            let is_named = changes.iter().any(|(_, new)| *new == binding)
                || others.any(|(_, name)| name.certain() == Some(binding));
            self.files[id].exists.set(is_named, is_certain);
        }
        for (path, binding) in changes {
            self.names.get_mut(path).unwrap().set(*binding, is_certain);
        }
    }

    /// The changes that a rename makes. Everything that is concerned must be certain.
    pub fn renamed(&self, from: &Path, to: &Path) -> Vec<(PathBuf, Binding)> {
        let moved = self.names.iter().filter(|(path, _)| path.starts_with(from));
        let both_ends = |(path, name): (&PathBuf, &Possible<Binding>)| {
            let new: PathBuf = to.iter().chain(path.strip_prefix(from).unwrap()).collect();
            [(path.clone(), Binding::Absent), (new, name.certain().unwrap())]
        };
        moved.flat_map(both_ends).collect()
    }

    /// An `fsync` of a directory makes its entries durable, provided that the directory's own name is.
    pub fn sync_dir(&mut self, dir: &Path) {
        if self.names.get(dir).is_some_and(|name| name.after_power_cut.len() > 1) {
            return;
        }
        for path in self.paths_in(dir) {
            let name = self.names.get_mut(&path).unwrap();
            name.sync();
            if let Some(Binding::File(id)) = name.certain() {
                self.files[id].exists.sync();
            }
        }
    }

    pub fn cut_power(&mut self) {
        self.names.values_mut().for_each(Possible::cut_power);
        for file in &mut self.files {
            file.size.cut_power();
            file.exists.cut_power();
            file.cells.values_mut().for_each(Possible::cut_power);
        }
    }

    pub fn check_binding(&self, path: &Path, found: Binding) -> Check {
        let allowed = &self.names[path].now;
        if allowed.contains(&found) {
            Ok(())
        } else {
            Err(format!("{} is {found:?}, and should be {allowed:?}", path.display()))
        }
    }

    /// Takes what is at every path, while no change can land any more, as the truth. `on_tiers` are all the files that
    /// the tiers have, including those that other files hide.
    pub fn observe_names(&mut self, found: &[(PathBuf, Binding)], on_tiers: &BTreeSet<FileId>) -> Check {
        for (id, file) in self.files.iter_mut().enumerate() {
            if file.exists.certain() == Some(true) && !on_tiers.contains(&id) {
                return Err(format!("File({id}) is on no tier any more"));
            }
            file.exists.set(found.iter().any(|(_, binding)| *binding == Binding::File(id)), true);
        }
        for (path, binding) in found {
            self.names.get_mut(path).unwrap().set(*binding, true);
        }
        Ok(())
    }
}

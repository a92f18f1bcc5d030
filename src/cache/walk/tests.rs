use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::path::{Path, PathBuf};
use std::time::Duration;

use super::link::Link;
use super::*;
use crate::backend::Caller;
use crate::runtime::Instant;

const KIB: u64 = 1 << 10;
const MIB: u64 = 1 << 20;

/// One tier with files of one size, on which every job ends at once.
struct Rig {
    walks: Walks<PathBuf>,
    dirs: BTreeMap<PathBuf, Vec<Item>>,
    size: u64,
    is_on_disk: bool,
    caller: Caller,
    now: Instant,
    cached: BTreeMap<PathBuf, u64>,
    /// The files that the SSD cache has, and the directories that the index has.
    on_ssd: BTreeSet<PathBuf>,
    /// How many jobs have had leave to use the tier.
    tier_jobs: usize,
    bytes_fetched: u64,
    batch_lens: Vec<usize>,
    listed_ahead: BTreeSet<PathBuf>,
}

impl Rig {
    /// The files are listed in the order of `paths`.
    fn new(paths: &[String], size: u64) -> Self {
        let mut dirs = BTreeMap::<PathBuf, Vec<Item>>::new();
        for file in paths.iter().map(Path::new) {
            for (path, dir) in file.ancestors().zip(file.ancestors().skip(1)) {
                let (items, name) = (dirs.entry(dir.into()).or_default(), path.file_name().unwrap());
                if items.iter().all(|item| &*item.name != name) {
                    items.push(Item { name: name.into(), tier: (path == file).then_some(0), number: 0 });
                }
            }
        }
        Self {
            walks: Walks::default(),
            dirs,
            size,
            is_on_disk: false,
            caller: Caller::DAEMON,
            now: Instant::now(),
            cached: BTreeMap::new(),
            on_ssd: BTreeSet::new(),
            tier_jobs: 0,
            bytes_fetched: 0,
            batch_lens: Vec::new(),
            listed_ahead: BTreeSet::new(),
        }
    }

    /// Puts `paths`, and the directories above them, into the SSD cache.
    fn with_ssd<'a>(self, paths: impl IntoIterator<Item = &'a String>) -> Self {
        Self {
            on_ssd: paths.into_iter().flat_map(|path| Path::new(path).ancestors()).map(Into::into).collect(),
            ..self
        }
    }

    fn device_of(&self, path: &Path) -> Option<Device> {
        let device = if self.on_ssd.contains(path) { Device::SsdCache } else { Device::Tier };
        self.cached.get(path).is_none_or(|len| *len == 0).then_some(device)
    }

    fn run_jobs(&mut self) {
        let mut jobs = VecDeque::from(self.walks.take_jobs(256 * MIB, self.now));
        while let Some((_, job)) = jobs.pop_front() {
            self.tier_jobs += usize::from(matches!(
                job,
                Job::List { may_use_tier: true, .. }
                    | Job::Stat { may_use_tier: true, .. }
                    | Job::Fetch(Device::Tier, _)
            ));
            match job {
                Job::List { dir, may_use_tier: false } if !self.on_ssd.contains(&dir) => {
                    self.walks.note_not_listed(&dir)
                }
                Job::List { dir, .. } => {
                    self.walks.note_listed_ahead(&dir, self.dirs[&dir].clone(), self.now);
                    self.listed_ahead.insert(dir);
                }
                Job::Stat { walk, dir, names, may_use_tier, .. } => {
                    let found = |path: PathBuf| {
                        let device = self.device_of(&path).filter(|device| may_use_tier || *device == Device::SsdCache);
                        (path.clone(), device.map(|device| Fetchable { file: path, size: self.size, device }))
                    };
                    self.walks.note_sizes(walk, names.iter().map(|name| found(dir.join(&**name))).collect());
                }
                Job::Fetch(_, fetches) => {
                    self.batch_lens.push(fetches.len());
                    for fetch in fetches {
                        self.bytes_fetched += fetch.len;
                        self.cached.insert(fetch.file.clone(), fetch.len);
                        self.walks.note_fetched(fetch, true, self.now);
                    }
                }
                Job::Cull(path) => _ = self.cached.remove(&path),
            }
            jobs.extend(self.walks.take_jobs(256 * MIB, self.now));
        }
    }

    fn list(&mut self, dir: impl AsRef<Path>) {
        let dir = dir.as_ref();
        self.walks.note_listing(dir, self.dirs[dir].clone(), self.on_ssd.contains(dir), self.caller, self.now);
        self.run_jobs();
    }

    /// Reads `len` bytes of each file, listing each directory when it first comes to it. Returns how many were misses.
    fn read<'a>(&mut self, paths: impl IntoIterator<Item = &'a String>, len: u64) -> usize {
        let mut misses = 0;
        for path in paths.into_iter().map(Path::new) {
            let unlisted: Vec<&Path> = path.ancestors().skip(1).filter(|dir| !self.walks.has_listing(dir)).collect();
            unlisted.into_iter().rev().for_each(|dir| self.list(dir));
            misses += self.read_unlisted(path, len);
        }
        misses
    }

    fn read_unlisted(&mut self, path: &Path, len: u64) -> usize {
        self.now = self.now + Duration::from_millis(1);
        let (held, is_on_disk) = (self.cached.get(path).copied().unwrap_or(0), self.is_on_disk);
        let open = Open {
            path,
            tier: 0,
            is_on_disk,
            is_cached: held > 0,
            may_spare_tier: !self.on_ssd.is_empty(),
            caller: self.caller,
        };
        let close = Close { len, size: self.size, has_read_tier: held < len && !self.on_ssd.contains(path) };
        let walk = self.walks.note_open(&open, self.now);
        self.cached.insert(path.into(), held.max(len));
        self.run_jobs();
        walk.inspect(|walk| self.walks.note_close(*walk, close, self.now));
        self.run_jobs();
        usize::from(held < len)
    }

    fn end_walks(&mut self) -> WalkCounters {
        self.now = self.now + Duration::from_secs(61);
        self.walks.expire(self.now);
        self.run_jobs();
        assert!(self.walks.is_empty());
        self.walks.counters(0)
    }
}

fn names(count: usize, name: impl Fn(usize) -> String) -> Vec<String> {
    (0..count).map(name).collect()
}

fn shuffled(mut paths: Vec<String>) -> Vec<String> {
    fastrand::Rng::with_seed(1).shuffle(&mut paths);
    paths
}

fn sorted(mut paths: Vec<String>) -> Vec<String> {
    paths.sort();
    paths
}

#[test]
fn a_folder_is_followed_as_listed_by_name_and_by_number() {
    let by_number = names(200, |n| format!("d/{}{n}.jpg", ["Photo", "photo"][n % 2]));
    let listed = shuffled(by_number.clone());
    for order in [listed.clone(), sorted(listed.clone()), by_number] {
        let mut rig = Rig::new(&listed, 8 * KIB);
        assert_eq!(rig.read(&order, 8 * KIB), 3);
        assert_eq!(rig.end_walks(), WalkCounters { fetched: 197, used: 197, wasted: 0 });
    }
}

#[test]
fn a_folder_is_followed_by_the_inode_numbers_that_came_after_its_listing() {
    let paths = names(100, |n| format!("d/{n}"));
    let (mut rig, by_number) = (Rig::new(&paths, 8 * KIB), shuffled(paths.clone()));
    rig.list("d");
    let numbers: Vec<_> = by_number.iter().map(|path| Path::new(path).file_name().unwrap()).zip(1..).collect();
    rig.walks.note_numbers("d".as_ref(), &numbers);
    assert_eq!(rig.read(&by_number, 8 * KIB), 3);
}

#[test]
fn a_tree_is_followed_and_nothing_beside_it_is_fetched() {
    let tree = names(600, |n| format!("top/{}/{}/{n}", n / 100, n / 10));
    for is_on_disk in [false, true] {
        let mut rig =
            Rig { is_on_disk, ..Rig::new(&[tree.clone(), names(9, |n| format!("zoo/{n}"))].concat(), 8 * KIB) };
        assert_eq!(rig.read(&tree, 8 * KIB), 5);
        assert_eq!(rig.end_walks().wasted, 0);
        assert_eq!(rig.batch_lens.iter().max() > Some(&100), is_on_disk);
    }
}

#[test]
fn a_program_that_lists_a_tree_from_its_top_is_followed_out_of_its_first_folder() {
    let tree = names(600, |n| format!("top/{}/{}/{n}", n / 100, n / 10));
    let mut rig = Rig::new(&[tree.clone(), names(9, |n| format!("zoo/{n}"))].concat(), 8 * KIB);
    rig.caller.pid = 7;
    ["top", "top/0", "top/0/0"].into_iter().for_each(|dir| rig.list(dir));
    let misses: usize = tree.iter().map(|path| rig.read_unlisted(Path::new(path), 8 * KIB)).sum();
    assert_eq!((misses, rig.end_walks().wasted), (3, 0));
}

#[test]
fn a_program_that_stays_in_its_folder_is_not_followed_into_subfolders() {
    let paths = names(100, |n| if n % 2 == 0 { format!("d/{n:03}") } else { format!("d/{n:03}/inner") });
    let mut rig = Rig::new(&paths, 8 * KIB);
    assert_eq!(rig.read(paths.iter().step_by(2), 8 * KIB), 3);
    assert_eq!(rig.end_walks().wasted, 0);
}

#[test]
fn a_program_that_takes_files_before_subfolders_is_followed() {
    let path = |n: usize| {
        if (5..15).contains(&(n % 20)) { format!("t/{}/sub/{n}", n / 20) } else { format!("t/{}/{n}", n / 20) }
    };
    let listed = names(400, path);
    let mut order = listed.clone();
    order.chunks_mut(20).for_each(|dir| dir.sort_by_key(|path| path.contains("sub")));
    let mut rig = Rig::new(&listed, 8 * KIB);
    assert!(rig.read(&order, 8 * KIB) <= 6);
    assert_eq!(rig.end_walks().wasted, 0);
}

#[test]
fn files_of_a_kind_that_is_passed_over_are_not_fetched() {
    let paths = names(300, |n| format!("d/{:03}.{}", n / 3, ["cr2", "jpg", "xmp"][n % 3]));
    let mut rig = Rig::new(&paths, 100 * KIB);
    assert_eq!(rig.read(paths.iter().skip(1).step_by(3), 100 * KIB), 3);
    assert_eq!(rig.end_walks(), WalkCounters { fetched: 97, used: 97, wasted: 0 });
}

#[test]
fn several_programs_are_followed_in_turns_and_in_shares() {
    let paths = names(400, |n| format!("d/{n:03}"));
    let mut in_turns = paths.clone();
    in_turns.chunks_mut(4).for_each(|four| four.swap(1, 2));
    let in_shares = names(400, |n| paths[n % 4 * 100 + n / 4].clone());
    for order in [in_turns, in_shares] {
        let misses = Rig::new(&paths, 8 * KIB).read(&order, 8 * KIB);
        assert!(misses <= 20, "{misses} of 400");
    }
}

#[test]
fn names_from_a_playlist_get_their_folder_listed() {
    let paths = names(100, |n| format!("d/{n:03}"));
    let mut rig = Rig::new(&shuffled(paths.clone()), 8 * KIB);
    assert_eq!(paths.iter().map(|path| rig.read_unlisted(path.as_ref(), 8 * KIB)).sum::<usize>(), 8);
}

#[test]
fn a_thumbnailer_costs_only_the_start_of_each_photo() {
    let paths = names(100, |n| format!("d/{n:03}"));
    let mut rig = Rig::new(&paths, 3 * MIB);
    assert_eq!(rig.read(&paths, 64 * KIB), 3);
    assert_eq!(rig.bytes_fetched, 97 * 64 * KIB);
}

#[test]
fn a_program_that_reads_nothing_or_large_files_of_a_disk_costs_nothing() {
    let paths = names(50, |n| format!("d/{n:03}"));
    for (is_on_disk, len) in [(false, 0), (true, 50 * MIB)] {
        let mut rig = Rig { is_on_disk, ..Rig::new(&paths, 50 * MIB) };
        rig.read(&paths, len);
        assert_eq!(rig.bytes_fetched, 0);
    }
}

#[test]
fn opens_at_random_fetch_little() {
    for (count, seed) in [20, 60, 450].into_iter().flat_map(|count| (0..20).map(move |seed| (count, seed))) {
        let paths = names(10 * count, |n| format!("{}/{n}", n / count));
        let (mut rig, mut rng) = (Rig::new(&paths, 8 * KIB), fastrand::Rng::with_seed(seed));
        for dir in paths.chunks(count) {
            let mut chosen = dir.to_vec();
            rng.shuffle(&mut chosen);
            rig.read(&chosen[..count / 2], 8 * KIB);
        }
        let counters = rig.end_walks();
        assert!(counters.wasted * 10 <= 5 * count as u64, "{counters:?} in folders of {count}");
    }
}

#[test]
fn a_walk_that_stops_wastes_a_bounded_amount_and_frees_it() {
    let paths = names(2000, |n| format!("d/{n:04}"));
    for (is_on_disk, size) in [(false, MIB), (true, MIB), (true, 40 * KIB), (false, 90 * MIB)] {
        let mut rig = Rig { is_on_disk, ..Rig::new(&paths, size) };
        rig.read(&paths[..500], size);
        let unused: u64 = paths[500..].iter().filter_map(|path| rig.cached.get(Path::new(path))).sum();
        assert!((1..=12 * MIB).contains(&unused), "{unused}");
        assert!(rig.end_walks().wasted > 0);
        assert_eq!(rig.cached.len(), 500);
    }
}

#[test]
fn prefetch_backs_off_after_false_starts_and_resumes() {
    let paths = names(3000, |n| format!("{}/{n:04}", n / 50));
    let mut rig = Rig::new(&paths, 8 * KIB);
    for dir in paths.chunks(50).take(50) {
        rig.read(&dir[10..13], 8 * KIB);
    }
    assert!(rig.walks.counters(0).fetched <= 9, "{:?}", rig.walks.counters(0));
    assert!(rig.read(&paths[2500..2600], 8 * KIB) <= 20);
    assert_eq!(rig.read(&paths[2900..2950], 8 * KIB), 3);
}

#[test]
fn directories_are_listed_ahead_of_a_program_but_not_of_a_person() {
    let paths = names(40, |n| format!("{}/{}/{n}/file", ["top", "zoo"][n / 30], n / 10));
    for (pause, expected) in [(5, 31), (900, 0)] {
        let mut rig = Rig::new(&paths, KIB);
        let mut dirs: Vec<PathBuf> = rig.dirs.keys().filter(|dir| dir.starts_with("top")).cloned().collect();
        dirs.sort();
        for dir in &dirs {
            rig.now = rig.now + Duration::from_millis(pause);
            rig.list(dir);
        }
        assert_eq!(rig.listed_ahead.len(), expected);
        assert!(rig.listed_ahead.iter().all(|dir| dir.starts_with("top")));
    }
}

#[test]
fn a_walk_of_cached_files_is_fetched_from_the_ssd_and_leaves_its_tier_alone() {
    let tree = names(900, |n| format!("top/{}/{}/{n}", n / 100, n / 10));
    for is_on_disk in [false, true] {
        // The program stops just short of a file, and of a directory, that only the tier has.
        let mut rig = Rig { is_on_disk, ..Rig::new(&tree, 8 * KIB) }.with_ssd(&tree[..595]);
        assert_eq!(rig.read(&tree[..595], 8 * KIB), 5);
        assert_eq!((rig.tier_jobs, rig.end_walks()), (0, WalkCounters { fetched: 590, used: 590, wasted: 0 }));
    }
}

#[test]
fn a_walk_goes_from_the_ssd_to_its_tier_at_the_third_miss_and_back() {
    let paths = names(900, |n| format!("d/{n:03}"));
    for is_on_disk in [false, true] {
        let cached = paths[..300].iter().chain(&paths[600..]);
        let mut rig = Rig { is_on_disk, ..Rig::new(&paths, 8 * KIB) }.with_ssd(cached);
        assert_eq!((rig.read(&paths[..302], 8 * KIB), rig.tier_jobs), (3 + 2, 0));
        assert_eq!(rig.read(&paths[302..], 8 * KIB), 1);
    }
}

#[test]
fn a_slow_walk_leaves_a_tier_that_it_has_not_needed_for_a_minute() {
    let paths = names(400, |n| format!("d/{n:03}"));
    let mut rig = Rig { is_on_disk: true, ..Rig::new(&paths, 8 * KIB) }.with_ssd(&paths[5..390]);
    let read_slowly = |rig: &mut Rig, paths: &[String]| {
        for path in paths {
            rig.now = rig.now + Duration::from_secs(10);
            rig.read([path], 8 * KIB);
        }
    };
    read_slowly(&mut rig, &paths[..12]);
    assert!(std::mem::take(&mut rig.tier_jobs) > 0);
    read_slowly(&mut rig, &paths[12..390]);
    assert_eq!(rig.tier_jobs, 0);
}

/// How many reads of `len` bytes end up in flight on a link that sends one after another.
fn depth(round_trip: Duration, bytes_per_second: f64, len: u64) -> usize {
    let (mut link, mut now, mut in_flight) = (Link::default(), Instant::now(), VecDeque::new());
    let mut free_at = now;
    for _ in 0..300 {
        while link.has_room(0) {
            free_at = free_at.max(now + 2 * round_trip) + Duration::from_secs_f64(len as f64 / bytes_per_second);
            in_flight.push_back((free_at, link.begin(len, now)));
        }
        let (ends_at, began) = in_flight.pop_front().unwrap();
        now = ends_at;
        link.end(len, true, began, now);
    }
    in_flight.len() + 1
}

#[test]
fn the_depth_follows_the_round_trip_and_the_bandwidth() {
    let depth = |milliseconds: u64, rate: f64, len: u64| depth(Duration::from_millis(milliseconds), rate, len);
    assert_eq!(depth(5, 110e6, 8 * KIB), 16);
    assert_eq!([1, 5, 30].map(|round_trip| depth(round_trip, 110e6, 512 * KIB)), [6, 8, 16]);
    assert_eq!(depth(5, 2e6, 512 * KIB), 2);
}

#[test]
fn a_walk_that_is_well_ahead_leaves_the_clients_threads_to_demand() {
    let depth_with_lead = |lead: usize| {
        let mut link = Link::default();
        std::iter::from_fn(|| link.has_room(lead).then(|| link.begin(4 * KIB, Instant::now()))).count()
    };
    assert_eq!([0, 5, 6, 60].map(depth_with_lead), [16, 16, 4, 4]);
}

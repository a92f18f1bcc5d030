use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use super::format::{Chain, FileRecord, INDEX_HEADER, Record, Slot, Snapshot};
use super::index::Index;
use super::segments::{mask, numbers, within};
use super::*;
use crate::backend::Version;
use crate::backend::linux::Linux;
use crate::base::{PAGE, Page};
use crate::cache::Pattern;
use crate::config::{Policy, SsdConfig};
use crate::runtime::{Class, Instant, block_on, boot_id};
use crate::tier::TierId;

fn config(dir: &Path) -> SsdConfig {
    SsdConfig { path: dir.join("cache"), size: 4 << 20, ..SsdConfig::default() }
}

fn open(dir: &Path) -> Arc<SsdCache> {
    // The writer of a cache that was just dropped may still hold the directory's lock.
    let opened = (0..200).find_map(|_| {
        block_on(SsdCache::open(&Linux::shared(), &config(dir), TierId(0), |_| Vec::new()))
            .inspect_err(|_| std::thread::sleep(Duration::from_millis(5)))
            .ok()
    });
    opened.unwrap()
}

fn origin(name: &str, times: u64) -> Origin {
    Origin {
        key: format!("tier-tagp{name}/").as_bytes().into(),
        version: Version::stored(1 << 30, times),
        is_recent: false,
    }
}

fn pages(origin: &Origin, range: Range<u64>) -> Vec<Page> {
    range.map(|number| Page::new([(number + origin.version.times) as u8 ^ origin.key[9]; PAGE as usize])).collect()
}

fn store(cache: &SsdCache, origin: &Origin, range: Range<u64>) {
    block_on(cache.insert(origin, range.start, &pages(origin, range))).unwrap();
}

/// Whether the pages are served. It fails if they are served wrong.
fn serves(cache: &Arc<SsdCache>, origin: &Origin, range: Range<u64>) -> bool {
    let read =
        cache.locate(origin, &range, Pattern::Random).and_then(|place| block_on(cache.read(place, Class::Query)).ok());
    read.inspect(|read| assert!(read[..] == pages(origin, range))).is_some()
}

fn fixture_copy() -> tempfile::TempDir {
    let dir = tempfile::tempdir().unwrap();
    std::fs::create_dir(dir.path().join("cache")).unwrap();
    for entry in
        std::fs::read_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join("src/ssd_cache/fixture/1")).unwrap().flatten()
    {
        std::fs::copy(entry.path(), dir.path().join("cache").join(entry.file_name())).unwrap();
    }
    dir
}

#[test]
fn a_cache_of_format_1_opens_whole() {
    let dir = fixture_copy();
    let cache = open(dir.path());
    assert!(serves(&cache, &origin("a", 1), 64..66) && !serves(&cache, &origin("b", 1), 0..1));
    let time = |seconds| crate::backend::Time { seconds, nanos: 5 };
    assert_eq!(Version::of_bytes(7, time(1), time(2), None).times, 3903619732658031677);
}

#[test]
fn only_the_version_that_was_stored_is_served_and_our_changes_keep_the_rest() {
    let dir = tempfile::tempdir().unwrap();
    let (cache, old) = (open(dir.path()), origin("a", 0));
    store(&cache, &old, 30..70);
    assert!(serves(&cache, &old, 31..69) && !serves(&cache, &old, 29..31));
    // The test's page contents depend on `times` modulo 256, so the new version has the same bytes.
    let new = origin("a", 256);
    cache.coherence.note_change(&old.key, old.version, new.version, &(40..41));
    cache.coherence.save();
    drop(cache);
    let cache = open(dir.path());
    assert_eq!([30..32, 32..33, 64..70].map(|range| serves(&cache, &new, range)), [true, false, true]);
    assert!(!serves(&cache, &old, 64..70) && cache.report().used_bytes == 0);
}

#[test]
fn a_file_that_was_changing_survives_a_kill_but_not_a_reboot() {
    let dir = tempfile::tempdir().unwrap();
    let cache = open(dir.path());
    ["a", "b"].iter().for_each(|name| store(&cache, &origin(name, 0), 0..1));
    cache.coherence.mark_unsynced(&origin("a", 0).key, false).unwrap();
    for (boot, kept) in [(boot_id(), 2), (boot_id() ^ 2, 1)] {
        let mut index = Index::new(4 << 20, None);
        index.load(Snapshot::read(&cache.store.disk.read_index().unwrap()), boot);
        assert!(index.used == kept && index.entry(&origin("b", 0).key).is_some());
    }
}

#[test]
fn damage_to_any_file_never_gives_a_wrong_page() {
    let mut served = 0;
    for seed in 0..std::env::var("TIERFS_FUZZ").map_or(60, |count| count.parse().unwrap()) {
        let (dir, mut random) = (tempfile::tempdir().unwrap(), fastrand::Rng::with_seed(seed));
        let (cache, origins) = (open(dir.path()), ["a", "b", "c"].map(|name| origin(name, seed)));
        for origin in origins.iter().cycle().take(6) {
            cache.coherence.forget(&origins[random.usize(..3)].key);
            store(&cache, origin, 28..36);
            cache.coherence.save();
        }
        drop(cache);
        let name = ["index", "pages", "sums", "format"][seed as usize % 4];
        let file = std::fs::File::options().write(true).open(dir.path().join(format!("cache/tierfs-{name}"))).unwrap();
        let len = file.metadata().unwrap().len();
        match random.bool() {
            true => file.set_len(random.u64(..len)).unwrap(),
            false if name == "format" => file.write_all_at(b"?", random.u64(..len)).unwrap(),
            false => (0..1 + len / 2000).for_each(|_| file.write_all_at(&[random.u8(..)], random.u64(..len)).unwrap()),
        }
        let cache = open(dir.path());
        served += origins.iter().filter(|origin| serves(&cache, origin, 28..36)).count();
        store(&cache, &origin("d", 0), 0..40);
        assert!(serves(&cache, &origin("d", 0), 0..40));
    }
    assert!(served > 10);
}

/// Records with right checksums and absurd content get past the first line of defence.
#[test]
fn no_run_of_records_breaks_the_index() {
    for seed in 0..std::env::var("TIERFS_FUZZ").map_or(3000, |count| 50 * count.parse::<u64>().unwrap()) {
        let random = &mut fastrand::Rng::with_seed(seed);
        let (mut chain, mut bytes) = (Chain::default(), INDEX_HEADER.to_vec());
        for _ in 0..40 {
            let [a, b, c, d] =
                [(); 4].map(|()| if random.u8(..8) == 0 { u64::MAX >> random.u32(..64) } else { random.u64(..5) });
            let file = FileRecord {
                key: vec![b as u8; c as usize % 12].into(),
                version: Version::stored(c, d),
                unsynced_boot: d / 4,
            };
            let slot = Slot { file: b as u32, pages: random.u32(..) >> random.u32(..32), number: c, nonce: d };
            let record = [
                Record::File(a as u32, file),
                Record::Put(a as u32, slot),
                Record::Free(a as u32),
                Record::Forget(a as u32),
            ];
            chain.encode(&record[[0, 0, 1, 1, 1, 2, 3][random.usize(..7)]], &mut bytes);
        }
        let mut index = Index::new(1 << 20, Some(Policy::Cost));
        index.load(Snapshot::read(&bytes), 1);
        assert_eq!(index.files.iter().map(|(_, entry)| entry.pages).sum::<u64>(), index.used);
        index.keys_with_prefix(b"").iter().for_each(|key| index.forget(key));
        assert!(index.used == 0 && index.all_records().is_empty());
    }
}

#[test]
fn the_monitor_pauses_below_its_threshold_and_tries_again() {
    let config = SsdConfig { cmf_window: 100 * PAGE, ..SsdConfig::default() };
    let (mut monitor, now) = (cmf::Monitor::default(), Instant::now());
    for (hits, paused) in [(20, false), (19, true)] {
        (0..100).for_each(|read| monitor.note(&config, 1, read < hits, now));
        assert_eq!(monitor.is_paused(now), paused);
    }
    assert!(!monitor.is_paused(now + config.cmf_pause));
}

/// Reads a whole file of `size` pages. Returns how many had to be fetched.
fn read_whole(index: &mut Index, name: usize, size: u64) -> u64 {
    let Origin { key, .. } = origin(&name.to_string(), 0);
    let (file, mut fetched) = (FileRecord { key, version: Version::stored(size * PAGE, 0), unsynced_boot: 0 }, 0);
    for (number, pages) in numbers(&(0..size)).map(|number| (number, within(number, &(0..size)))) {
        if index.locate(&file.key, file.version, &pages).is_some() {
            index.touch(&file.key, &pages, Pattern::Sequential);
            continue;
        }
        fetched += pages.end - pages.start;
        let reserved = index.reserve(&file, number, mask(number, &pages)).unwrap();
        let freed = std::mem::take(&mut index.freed);
        index.recycle(freed, Some(reserved.slot));
        index.commit(&file, &reserved, Pattern::Sequential, true);
        index.records.clear();
    }
    fetched
}

#[test]
fn hand_worked_eviction_by_size() {
    // For 100 pages: that size, then a tenth above, a tenth below, a fifth above; and far below, as many as it takes.
    for (sizes, evicted) in
        [([90, 110, 100], &[2][..]), ([90, 110, 120], &[1]), ([95, 115, 120], &[0, 1]), ([60, 40, 300], &[0, 1])]
    {
        let mut index = Index::new(1 << 30, None);
        index.budget = sizes.iter().sum();
        (0..3).for_each(|name| _ = read_whole(&mut index, name, sizes[name]));
        read_whole(&mut index, 3, 100);
        let gone: Vec<usize> = (0..3).filter(|name| index.entry(&origin(&name.to_string(), 0).key).is_none()).collect();
        assert_eq!(gone, evicted, "{sizes:?}");
    }
}

#[test]
fn a_file_that_cannot_fit_evicts_nothing() {
    let mut index = Index::new(4 << 20, None);
    read_whole(&mut index, 0, 100);
    let Origin { key, version, .. } = origin("huge", 0);
    assert!(index.reserve(&FileRecord { key, version, unsynced_boot: 0 }, 0, 1).is_none() && index.used == 100);
}

/// Prints the table in docs/ssd-cache.md.
#[test]
fn whole_file_workload() {
    let mut results = Vec::new();
    for (name, policy) in [("size", None), ("cost", Some(Policy::Cost)), ("lru", Some(Policy::Lru))] {
        let random = &mut fastrand::Rng::with_seed(1);
        let sizes: Vec<u64> = (0..400).map(|_| (256.0 * 64f64.powf(random.f64())) as u64).collect();
        let mut index = Index::new(sizes.iter().sum::<u64>() * PAGE / 5, policy);
        let (mut seen, mut whole, mut evicted, mut again) = ([false; 400], Vec::new(), 0, 0);
        let mut missed = 0;
        for _ in 0..4000 {
            let file = 401f64.powf(random.f64()) as usize - 1;
            let fetched = read_whole(&mut index, file, sizes[file]);
            missed += usize::from(fetched > 0);
            again += if std::mem::replace(&mut seen[file], true) { fetched } else { 0 };
            whole.extend((!whole.contains(&file)).then_some(file));
            let before = whole.len();
            whole.retain(|&file| {
                index.entry(&origin(&file.to_string(), 0).key).is_some_and(|entry| entry.pages == sizes[file])
            });
            evicted += before - whole.len();
            assert!(index.used <= index.budget);
        }
        println!("| `{name}` | {missed} | {evicted} | {} |", crate::base::text::bytes(again * PAGE));
        results.push((evicted, again));
    }
    assert!(results.iter().all(|&(evicted, _)| evicted > 0) && results[1] < results[2]);
}

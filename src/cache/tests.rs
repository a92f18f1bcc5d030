use std::ops::Range;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::prefetch::Payoff;
use super::*;
use crate::config::{Policy, Prefetch};
use Pattern::{Random, Sequential};

/// The paper's devices, in MB/s.
const SSD: Shape = Shape { segment: 4, window: 16, break_even: 0.1, throughput: [160.0, 120.0], write_penalty: 4.0 };
const HDD: Shape = Shape { throughput: [80.0, 40.0], ..SSD };
const S: Source = Source { tier: 0, file: FileId(0), name: 0 };
const H: Source = Source { tier: 1, file: FileId(1), name: 1 << 40 };

fn cache<P>(capacity: u64, policy: Policy, prefetch: Prefetch) -> Cache<P> {
    let mut cache = Cache::new(capacity, policy, prefetch);
    cache.add_tier(SSD);
    cache.add_tier(HDD);
    cache
}

/// Reads one page. Returns what was fetched for it.
fn touch(cache: &mut Cache<()>, source: Source, pattern: Pattern, page: u64) -> Range<u64> {
    let (asked, mut hit) = (page..page + 1, false);
    cache.read(source, pattern, &asked, |_, ()| hit = true);
    let fetched = if hit { 0..0 } else { cache.miss(source, pattern, &asked, 1) };
    cache.fill(source, pattern, &fetched, &asked, false, |_| ());
    fetched
}

fn held<P>(cache: &mut Cache<P>, source: Source) -> Vec<u64> {
    let mut pages = Vec::new();
    cache.update(source, &(0..u64::MAX), |page, _| pages.push(page));
    pages.sort();
    pages
}

fn check_invariants<P>(cache: &Cache<P>) {
    let Cache { store, order, .. } = cache;
    assert!(store.pages_held() <= cache.capacity);
    let pages = |indices: &[u32]| indices.iter().map(|&index| u64::from(store[index].len())).sum::<u64>();
    let mut queued = order.readahead.members(&order.links);
    assert_eq!(pages(&queued), order.readahead_pages);
    for l1 in &cache.culler.lists {
        assert!(l1.queue.len() <= l1.n1 as usize);
    }
    let counted: u64 = cache.tiers.iter().flat_map(|tier| &tier.groups).map(|group| group.counters.held).sum();
    let mut usages = Vec::new();
    for (number, queue) in order.queues.iter().enumerate() {
        for index in queue.members(&order.links) {
            assert_eq!(store[index].usage.queue(), number);
            usages.push(&store[index].usage);
            queued.push(index);
        }
    }
    order.policy.check_invariants(&usages);
    assert_eq!((pages(&queued), counted), (store.pages_held(), store.pages_held()));
    assert_eq!(queued.len(), store.segment_count());
    for (index, segment) in store.iter() {
        assert_eq!(store.find(segment.file, segment.number), Some(index));
        assert!(segment.present != 0 && segment.prefetched & !segment.present == 0);
    }
}

#[test]
fn the_papers_cost_table() {
    let cache = cache::<()>(8, Policy::Cost, Prefetch::Off);
    let costs = [(0, Sequential), (0, Random), (1, Sequential), (1, Random)];
    assert_eq!(costs.map(|(tier, pattern)| cache.cost(tier, pattern, &[0, 1])), [1.0, 4.0 / 3.0, 2.0, 4.0]);
}

/// Reads one HDD page (cost 4) at time `start + 1`, then SSD pages (cost 1) until the HDD page is evicted.
/// Returns how many SSD pages that took.
fn lifetime(policy: Policy, capacity: u64, start: u64) -> u64 {
    let mut cache = cache(capacity, policy, Prefetch::Off);
    cache.order.clock.now = start;
    touch(&mut cache, H, Random, 0);
    let mut count = 0;
    while cache.holds(H.file) {
        touch(&mut cache, S, Sequential, count);
        count += 1;
    }
    count
}

#[test]
fn hand_worked_evictions() {
    // Room for 3. After n SSD pages the time is n + 1; the HDD tail has stamp 1, and the SSD tail stamp n - 1.
    // lru: stamp 1 is the least at the first eviction.
    assert_eq!(lifetime(Policy::Lru, 3, 0), 3);
    // timestamp: 1 x 4 < (n - 1) x 1 first holds at n = 6.
    assert_eq!(lifetime(Policy::Timestamp, 3, 0), 6);
}

#[test]
fn hand_worked_eviction_by_cost() {
    // A tick is 8 pages. With no evidence yet, a tail is worth its cost over the middle of its bucket of ages.
    for (hdd_cost, survivor) in [(4.0, H), (2.0, S)] {
        let mut cache = cache(8, Policy::Cost, Prefetch::Off);
        cache.set_throughput(1, Random, 160.0 / hdd_cost);
        touch(&mut cache, H, Random, 0);
        cache.order.advance(7, cache.store.segment_count());
        touch(&mut cache, S, Sequential, 0);
        // The HDD's page is one tick old and the SSD's none: 4 / 1.5 beats 1 / 0.5, and 2 / 1.5 does not.
        cache.resize(1);
        assert_eq!([S, H].map(|source| cache.holds(source.file)), [S, H].map(|source| source.tier == survivor.tier));
    }
}

#[test]
fn cost_learns_to_keep_what_comes_back() {
    // 200 pages come round again and again, amid twice as many that never do. Recency alone keeps none long enough.
    for (policy, expected) in [(Policy::Cost, 195..=200), (Policy::Lru, 0..=0)] {
        let (mut cache, mut hits) = (cache(256, policy, Prefetch::Off), 0);
        for step in 0..4000 {
            hits += u32::from(touch(&mut cache, H, Random, step % 200).is_empty() && step >= 3800);
            for n in 0..2 {
                touch(&mut cache, H, Random, 1000 + 2 * step + n);
            }
        }
        assert!(expected.contains(&hits), "{policy}: {hits}");
    }
}

#[test]
fn hand_worked_protection() {
    // Page 1 is read twice, page 2 is written, and then four more pages pass through a cache of three.
    for (policy, kept) in
        [(Policy::Lru, [4, 5, 6]), (Policy::Slru, [1, 5, 6]), (Policy::Swt, [2, 5, 6]), (Policy::Srt, [1, 2, 6])]
    {
        let mut cache = cache(3, policy, Prefetch::Off);
        for _ in 0..2 {
            touch(&mut cache, H, Random, 1);
        }
        cache.write(H, Random, &(2..3), |_| ());
        for page in 3..7 {
            touch(&mut cache, H, Random, page);
        }
        assert_eq!(held(&mut cache, H), kept, "{policy}");
        assert_eq!(
            cache.take_write_backs().collect::<Vec<_>>(),
            Vec::from_iter((!kept.contains(&2)).then_some((H.file, 2..3)))
        );
    }
}

#[test]
fn cost_adds_the_price_of_writing_a_dirty_page() {
    let mut cache = cache(2, Policy::Cost, Prefetch::Off);
    cache.write(H, Random, &(0..1), |_| ());
    for page in 1..12 {
        touch(&mut cache, H, Random, page);
    }
    assert_eq!(held(&mut cache, H), [0, 11]);
}

#[test]
fn only_the_literal_rule_decays_with_uptime() {
    assert_eq!(lifetime(Policy::Cost, 3, 1000), lifetime(Policy::Cost, 3, 0));
    // 1001 x 4 < 1000 + n - 1 first holds at n = 3006.
    assert_eq!(lifetime(Policy::Timestamp, 3, 1000), 3006);
}

#[test]
fn a_hit_moves_a_page_to_the_head_of_its_queue() {
    for policy in [Policy::Lru, Policy::Timestamp] {
        let mut cache = cache(3, policy, Prefetch::Off);
        for page in [1, 2, 3, 1, 4] {
            touch(&mut cache, H, Random, page);
        }
        assert_eq!(held(&mut cache, H), [1, 3, 4], "{policy}");
        assert_eq!(cache.counters(1, Random), Counters { held: 3, hits: 1, misses: 4, ..Counters::default() });
    }
}

#[test]
fn a_cheap_scan_does_not_flush_costly_pages() {
    for (policy, kept) in [(Policy::Cost, 128), (Policy::Lru, 0)] {
        let mut cache = cache(256, policy, Prefetch::Segment);
        cache.set_throughput(0, Sequential, 240.0);
        for page in 0..128 {
            touch(&mut cache, H, Sequential, page);
        }
        for page in 0..1024 {
            touch(&mut cache, S, Sequential, page);
        }
        assert_eq!(cache.pages_held(H.file), kept, "{policy}");
    }
}

#[test]
fn hand_worked_culling() {
    let mut cache = cache(100, Policy::Cost, Prefetch::Segment);
    cache.culler.lists[1].n1 = 2.0;
    // A miss reads the pages before it as well as those after.
    assert_eq!(touch(&mut cache, H, Random, 2), 0..4);
    assert_eq!(touch(&mut cache, H, Random, 9), 8..12);
    // This hit puts segment 0 at the head of L1, so segment 2 is the one to go to L2, and keeps only page 9.
    assert_eq!(touch(&mut cache, H, Random, 0), 0..0);
    assert_eq!(touch(&mut cache, H, Random, 16), 16..20);
    assert_eq!(held(&mut cache, H), [0, 1, 2, 3, 9, 16, 17, 18, 19]);
    // A hit in L2 leaves L1 alone. The next miss culls segment 0, which keeps both pages that were asked for.
    assert_eq!(touch(&mut cache, H, Random, 9), 0..0);
    assert_eq!(touch(&mut cache, H, Random, 27), 24..28);
    assert_eq!(held(&mut cache, H), [0, 2, 9, 16, 17, 18, 19, 24, 25, 26, 27]);
    let counters = Counters { held: 11, hits: 2, misses: 4, prefetch_used: 1, prefetch_wasted: 5 };
    assert_eq!(cache.counters(1, Random), counters);
}

#[test]
fn hand_worked_n1_feedback() {
    // Room for 10 whole segments, so B1 and B2 are one segment each. 16 culled segments and 6 whole ones fill it.
    let mut cache = cache(40, Policy::Lru, Prefetch::Segment);
    cache.culler.lists[1].n1 = 6.0;
    cache.tiers[1].prefetcher.payoff = Payoff::new(0.0);
    for segment in 0..22 {
        touch(&mut cache, H, Random, segment * 4);
    }
    assert_eq!(cache.store.pages_held(), 40);
    // Three prefetch hits, each at L1's tail: N1 += 3.
    for segment in 16..19 {
        touch(&mut cache, H, Random, segment * 4 + 1);
    }
    assert_eq!(cache.culler.lists[1].n1, 9.0);
    // Two more, and a cache hit at L2's tail. Alpha is 4 pages over 1, and L1 has 6 segments: N1 = 6 + 2 - 4 x 1.
    for page in [19 * 4 + 1, 20 * 4 + 1, 0] {
        touch(&mut cache, H, Random, page);
    }
    assert_eq!(cache.culler.lists[1].n1, 4.0);
    assert_eq!(cache.culler.lists[1].queue.len(), 4);
}

/// A working set on the HDD fits in the cache, beside uniform reads of an SSD file that is far too large for it.
#[test]
fn costly_prefetched_pages_are_not_culled_to_make_room_for_cheap_pages() {
    let (capacity, hot_pages) = (12_288, 8_192);
    let mut cache = Cache::new(capacity, Policy::Cost, Prefetch::Segment);
    cache.add_tier(Shape { segment: 8, break_even: 0.4, throughput: [400.0, 50.0], ..SSD });
    cache.add_tier(Shape { segment: 32, break_even: 0.12, throughput: [80.0, 10.0], ..SSD });
    let mut random = fastrand::Rng::with_seed(1);
    let mut misses = |cache: &mut Cache<()>, source, pages: u64, request: u64| {
        let first = random.u64(..pages / request) * request;
        let (asked, mut hits) = (first..first + request, 0);
        cache.read(source, Random, &asked, |_, ()| hits += 1);
        if hits < request {
            let fetched = cache.miss(source, Random, &asked, request - hits);
            cache.fill(source, Random, &fetched, &asked, false, |_| ());
        }
        u64::from(hits < request)
    };
    let mut hdd_misses = 0;
    for round in 0..6_000 {
        for _ in 0..3 {
            misses(&mut cache, S, 8 * capacity, 16);
        }
        if round >= 1_000 {
            hdd_misses += misses(&mut cache, H, hot_pages, 4);
        }
    }
    let hot_segments = hot_pages / 32;
    assert!(hdd_misses <= hot_segments * 3 / 2, "{hdd_misses} misses for {hot_segments} segments");
}

#[test]
fn prefetch_backs_off_and_resumes() {
    let mut cache = cache(400, Policy::Cost, Prefetch::Segment);
    let mut random = fastrand::Rng::with_seed(1);
    let mut fetched = |cache: &mut Cache<()>, pages_of_each: u64| {
        let first = random.u64(..1 << 30) * 4;
        (first..first + pages_of_each).map(|page| touch(cache, H, Random, page).count()).collect::<Vec<_>>()
    };
    assert_eq!(fetched(&mut cache, 1), [4]);
    for _ in 0..30 {
        fetched(&mut cache, 1);
    }
    assert_eq!(fetched(&mut cache, 1), [1]);
    assert_eq!(fetched(&mut cache, 3), [1, 3, 0]);
    for _ in 0..5 {
        fetched(&mut cache, 3);
    }
    assert_eq!(fetched(&mut cache, 3), [4, 0, 0]);
}

#[test]
fn a_cheap_streams_window_survives_in_a_cache_full_of_costly_pages() {
    let mut cache = cache(256, Policy::Cost, Prefetch::Segment);
    cache.set_throughput(1, Random, 0.001);
    for page in 0..256 {
        touch(&mut cache, H, Random, page);
    }
    cache.fill(S, Sequential, &(0..16), &(0..0), false, |_| ());
    assert_eq!(cache.pages_held(S.file), 16);
    // If the stream never comes, the window goes within a turnover.
    for page in 256..600 {
        touch(&mut cache, H, Random, page);
    }
    assert_eq!(cache.counters(0, Sequential), Counters { prefetch_wasted: 16, ..Counters::default() });
}

#[derive(Clone, Debug)]
enum Step {
    Read,
    Write(u8),
    Invalidate(u8),
    Resize(u64),
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

    #[test]
    fn the_cache_agrees_with_a_byte_array(
        policy in prop::sample::select(vec![Policy::Cost, Policy::Cost, Policy::Timestamp, Policy::Lru, Policy::Slru, Policy::Srt]),
        prefetch in prop::sample::select(vec![Prefetch::Segment, Prefetch::Readahead, Prefetch::Off]),
        steps in prop::collection::vec((0..2usize, prop::option::of(0..200u64), 1..24u64, prop_oneof![
            12 => Just(Step::Read),
            2 => any::<u8>().prop_map(Step::Write),
            1 => any::<u8>().prop_map(Step::Invalidate),
            1 => (1..150u64).prop_map(Step::Resize),
        ]), 1..300),
    ) {
        let mut cache = cache(64, policy, prefetch);
        let mut files = [0, 1].map(|_| ((0..=255).collect::<Vec<u8>>(), Streams::default(), 0));
        for (which, start, len, step) in steps {
            let (source, (bytes, streams, position)) = ([S, H][which], &mut files[which]);
            let start = start.unwrap_or(*position % 200);
            let pages = start..start + len;
            *position = pages.end;
            match step {
                Step::Read => {
                    let (pattern, ahead) = cache.classify(source.tier, streams, &pages);
                    let mut missing: Vec<u64> = pages.clone().collect();
                    cache.read(source, pattern, &pages, |page, byte| {
                        assert_eq!(*byte, bytes[page as usize]);
                        missing.retain(|&other| other != page);
                    });
                    if let (Some(&first), Some(&last)) = (missing.first(), missing.last()) {
                        let fetched = cache.miss(source, pattern, &(first..last + 1), missing.len() as u64);
                        assert!(fetched.start <= first && last < fetched.end);
                        cache.fill(source, pattern, &fetched, &pages, false, |page| bytes[page as usize]);
                    }
                    let ahead = cache.trim(source, ahead.start..ahead.end.min(256));
                    cache.fill(source, pattern, &ahead, &(0..0), false, |page| bytes[page as usize]);
                }
                Step::Write(byte) => {
                    bytes[start as usize..pages.end as usize].fill(byte);
                    cache.update(source, &pages, |_, held| *held = byte);
                }
                Step::Invalidate(byte) => {
                    bytes[start as usize..pages.end as usize].fill(byte);
                    cache.invalidate(source, &pages);
                }
                Step::Resize(capacity) => cache.resize(capacity),
            }
            check_invariants(&cache);
            cache.update(source, &(0..u64::MAX), |page, byte| assert_eq!(*byte, bytes[page as usize]));
        }
    }
}

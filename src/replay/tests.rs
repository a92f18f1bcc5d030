use std::fmt::Write as _;
use std::io::Write;

use super::trace::Request;
use super::*;
use crate::cache::Cull;
use crate::config::Prefetch;

fn requests(input: &[u8]) -> Result<Vec<Request>, String> {
    let mut all = Vec::new();
    Trace::read(input)?.stream(|batch| all.extend_from_slice(batch)).unwrap();
    Ok(all)
}

fn pages(numbers: impl IntoIterator<Item = u64>) -> Trace {
    let mut text = String::new();
    for number in numbers {
        writeln!(text, "{number}").unwrap();
    }
    Trace::read(text.as_bytes()).unwrap()
}

fn flat(policy: &str, cache_pages: u64) -> Setup {
    Setup {
        contender: policy.parse().unwrap(),
        prefetch: Prefetch::Off,
        cull: Cull::Adaptive,
        cache_pages,
        ssd_share: Some(50),
        flat_costs: Some([1.0, 3.0]),
        write_back: true,
        write_penalty: 1.0,
    }
}

fn outcome(trace: &Trace, setup: Setup) -> Row {
    run(trace, setup, |_| {}).unwrap()
}

#[test]
fn every_format_gives_the_same_requests_however_it_is_saved() {
    let expected =
        |write: bool| vec![Request { file: 0, write: false, pages: 2..3 }, Request { file: 0, write, pages: 5..6 }];
    let samples = [
        ("#N/A,web,0,Read,8192,4096,7\n2,web,0,Write,20992,512,7\n", true),
        (
            "Timestamp,Hostname,DiskNumber,Type,Offset,Size,ResponseTime\n1;\"web\";0;r; 8192 ;1;\n;;\n2;web;0;W;20480;9;0",
            true,
        ),
        ("16 8 0 0\n\n41 1 0 1\n", false),
        ("page\n2\n# a remark\n5", false),
        (
            "fio version 2 iolog\n/a b add\n/a b open\n/a b read 8192 4096\n/a b sync 0 0\n/a b write 20480 1\n/a b close\n",
            true,
        ),
        ("fio version 3 iolog\n0 f add\n10 f read 8192 4096\n20 f write 20480 1\n", true),
    ];
    for (text, write) in samples {
        let mut gzipped = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
        gzipped.write_all(text.as_bytes()).unwrap();
        let forms: [Vec<u8>; 6] = [
            text.into(),
            format!("\u{feff}{}", text.replace('\n', "\r\n")).into(),
            text.replace('\n', "\r").into(),
            text.to_uppercase().into(),
            format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect(),
            gzipped.finish().unwrap(),
        ];
        forms.iter().for_each(|form| assert_eq!(requests(form), Ok(expected(write)), "{text}"));
    }
}

#[test]
fn a_bad_line_is_named_by_its_number() {
    for (text, complaint) in [
        ("1\r\n\r\n2x\r\n", "line 3: the page number, \"2x\", is not a whole number"),
        ("8 8 0 0\n8\n", "line 2: the sector count is missing"),
        ("1,h,0,Read,0,1,0\n1,h,0,Trim,0,1,0", "line 2: the type in column 4, \"Trim\", is neither Read nor Write"),
        ("1,h,0,Read,0,1099511627776,0", "line 1: a request of 1 TiB is absurd; the limit is 2 GiB"),
        ("1,h,0,Read,-5,1,0", "line 1: the offset, \"-5\", is not a whole number"),
        ("18446744073709551615", "line 1: the page number is too large"),
        ("Time,Host,Disk,Type,Size,Offset,Rest\n", "line 1: the offset must be column 5, as in MSR's traces"),
        ("Dear\nreader\nof\n", "line 3: this is not MSR CSV, an ARC .lis, a page number or a fio iolog"),
        (&"1".repeat(100_000), "line 1: the line is too long to be part of a trace"),
        ("\n", "there is no read or write in this trace"),
    ] {
        assert_eq!(requests(text.as_bytes()), Err(complaint.into()));
    }
}

#[test]
fn flat_costs_follow_the_extents() {
    // The hash puts extent 0 at 0 of 100, and extent 1 at 69.
    let trace = pages([0, 256, 0, 257]);
    let costs = [0, 69, 70].map(|share| outcome(&trace, Setup { ssd_share: Some(share), ..flat("lru", 9) }).miss_cost);
    assert_eq!((costs, outcome(&trace, flat("lru", 9)).hit_ratio, trace.footprint), ([9.0, 7.0, 3.0], 0.25, 3));
}

#[test]
fn the_device_model_charges_seeks_and_the_write_penalty() {
    let trace =
        Trace::read(&b"0,h,0,Read,0,4096,0\n0,h,0,Read,4096,4096,0\n0,h,0,Write,40960,1,0\n0,h,0,Write,40960,1,0"[..])
            .unwrap();
    let (seek, page) = (0.008, 4096.0 / 150e6);
    for policy in ["lru", "arc", "oracle"] {
        for (write_back, writes) in [(true, 1.0), (false, 2.0)] {
            let setup =
                Setup { ssd_share: Some(0), flat_costs: None, write_back, write_penalty: 4.0, ..flat(policy, 9) };
            let expected = seek + 2.0 * page + writes * 4.0 * (seek + page);
            assert!((outcome(&trace, setup).miss_cost - expected).abs() < 1e-9, "{policy}");
        }
    }
}

#[test]
fn hand_worked_baselines() {
    // In room for two, ARC keeps the page that was used twice through a scan. The oracle keeps page 2 as well.
    let trace = pages([1, 1, 2, 3, 4, 1, 2]);
    assert_eq!(["lru", "arc", "oracle"].map(|policy| outcome(&trace, flat(policy, 2)).misses), [6, 5, 4]);
}

#[test]
fn cost_recovers_from_a_new_working_set_as_fast_late_as_early() {
    const CACHE: u64 = 1000;
    // Each set fills four fifths of the cache. All are on the HDD but the last, whose misses are counted.
    let misses_in_last = |policy: &str, earlier_sets: u64| {
        let (mut text, mut random) = (String::from("fio version 2 iolog\n"), fastrand::Rng::with_seed(1));
        let mut misses = [0; 2];
        for set in 0..=earlier_sets {
            let medium = if set < earlier_sets { "hdd" } else { "ssd" };
            for _ in 0..20 * CACHE {
                writeln!(text, "tierfs-{medium}-{set} read {} 1", random.u64(..CACHE * 4 / 5) * 8 * 4096).unwrap();
            }
            if set + 1 >= earlier_sets {
                let setup = Setup { ssd_share: None, ..flat(policy, CACHE) };
                misses = [misses[1], outcome(&Trace::read(text.as_bytes()).unwrap(), setup).misses];
            }
        }
        misses[1] - misses[0]
    };
    let [cost, timestamp] = ["cost", "timestamp"].map(|policy| [2, 20].map(|sets| misses_in_last(policy, sets)));
    println!("misses early and late: cost {cost:?}, timestamp {timestamp:?}");
    assert!(cost[1] <= cost[0] * 11 / 10 && timestamp[1] > 2 * timestamp[0] && 2 * cost[1] < timestamp[1]);
}

#[test]
fn the_plot_has_a_line_for_each_policy_in_each_panel() {
    let trace = pages((0..3000).map(|n| n * n % 1499));
    let row = |(policy, share)| outcome(&trace, Setup { ssd_share: Some(share), ..flat(policy, 100) });
    let picture = plot("a <b>", &[("lru", 0), ("cost", 0), ("lru", 100), ("cost", 100)].map(row));
    assert_eq!((picture.matches("stroke-width='2'").count(), picture.matches("<circle").count()), (4, 8));
    assert!(picture.contains("a &lt;b&gt;") && !picture.contains("NaN"));
}

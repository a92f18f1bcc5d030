//! Test suites that others wrote.

use std::path::Path;
use std::process::Command;

use super::{REPO, assert_has, succeeds};

pub fn fsx(scratch: &Path, file: &Path, operations: u64, seed: u64, holes: bool) {
    let config = scratch.join("fsx.toml");
    let extra = if holes { "posix_fallocate = 1\npunch_hole = 1\n" } else { "" };
    let weights = "close_open = 0.2\nfsync = 0.05\nfdatasync = 0.05\ninvalidate = 0.2\nposix_fadvise = 2\nsendfile = 1\ncopy_file_range = 1\n";
    std::fs::write(&config, format!("flen = 1048576\n[weights]\n{weights}{extra}")).unwrap();
    let mut fsx = Command::new("fsx");
    fsx.args(["-N", &operations.to_string(), "-S", &seed.to_string(), "-P"])
        .arg(scratch)
        .arg("-f")
        .arg(config)
        .arg(file);
    assert_has(&succeeds(&mut fsx), "All operations completed A-OK!");
}

pub fn pjdfstest(dir: &Path) {
    let config = format!("{REPO}/mount-tests/rig/pjdfstest.toml");
    let report = succeeds(Command::new("pjdfstest").args(["-c", &config, "-p"]).arg(dir));
    let summary = report.lines().last().unwrap();
    print!("[{summary}] ");
    assert!(summary.contains(" 0 failed") && summary.contains(" 0 expected failures"), "{report}");
    let passed = summary.split(", ").find_map(|part| part.strip_suffix(" passed")).unwrap();
    assert!(passed.parse::<u32>().unwrap() >= 370, "too many were skipped:\n{report}");
}

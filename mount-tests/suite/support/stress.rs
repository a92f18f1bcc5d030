//! Threads that write and read one file at once, each checking every byte that it reads.

use std::fs::File;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::Path;

const THREADS: usize = 6;
/// Not a multiple of the page size, so that neighbours share pages and segments.
const SHARE: usize = 150_001;

/// Each thread owns a share of the file. Returns what the file must hold, and how many calls failed.
///
/// A byte that a failed write covered may be old or new, so the thread writes it again until that succeeds.
pub fn run(path: &Path, rounds: usize) -> (Vec<u8>, usize) {
    let open = |flags| File::options().read(true).write(true).custom_flags(flags).open(path).unwrap();
    let work = |thread: usize| {
        let mut random = fastrand::Rng::with_seed(thread as u64);
        let (file, base) = (open(if thread.is_multiple_of(2) { libc::O_DIRECT } else { 0 }), thread * SHARE);
        let (mut model, mut failures) = (vec![0; SHARE], 0);
        for round in 0..rounds {
            let start = random.usize(..SHARE);
            let range = start..SHARE.min(start + random.usize(1..if round % 8 == 0 { SHARE } else { 9000 }));
            let offset = (base + start) as u64;
            if random.u8(..3) == 0 {
                random.fill(&mut model[range.clone()]);
                while file.write_all_at(&model[range.clone()], offset).is_err() {
                    failures += 1;
                    assert!(failures < 10 * rounds, "the file takes no writes");
                }
                continue;
            }
            if round % 16 == 0 {
                super::drop_kernel_pages(&file);
            }
            let mut bytes = vec![0; range.len()];
            match file.read_exact_at(&mut bytes, offset) {
                Ok(()) => assert!(bytes == model[range], "thread {thread} read wrong bytes in round {round}"),
                Err(error) if error.raw_os_error().is_some() => failures += 1,
                Err(_) => panic!("thread {thread} met a false end of file in round {round}"),
            }
        }
        (model, failures)
    };
    std::thread::scope(|scope| {
        let threads: Vec<_> = (0..THREADS).map(|thread| scope.spawn(move || work(thread))).collect();
        let (shares, failures): (Vec<_>, Vec<_>) = threads.into_iter().map(|thread| thread.join().unwrap()).unzip();
        (shares.concat(), failures.iter().sum())
    })
}

/// What the file holds at the start.
pub fn blank() -> Vec<u8> {
    vec![0; THREADS * SHARE]
}

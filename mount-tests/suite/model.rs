//! Random operations, run on a pool and on a plain directory, must have the same outcomes.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};

use fastrand::Rng;
use rustix::fs::{CWD, FallocateFlags, RenameFlags};

use crate::support::*;

const TIERS: [&str; 3] = ["a", "b", "c"];

fn random_path(random: &mut Rng) -> PathBuf {
    (0..[1, 1, 2, 2, 3][random.usize(..5)]).map(|_| ["p", "q", "r"][random.usize(..3)]).collect()
}

/// What must be equal in the pool and the plain directory. Follows no symlink, and leaves out a directory's size and
/// link count, which differ in a pool.
fn describe(path: &Path) -> io::Result<String> {
    let metadata = fs::symlink_metadata(path)?;
    let detail = if metadata.is_dir() {
        names(path).join(",")
    } else if metadata.is_symlink() {
        format!("{:?}", fs::read_link(path)?)
    } else {
        let hash = std::hash::BuildHasher::hash_one(&rustc_hash::FxBuildHasher, fs::read(path)?);
        format!("{} {} {hash:x}", metadata.nlink(), metadata.len())
    };
    Ok(format!("{:o} {detail}", metadata.mode()))
}

fn describe_tree(root: &Path, path: &Path) -> String {
    let children = if stat(root.join(path)).is_dir() { names(root.join(path)) } else { Vec::new() };
    let below: String = children.iter().map(|name| describe_tree(root, &path.join(name))).collect();
    format!("{path:?} {}\n{below}", describe(&root.join(path)).unwrap())
}

/// Does the operation that `seed` stands for. Returns a description of the operation, and its outcome.
fn operate(root: &Path, held: &mut Option<File>, seed: u64) -> (String, Result<String, Option<i32>>) {
    let random = &mut Rng::with_seed(seed);
    let (kind, relative) = (random.u8(..24), [random_path(random), random_path(random)]);
    let [path, other] = relative.each_ref().map(|path| root.join(path));
    let (offset, bytes) = (random.u64(..300_000), noise(seed, random.usize(1..150_000)));
    let open = |flags| File::options().read(true).write(true).custom_flags(flags | libc::O_NOFOLLOW).open(&path);
    let read = |file: &File| {
        let mut buffer = vec![0; bytes.len()];
        drop_kernel_pages(file);
        let count = file.read_at(&mut buffer, offset)?;
        Ok(format!("{count} {:x}", std::hash::BuildHasher::hash_one(&rustc_hash::FxBuildHasher, buffer)))
    };
    let quiet = |outcome: io::Result<()>| outcome.map(|()| String::new());
    let outcome = match (kind, held.as_ref()) {
        (0..=2, _) => quiet(open(libc::O_CREAT).and_then(|file| file.write_all_at(&bytes, offset))),
        (3, _) => quiet(open(libc::O_CREAT | libc::O_TRUNC).and_then(|mut file| file.write_all(&bytes))),
        (4, _) => quiet(open(libc::O_APPEND).and_then(|mut file| file.write_all(&bytes))),
        (5, _) => quiet(open(0).and_then(|file| file.set_len(offset))),
        (6, _) => quiet(open(0).and_then(|file| {
            Ok(rustix::fs::fallocate(file, FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE, offset, 9999)?)
        })),
        (7 | 8, _) => open(0).and_then(|file| read(&file)),
        (9..=11, _) => quiet(fs::create_dir(&path)),
        (12, _) => quiet(fs::remove_dir(&path)),
        (13, _) => quiet(fs::remove_file(&path)),
        (14 | 15, _) => quiet(fs::rename(&path, &other)),
        (16, _) => {
            quiet(rustix::fs::renameat_with(CWD, &path, CWD, &other, RenameFlags::NOREPLACE).map_err(Into::into))
        }
        (17, _) => quiet(fs::hard_link(&path, &other)),
        (18, _) if seed.is_multiple_of(4) => quiet(std::os::unix::fs::symlink("nowhere", &path)),
        (18, _) => quiet(fs::set_permissions(&path, fs::Permissions::from_mode(random.u32(..0o1000)))),
        (19, _) => quiet(open(0).map(|file| *held = Some(file))),
        (20, Some(file)) => quiet(file.write_all_at(&bytes, offset)),
        (21, Some(file)) => read(file),
        _ => describe(&path),
    };
    (format!("operation {kind} on {relative:?}"), outcome.map_err(|error| error.raw_os_error()))
}

/// Rewrites, adds or deletes a file behind the pool's back, and does the same in the plain directory.
fn change_outside(rig: &Rig, random: &mut Rng) {
    let path = random_path(random);
    let holding =
        |path: &Path| TIERS.map(|tier| rig.path(tier).join(path)).into_iter().rfind(|it| it.symlink_metadata().is_ok());
    let (plain, bytes) = (rig.path("plain").join(&path), noise(random.u64(..), random.usize(..200_000)));
    match (plain.symlink_metadata(), holding(path.parent().unwrap()).filter(|dir| dir.is_dir())) {
        (Ok(metadata), _) if metadata.is_file() => {
            let delete = random.u8(..4) == 0 && metadata.nlink() == 1;
            for path in [holding(&path).unwrap(), plain] {
                if delete { fs::remove_file(path) } else { fs::write(path, &bytes) }.unwrap();
            }
        }
        (Err(_), Some(dir)) => [dir.join(path.file_name().unwrap()), plain].iter().for_each(|path| put(path, &bytes)),
        _ => return,
    }
    // An outside change must show at the next open.
    assert!(fs::read(rig.path("pool").join(&path)).ok() == fs::read(rig.path("plain").join(&path)).ok(), "{path:?}");
}

#[test]
fn the_pool_behaves_as_a_plain_directory() {
    for (seed, options) in [
        (1, "passthrough=true"),
        (2, "passthrough=false"),
        (3, "policy=lru,prefetch=readahead"),
        (4, "ssd_cache.path=cache,ssd_cache.size=2M"),
        (5, WRITE_BACK),
    ] {
        let rig = Rig::new();
        for name in TIERS.iter().chain(&["plain"]) {
            rig.tmpfs(name, "256m");
        }
        let mut pool = rig.mount("a=ssd:b=hdd:c=network", &format!("create=pfrd,memory=512K,{options}"));
        let (mut random, mut held, mut successes) = (Rng::with_seed(seed), [None, None], 0);
        let compare_trees = || {
            assert_eq!(describe_tree(&rig.path("pool"), "".as_ref()), describe_tree(&rig.path("plain"), "".as_ref()))
        };
        for step in 1..=6000 {
            let operation = random.u64(..);
            let (what, outcome) = operate(&pool.root, &mut held[0], operation);
            assert_eq!(
                outcome,
                operate(&rig.path("plain"), &mut held[1], operation).1,
                "seed {seed}, step {step}: {what}"
            );
            successes += u32::from(outcome.is_ok());
            match random.u16(..400) {
                0 => {
                    held = [None, None];
                    pool.remount();
                }
                1 => compare_trees(),
                2 => rig.sh("find pool plain -mindepth 1 -delete").clear(),
                3..20 => {
                    succeeds(&mut pool.command("flush"));
                    change_outside(&rig, &mut random);
                }
                _ => {}
            }
        }
        compare_trees();
        assert!(successes > 1200, "only {successes} operations did anything");
    }
}

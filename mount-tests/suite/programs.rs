//! Outside test suites and real programs.

use crate::support::*;

fn three_tiers(rig: &Rig) {
    for kind in ["ssd", "hdd", "nas"] {
        rig.tier(kind, kind);
    }
}

#[test]
fn fio_verifies_through_the_pool_and_then_on_each_tier() {
    let rig = Rig::new();
    three_tiers(&rig);
    let cases =
        [("ssd", "ssd", "true"), ("ssd", "ssd", "false"), ("hdd", "hdd", "true"), ("nas", "nas.server", "true")];
    for (number, (tier, store, passthrough)) in cases.into_iter().enumerate() {
        std::fs::create_dir(rig.path(format!("{tier}/{number}"))).unwrap();
        let _pool = rig.mount("ssd:hdd:nas", &format!("create=epff,memory=8M,passthrough={passthrough}"));
        rig.sh(&format!("DIR=pool/{number} fio {REPO}/examples/verify.fio"));
        assert_eq!(names(rig.path(format!("{store}/{number}"))).len(), 36);
        rig.sh(&format!("DIR={store}/{number} fio --verify_only {REPO}/examples/verify.fio"));
    }
}

#[test]
fn pjdfstest_passes_with_passthrough_and_without() {
    let rig = Rig::new();
    rig.tier("ssd", "a");
    rig.tier("ssd", "b");
    for (tiers, options) in [
        ("a:b=hdd", ""),
        ("a:b=hdd", "passthrough=false"),
        ("b=hdd:a", ""),
        ("a:b=hdd", "create=pfrd"),
        ("b=hdd:a", WRITE_BACK),
    ] {
        outside::pjdfstest(&rig.mount(tiers, options).root);
    }
}

#[test]
fn fsx_passes_on_every_medium_with_a_tiny_cache() {
    let rig = Rig::new();
    three_tiers(&rig);
    for (seed, (tier, passthrough)) in
        [("ssd", true), ("ssd", false), ("hdd", false), ("nas", false)].into_iter().enumerate()
    {
        let pool = rig.mount(tier, &format!("memory=256K,passthrough={passthrough}"));
        // sshfs cannot punch holes.
        outside::fsx(
            &rig.dir,
            &pool.at("fsx"),
            if tier == "ssd" { 10_000 } else { 2000 },
            seed as u64 + 1,
            tier != "nas",
        );
    }
}

/// Two tiers, with each new file and directory put on either.
fn spread(rig: &Rig) -> Pool {
    rig.two_tiers("create=pfrd,memory=4M").0
}

#[test]
fn git_clones_collects_and_checks() {
    let rig = Rig::new();
    let _pool = spread(&rig);
    rig.sh(&format!(
        "export GIT_CONFIG_GLOBAL=$PWD/gitconfig; git config --global user.name test; git config --global user.email test@example.org
        git init -q origin; cp -r {REPO}/src origin; git -C origin add .; git -C origin commit -qm first
        git clone -q --no-local origin pool/clone; cd pool/clone
        for n in 1 2 3; do sed -i \"1i // $n\" src/*/*.rs; git commit -qam $n; done
        git gc -q --aggressive --prune=now; git fsck --full --strict; git checkout -q HEAD~3; diff -r src ../../origin/src
        test -z \"$(git status --porcelain)\""
    ));
    assert!(["a", "b"].iter().all(|tier| rig.sh(&format!("find {tier} -type f")).lines().count() > 10));
}

#[test]
fn rsync_copies_everything_in_and_out() {
    let rig = Rig::new();
    let _pool = spread(&rig);
    rig.sh(&format!(
        "mkdir tree; cp -r {REPO}/src tree; cd tree; ln src/main.rs hard; ln -s src/cli soft; mkfifo fifo; mknod null c 1 3
        mknod disk b 259 70000; truncate -s 9M sparse; chown -R 12:34 src/pool; chmod 2750 src/pool; chmod 4711 sparse
        setfacl -Rm u:56:rX,d:u:56:rX src/cache; setfattr -n user.k -v v src hard; touch -d 1960-01-01 fifo"
    ));
    let differences = "rsync -aHAX tree pool; rsync -aHAX pool/tree back; for copy in pool back; do rsync -aHAXcni --delete tree $copy; done";
    assert_eq!(rig.sh(differences), "");
}

#[test]
fn sqlite_is_intact_after_two_wal_writers() {
    let rig = Rig::new();
    let _pool = spread(&rig);
    for tier in ["a", "b"] {
        let report = rig.sh(&format!(
            "touch {tier}/{tier}.db; db=pool/{tier}.db; sqlite3 $db 'pragma journal_mode=wal; create table t(n, b); create index i on t(b)'
            write() {{ for n in $(seq 300); do echo \"insert into t values($n, randomblob(900));\"; done | sqlite3 -bail -cmd '.timeout 60000' $db; }}
            write & other=$!; write; wait $other
            sqlite3 $db 'pragma integrity_check; select count(*) from t'"
        ));
        assert_eq!(report, "wal\nok\n600\n");
    }
}

#[test]
fn a_program_is_built_and_run() {
    let rig = Rig::new();
    rig.tier("ssd", "a");
    for tier in ["a", "a=hdd"] {
        let pool = rig.mount(tier, "");
        for word in ["one", "two"] {
            put(pool.at("hello.c"), format!("#include <stdio.h>\nint main(void) {{ puts(\"{word}\"); }}"));
            assert_eq!(rig.sh("cd pool; TMPDIR=. gcc hello.c -o hello; ./hello").trim(), word);
        }
    }
}

#[test]
fn stress_ng_verifies_its_filesystem_stressors() {
    let rig = Rig::new();
    let _pool = spread(&rig);
    let stressors = "access chdir chmod chown copy-file dentry dir dirdeep dirmany fallocate filename flock fpunch fstat getdent hdd \
        iomix link lockf mknod open readahead rename seek symlink sync-file touch utime xattr";
    let sizes = "--hdd-bytes 16m --iomix-bytes 16m --fallocate-bytes 16m --readahead-bytes 16m --seek-size 16m --sync-file-bytes 16m \
        --copy-file-bytes 128m --chdir-dirs 128 --dentries 256 --dir-dirs 256 --dirdeep-inodes 500 --open-max 256";
    let report = rig.sh(&format!(
        "for name in {stressors}; do stress-ng --temp-path pool --verify -t 1 {sizes} --$name 2 2>&1; done"
    ));
    assert_eq!(report.matches("] successful run completed").count(), stressors.split_whitespace().count(), "{report}");
    assert!(!report.contains("skipp") && !report.contains("fail:"), "{report}");
}

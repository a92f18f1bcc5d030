//! `[[place]]` rules, and the commands that show where files go and where they are.

use serde_json::Value;

use crate::support::*;

const TIERS: &str = "[[tier]]\npath = 'ssd'\n[[tier]]\npath = 'hdd'\nmedia = 'hdd'\noptional = true\n";
const FILMS: &str = "[[place]]\nmatch = ['*.mkv', 'Vidéos/**']\ntier = 'hdd'\n";

fn two_disks() -> Rig {
    let rig = Rig::new();
    rig.tmpfs("ssd", "64M");
    rig.tier("ssd", "hdd");
    rig
}

fn json(text: String) -> Value {
    serde_json::from_str(&text).unwrap()
}

#[test]
fn new_files_and_downloads_go_where_their_rule_says() {
    let rig = two_disks();
    let _pool = rig.mount_config(&format!("{FILMS}{TIERS}"));
    rig.sh("echo film >copied.mkv; cd pool; mkdir -p d VIDÉOS/trip; touch d/FILM.MKV d/notes VIDÉOS/trip/clip
        for end in part crdownload; do touch $end.mkv.$end; mv $end.mkv.$end $end.mkv; done
        rsync ../copied.mkv d/; touch renamed; mv renamed renamed.mkv");
    let files = |tier: &str| rig.sh(&format!("find {tier} -type f -printf '%P\\n' | LC_ALL=C sort | xargs"));
    assert_eq!(files("hdd"), "VIDÉOS/trip/clip crdownload.mkv d/FILM.MKV d/copied.mkv part.mkv\n");
    assert_eq!(files("ssd"), "d/notes renamed.mkv\n");
}

#[test]
fn a_rule_whose_tier_is_full_or_away_falls_through_with_one_log_line() {
    let rig = two_disks();
    rig.write_config(&format!("{FILMS}{TIERS}min_free = '100%'\n"));
    rig.sh("$TIERFS mount --foreground >log 2>&1 & until mountpoint -q pool; do sleep 0.1; done");
    rig.sh("touch pool/{a,b,c}.mkv");
    assert_has(&rig.sh("$TIERFS where --new pool/d.mkv"), "the tiers of the rule at line 2 are full or away");
    assert_eq!(rig.sh("grep -c 'rule at line 2' log"), "1\n");
    rig.reload(&format!("{FILMS}{TIERS}"));
    rig.sh("touch pool/d.mkv; test -f hdd/d.mkv");
    rig.tier("down", "hdd");
    eventually("the tier is away", || rig.sh("$TIERFS status pool").contains("offline"));
    assert_has(&rig.sh("$TIERFS du pool"), "hdd is away");
    rig.sh("touch pool/{e,f}.mkv; $TIERFS unmount pool");
    assert_eq!(names(rig.path("ssd")), ["a.mkv", "b.mkv", "c.mkv", "e.mkv", "f.mkv"]);
    assert_eq!(rig.sh("grep -c 'rule at line 2' log"), "2\n");
}

#[test]
fn where_new_follows_a_reload_and_a_bad_rule_changes_nothing() {
    let rig = two_disks();
    let _pool = rig.mount_config(TIERS);
    let destination = || json(rig.sh("$TIERFS where --new --json pool/no/such/a.mkv.part"))[0].clone();
    assert_eq!((&destination()["tier"], &destination()["rule_line"]), (&"ssd".into(), &Value::Null));
    rig.reload(&format!("{FILMS}{TIERS}"));
    rig.write_config(&format!("[[place]]\nmatch = '*.mkv'\ntier = 'nas'\n{TIERS}"));
    assert_has(&rig.sh("! $TIERFS reload pool 2>&1"), "line 4: `tier`: no tier is named \"nas\"");
    assert_eq!((&destination()["tier"], &destination()["rule_line"]), (&"hdd".into(), &2.into()));
    assert_has(&rig.sh("! $TIERFS where --new ssd/a 2>&1"), "is not in a tierfs pool");
}

#[test]
fn where_new_passes_over_a_read_only_disk_and_refuses_a_path_beneath_a_file() {
    let rig = two_disks();
    rig.sh("mount -o remount,ro ssd; touch hdd/file");
    let _pool = rig.mount_config(TIERS);
    assert_has(&rig.sh("$TIERFS where --new pool/new"), "would go to hdd");
    assert_has(&rig.sh("! $TIERFS where --new pool/file/new 2>&1"), "Not a directory");
}

#[test]
fn check_warns_of_rules_that_can_never_place_a_file() {
    let rig = two_disks();
    let rule = |pattern: &str, tier: &str| format!("[[place]]\nmatch = '{pattern}'\ntier = '{tier}'\n");
    let with_mountpoint = format!("{}/a/*", rig.path("pool").display());
    let rules = [rule("*.mkv", "ssd"), rule("films/*.MKV", "ssd"), rule(&with_mountpoint, "ssd"), rule("*.iso", "hdd")];
    rig.write_config(&format!("{}{TIERS}mode = 'nc'\n", rules.concat()));
    let warnings = rig.sh("$TIERFS check | grep Warning");
    assert_eq!(warnings.lines().count(), 3, "{warnings}");
    for part in ["line 5: \"films/*.MKV\" is never reached", "leave the mountpoint out", "line 11: this rule can never"]
    {
        assert_has(&warnings, part);
    }
}

#[test]
fn du_sums_each_tier_and_what_is_cached_or_pinned() {
    let rig = two_disks();
    for (path, len) in [("ssd/d/near", 1000), ("hdd/d/pinned", MIB), ("hdd/d/e/cold", 2 * MIB), ("hdd/other", 5)] {
        put(rig.path(path), noise(1, len));
    }
    rig.sh("ln hdd/d/e/cold hdd/d/again; ln -s ../other hdd/d/link");
    outlast_ttl();
    let _pool = rig.mount_config(&format!("[ssd_cache]\npath = 'cache'\nsize = '64M'\n{TIERS}"));
    let report = json(rig.sh("$TIERFS pin pool/d/pinned >/dev/null; $TIERFS du --json pool/d"));
    let sums = |usage: &Value| {
        ["files", "bytes", "ssd_bytes", "pinned_bytes"].map(|key| usage[key].as_u64().unwrap() as usize)
    };
    assert_eq!(sums(&report), [3, 3 * MIB + 1000, MIB, MIB]);
    assert_eq!([sums(&report["tiers"][0]), sums(&report["tiers"][1])], [[1, 1000, 0, 0], [2, 3 * MIB, MIB, MIB]]);
    assert_has(&rig.sh("cd pool/d/e; $TIERFS du"), "total");
    assert_has(&rig.sh("! $TIERFS du hdd 2>&1"), "is not in a tierfs pool");
}

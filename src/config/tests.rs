use super::*;
use std::path::Path;

fn read(text: &str) -> Result<Config, String> {
    Config::from_toml(text, Path::new("/etc/pool"))
}

const MINIMAL: &str = "mountpoint = \"mnt\"\n[[tier]]\npath = \"/a/disk/\"\n";

#[test]
fn only_the_mountpoint_and_a_path_are_needed() {
    let config = read(&format!("{MINIMAL}[[tier]]\npath = \"b/disk\"")).unwrap();
    assert_eq!(config.mountpoint, Path::new("/etc/pool/mnt"));
    let tiers: Vec<_> = config.tiers.iter().map(|tier| (tier.name.as_str(), tier.path.to_str().unwrap())).collect();
    assert_eq!(tiers, [("disk", "/a/disk"), ("disk-2", "/etc/pool/b/disk")]);
    assert_eq!((config.cache.policy, config.cache.prefetch), (Policy::Cost, Prefetch::Segment));
    assert_eq!(config.cache.memory, units::total_ram() / 8);
}

#[test]
fn the_shipped_configs_are_valid() {
    let top = Path::new(env!("CARGO_MANIFEST_DIR"));
    let examples = std::fs::read_dir(top.join("examples")).unwrap().map(|entry| entry.unwrap().path());
    let mut configs: Vec<_> = examples.filter(|path| path.extension().is_some_and(|end| end == "toml")).collect();
    configs.push(top.join("config.toml"));
    assert!(configs.len() > 1);
    for path in configs {
        Config::from_file(&path).unwrap();
    }
}

#[test]
fn a_no_break_space_is_a_space_except_in_a_string() {
    let text = "mountpoint~=~\"a~b\"~#~it's\n~~[[tier]]~\npath~=~'c~d'\nindex =~true~\n".replace('~', "\u{a0}");
    let config = read(&text).unwrap();
    assert!(
        config.mountpoint.ends_with("a\u{a0}b") && config.tiers[0].path.ends_with("c\u{a0}d") && config.tiers[0].index
    );
}

#[test]
fn a_rule_may_precede_its_tiers_and_a_fault_in_one_is_named_with_its_line() {
    let with = |rule: &str| read(&format!("mountpoint = \"m\"\n[[place]]\n{rule}\n[[tier]]\npath = \"/a/disk\""));
    let rules = with("match = [\"*.{a,b}\", \"c\"]\ntier = \"disk\"").unwrap().place;
    assert_eq!((rules[0].line, rules[0].globs.len(), &rules[0].tiers[..]), (2, 3, &["disk".to_owned()][..]));
    for (rule, expected) in [
        ("tier = \"disk\"\nmatch = [\"a\",\n\"[b\"]", "line 5: `match`: \"[b\" is not a glob"),
        ("match = \"a\"\ntier = \"hdd\"", "line 4: `tier`: no tier is named \"hdd\"; there are: disk"),
        ("match = 1\ntier = \"disk\"", "line 3: `match`: it takes a string"),
        ("match = []\ntier = \"disk\"", "line 2: a [[place]] needs both"),
        ("glob = \"a\"", "line 3: `glob`: not a key here"),
    ] {
        let problem = with(rule).unwrap_err();
        assert!(problem.starts_with(expected), "{problem}");
    }
}

#[test]
fn sizes_are_binary_however_they_are_spelt() {
    for text in ["1G", "1 GiB", "1gb", "1024M", " 1.0g ", "1073741824"] {
        assert_eq!(units::size(text), Ok(1 << 30), "{text}");
    }
    assert_eq!(units::size("1.5G"), Ok(3 << 29));
    for text in ["", "G", "-1G", "1X", "1,5G", "1e3", "99999999P", "1.2.3"] {
        assert!(units::size(text).is_err(), "{text}");
    }
}

#[test]
fn a_complaint_names_the_line_the_key_and_the_way_out() {
    for (added, expected) in [
        ("medai = \"hdd\"", "line 4: `medai`: not a key here; did you mean `media`?"),
        ("media = \"tape\"", "line 4: `media`: \"tape\" is not one of: ssd, hdd, network"),
        ("policy = \"lru\"", "line 4: `policy`: not a key here; it belongs under [cache]"),
        ("min_free = \"120%\"", "line 4: `min_free`: \"120%\" is not a share"),
        ("timeout = 0", "line 4: `timeout`: \"0\" is not a time"),
        ("segment = \"100K\"", "line 4: `segment`: \"100K\" is not a power of two"),
        ("[cache]\nmemory = 512", "line 5: `memory`: \"512\" is under the least size"),
        ("[cache]\nmemory = \"1,5G\"", "write \"1.5G\" or \"15G\""),
        ("[cache]\nmemory = 1G", "in: memory = 1G"),
        ("[[tier]]\nname = \"x\"", "tier 2 has no `path`"),
        ("name = \"x\"\n[[tier]]\nname = \"x\"\npath = \"/b\"", "two tiers have the `name` \"x\""),
    ] {
        let problem = read(&format!("{MINIMAL}{added}")).unwrap_err();
        assert!(problem.contains(expected), "{added}: {problem}");
    }
    assert!(read("mountpoint = \"m\"\n[tier]\npath = \"a\"").unwrap_err().contains("[[tier]]"));
    assert!(read("[[tier]]\npath = \"a\"").unwrap_err().contains("`mountpoint` is missing"));
}

#[test]
fn a_file_saved_on_windows_reads_the_same() {
    let windows = format!("\u{feff}{}", MINIMAL.replace('\n', "\r\n"));
    let utf16: Vec<u8> = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
    assert_eq!(file::decode(windows.as_bytes()).unwrap(), MINIMAL);
    assert_eq!(file::decode(&utf16).unwrap(), MINIMAL);
    assert!(file::decode(b"\n# caf\xe9").unwrap_err().starts_with("line 2"));
}

#[test]
fn arguments_give_the_same_pool_as_a_file() {
    let options = ["memory=64M,create=MFS".into(), "passthrough=false".into()];
    let from_arguments = Config::from_arguments("/a=HDD,ro:/b=c".as_ref(), Path::new("/m")).unwrap();
    let from_file = read(
        "mountpoint = '/m'\ncreate = 'mfs'\ncache.memory = '64MiB'\n\
         [[tier]]\npath = '/a'\nmedia = 'hdd'\nmode = 'ro'\npassthrough = false\n\
         [[tier]]\npath = '/b=c'\npassthrough = false",
    );
    assert_eq!(
        from_arguments.clone().with_options(&options).unwrap(),
        Config { options: options.into(), ..from_file.unwrap() }
    );
    let problem = from_arguments.with_options(&["memroy=1G".into()]).unwrap_err().to_string();
    assert_eq!(problem, "-o `memroy`: not an option; did you mean `memory`?");
}

#[test]
fn a_mergerfs_line_gives_the_pool_that_it_means() {
    let dir = tempfile::tempdir().unwrap();
    for name in ["disk2", "disk1", "other"] {
        std::fs::create_dir(dir.path().join(name)).unwrap();
    }
    let branches = format!("{0}/disk*=RW,5G:{0}/other=NC", dir.path().display());
    let line = "defaults,allow_other,use_ino,nonempty,cache.files=partial,dropcacheonclose=true,category.create=mspmfs,\
        moveonenospc=true,minfreespace=20G,fsname=media,nofail,x-systemd.requires=/mnt/a,func.getattr=newest,noexec";
    let config =
        Config::from_arguments(branches.as_ref(), Path::new("/m")).unwrap().with_options(&[line.into()]).unwrap();
    let tiers: Vec<_> = config.tiers.iter().map(|tier| (&*tier.name, tier.mode, tier.min_free.of(0) >> 30)).collect();
    assert_eq!(tiers, [("disk1", Mode::ReadWrite, 5), ("disk2", Mode::ReadWrite, 5), ("other", Mode::NoCreate, 20)]);
    assert_eq!(
        (config.create, &*config.kernel.fsname, config.kernel.exec),
        (Placement::ExistingMostFree, "media", false)
    );
    assert!(config.notices.len() == 3 && config.notices[1].contains("never move"));
    let notices =
        |option: &str| Config { notices: Vec::new(), ..config.clone() }.with_options(&[option.into()]).unwrap().notices;
    assert_eq!(
        notices("statfs-ignore=ro,cache.negative-entry=1,posix-acl=true,log.file=x,link-cow=false,attr_timeout=1"),
        [""; 0]
    );
    for option in ["umask=002", "link-cow=true", "xattr=noattr", "follow-symlinks=all", "func.unlink=ff", "nullrw"] {
        assert!(notices(option)[0].contains("has no effect"), "{option}");
    }
    for (option, advice) in [
        ("remount", "mount -o remount"),
        ("minfreespce=1G", "`minfreespace`?"),
        ("category.create=best", "not one of"),
        ("cache.fils=off", "not an option"),
    ] {
        assert!(config.clone().with_options(&[option.into()]).unwrap_err().to_string().contains(advice), "{option}");
    }
}

#[test]
fn each_way_of_listing_branches_gives_the_same_tiers() {
    let dir = tempfile::tempdir().unwrap();
    let [a, b, pool, odd] = ["a", "b", "pool", "odd /x"].map(|name| dir.path().join(name));
    [&a, &b, &pool].into_iter().for_each(|path| std::fs::create_dir(path).unwrap());
    let paths = |list: String| -> Vec<_> {
        Config::from_arguments(list.as_ref(), &pool).unwrap().tiers.into_iter().map(|tier| tier.path).collect()
    };
    let (top, both) = (dir.path().display(), [a, b]);
    for list in ["TOP/a:TOP/b:", "TOP/a=RW  TOP/b", "mergerfs#TOP/a:TOP/b", "/opt/bin/mergerfs#TOP/a:TOP/b", "TOP/*"] {
        assert_eq!(paths(list.replace("TOP", &top.to_string())), both, "{list}");
    }
    std::fs::create_dir_all(&odd).unwrap();
    assert_eq!(paths(odd.display().to_string()), [odd]);
}

#[test]
fn the_flags_of_mount_reach_the_kernel_and_sloppy_forgives_only_unknown_options() {
    let with =
        |list: &str| Config::from_arguments("/a".as_ref(), Path::new("/m")).unwrap().with_options(&[list.into()]);
    let config = with("ro,sync,nosymfollow,noatime,context=\"u:r:t:s0:c1,c2\",passthrough=off").unwrap();
    let (kernel, tier) = (&config.kernel, &config.tiers[0]);
    assert!(kernel.read_only && kernel.sync && !kernel.symfollow && tier.keeps_atimes && !tier.passthrough);
    assert_eq!((&kernel.contexts[..], tier.mode), (&["context=\"u:r:t:s0:c1,c2\"".to_owned()][..], Mode::ReadWrite));
    assert!(with("wibble,sloppy").unwrap().notices[0].contains("`wibble` is ignored"));
    assert!(with("wibble").is_err() && with("sloppy,memory=lots").is_err());
}

/// The lines of docs/configuration.md from the heading `title` to the next heading of any level.
fn reference_section(title: &str) -> Vec<&'static str> {
    let is_heading = |line: &str| line.starts_with("##");
    let mut lines = include_str!("../../docs/configuration.md").lines();
    let found = lines.any(|line| is_heading(line) && line.trim_matches(['#', ' ', '`']) == title);
    assert!(found, "docs/configuration.md has no heading \"{title}\"");
    lines.take_while(|line| !is_heading(line)).collect()
}

#[test]
fn every_key_has_a_row_under_its_table_in_the_reference() {
    for (key, place) in keys::all() {
        // A place such as "under a [[tier]]" ends with the name of its table.
        let title = place.find('[').map_or("Top level", |start| &place[start..]);
        let is_its_row = |line: &&str| line.starts_with(&format!("| `{key}` |"));
        assert!(reference_section(title).iter().any(is_its_row), "docs/configuration.md lacks `{key}` under {title}");
    }
}

#[test]
fn every_mergerfs_and_generic_option_is_in_the_reference() {
    let text = ["Mount options", "Options that are ignored"].map(reference_section).concat().join("\n");
    let prefixes = mergerfs::IGNORED_PREFIXES.split_whitespace().map(|prefix| format!("{prefix}*"));
    for option in mergerfs::names().map(String::from).chain(prefixes) {
        let is_listed = text.contains(&format!("`{option}`")) || text.contains(&format!("`{option}="));
        assert!(is_listed, "docs/configuration.md lacks the mount option `{option}`");
    }
}

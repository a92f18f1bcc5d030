//! Options that an fstab line has for `mount` itself, or that were written for mergerfs.

use super::choices::Placement;
use super::settings::Config;

/// For mount(8), systemd and libfuse. As in mergerfs, `-` and `_` are the same in all these names.
const GENERIC_OPTIONS: &str = "auto noauto nofail _netdev user users nouser owner group comment async atime noatime relatime \
    norelatime strictatime diratime nodiratime lazytime nolazytime nonempty default_permissions auto_unmount subtype \
    use_ino hard_remove big_writes max_read max_write max_readahead splice_move splice_read splice_write no_splice_move \
    no_splice_read no_splice_write direct_io kernel_cache auto_cache attr_timeout entry_timeout negative_timeout \
    atomic_o_trunc remember debug";
/// Tuning of mergerfs's own workings.
const IGNORED_OPTIONS: &str = "dropcacheonclose ignorepponrename inodecalc link-exdev rename-exdev nullrw \
    symlinkify_timeout statfs statfs_ignore threads read-thread-count process-thread-count process-thread-queue-depth \
    pin-threads async_read sync_read fuse_msg_size posix_acl xattr security_capability readahead \
    parallel-direct-writes lazy-umount-mountpoint flush-on-close branches-mount-timeout branches-mount-timeout-fail \
    export-support passthrough.io passthrough.max-stack-depth category.search category.action scheduling-priority \
    direct-io-allow-mmap kernel-permissions-check proxy-ioprio allow-idmap remember-nodes handle-killpriv \
    handle-killpriv-v2";
/// These are matched by their start.
const IGNORED_PREFIXES: &str = "x- X- func. log. gid-cache. cache.files cache.open cache.statfs cache.attr cache.entry \
    cache.negative_entry cache.writeback cache.symlinks cache.readdir";
/// What a user would miss, and what happens here instead.
const UNSUPPORTED_OPTIONS: [(&str, &str); 5] = [
    ("link_cow", "a write changes a file under all of its hard links"),
    ("moveonenospc", "files never move, so a write to a full tier fails; `minfreespace` keeps room"),
    ("umask uid gid", "files show their own owners and modes"),
    ("follow-symlinks symlinkify", "files and symlinks show as what they are"),
    ("noforget never-forget-nodes nfsopenhack", "exporting a pool over NFS is not supported"),
];
const TRANSLATED_OPTIONS: &str = "category.create func.create minfreespace";

pub fn names() -> impl Iterator<Item = &'static str> {
    [GENERIC_OPTIONS, IGNORED_OPTIONS, TRANSLATED_OPTIONS]
        .into_iter()
        .chain(UNSUPPORTED_OPTIONS.map(|(names, _)| names))
        .flat_map(str::split_whitespace)
}

/// The nearest policy to each that we lack.
fn nearest_placement(policy: &str) -> Option<Placement> {
    Some(match policy {
        "lus" | "lup" => Placement::MostFree,
        "rand" | "msppfrd" | "eppfrd" | "eprand" => Placement::RandomByFree,
        "all" | "newest" => Placement::First,
        "epall" | "eplfs" | "msplfs" => Placement::ExistingFirst,
        "eplus" | "mspmfs" | "msplus" => Placement::ExistingMostFree,
        _ => return None,
    })
}

impl Config {
    /// `None` if it is not such an option.
    pub(super) fn apply_mergerfs_option(&mut self, key: &str, value: &str) -> Option<Result<(), String>> {
        let (value, plain) = (&*value.to_lowercase(), |name: &str| name.replace('_', "-"));
        let is_among = |names: &str| names.split_whitespace().any(|name| plain(name) == plain(key));
        let is_on = !["false", "off", "never"].contains(&value);
        if let Some((_, instead)) = UNSUPPORTED_OPTIONS.iter().find(|(names, _)| is_on && is_among(names)) {
            self.notices.push(format!("`{key}` has no effect: {instead}"));
        }
        Some(match key {
            "category.create" | "func.create" => value
                .parse()
                .or_else(|problem| self.approximate(value).ok_or(problem))
                .map(|policy| self.create = policy),
            "minfreespace" => value.parse().map(|amount| {
                self.tiers.iter_mut().filter(|tier| !tier.has_own_min_free).for_each(|tier| tier.min_free = amount);
            }),
            "remount" => Err("a pool cannot be remounted; use `tierfs reload`, or unmount it first".into()),
            _ if IGNORED_PREFIXES.split_whitespace().any(|start| plain(key).starts_with(&plain(start)))
                || names().any(is_among) =>
            {
                Ok(())
            }
            _ => return None,
        })
    }

    fn approximate(&mut self, policy: &str) -> Option<Placement> {
        nearest_placement(policy)
            .inspect(|ours| self.notices.push(format!("there is no `{policy}` policy; using the nearest, `{ours}`")))
    }
}

//! The mount options that are not tierfs's own keys: those meant for mount(8), systemd or libfuse, and those written
//! for mergerfs. Accepting them lets a mergerfs line of fstab work with only its type changed.
//!
//! The lists here are names separated by spaces. As in mergerfs, `-` and `_` are interchangeable in an ignored name.

use super::choices::Placement;
use super::settings::Config;

/// Options for mount(8), systemd and libfuse. They are ignored silently.
const GENERIC_OPTIONS: &str = "auto noauto nofail _netdev user users nouser owner group comment async atime noatime \
    relatime norelatime strictatime diratime nodiratime lazytime nolazytime nonempty default_permissions auto_unmount \
    subtype use_ino hard_remove big_writes max_read max_write max_readahead splice_move splice_read splice_write \
    no_splice_move no_splice_read no_splice_write direct_io kernel_cache auto_cache attr_timeout entry_timeout \
    negative_timeout atomic_o_trunc remember debug";
/// Options that tune mergerfs's internals. They are ignored silently.
const IGNORED_OPTIONS: &str = "dropcacheonclose ignorepponrename inodecalc link-exdev rename-exdev nullrw \
    symlinkify_timeout statfs statfs_ignore threads read-thread-count process-thread-count process-thread-queue-depth \
    pin-threads async_read sync_read fuse_msg_size posix_acl xattr security_capability readahead \
    parallel-direct-writes lazy-umount-mountpoint flush-on-close branches-mount-timeout branches-mount-timeout-fail \
    export-support passthrough.io passthrough.max-stack-depth category.search category.action scheduling-priority \
    direct-io-allow-mmap kernel-permissions-check proxy-ioprio allow-idmap remember-nodes handle-killpriv \
    handle-killpriv-v2";
/// An option whose name starts with one of these is ignored silently.
pub const IGNORED_PREFIXES: &str = "x- X- func. log. gid-cache. cache.files cache.open cache.statfs cache.attr \
    cache.entry cache.negative_entry cache.writeback cache.symlinks cache.readdir";
/// Options that are ignored with a notice, because a user would miss their effect. Beside each list of names is what
/// tierfs does instead.
const UNSUPPORTED_OPTIONS: [(&str, &str); 5] = [
    ("link_cow", "a write changes a file under all of its hard links"),
    ("moveonenospc", "files never move, so a write to a full tier fails; `minfreespace` keeps room"),
    ("umask uid gid", "files show their own owners and modes"),
    ("follow-symlinks symlinkify", "files and symlinks show as what they are"),
    ("noforget never-forget-nodes nfsopenhack", "exporting a pool over NFS is not supported"),
];
/// The mergerfs options that set a tierfs key.
const TRANSLATED_OPTIONS: &str = "category.create func.create minfreespace";

/// The name of each option that is accepted here, apart from those matched by a prefix.
pub fn names() -> impl Iterator<Item = &'static str> {
    [GENERIC_OPTIONS, IGNORED_OPTIONS, TRANSLATED_OPTIONS]
        .into_iter()
        .chain(UNSUPPORTED_OPTIONS.map(|(names, _)| names))
        .flat_map(str::split_whitespace)
}

/// The placement that comes nearest to a mergerfs create policy that tierfs lacks. `None` for any other word.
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

/// An option's name in the one spelling that is used for comparison.
fn normalized(name: &str) -> String {
    name.replace('_', "-")
}

/// Whether `key` is among `names`, which are separated by spaces.
fn is_listed(key: &str, names: &str) -> bool {
    names.split_whitespace().any(|name| normalized(name) == normalized(key))
}

/// Whether `key` is in any of this file's lists, or starts with one of `IGNORED_PREFIXES`.
fn is_known(key: &str) -> bool {
    let has_prefix = |prefix: &str| normalized(key).starts_with(&normalized(prefix));
    IGNORED_PREFIXES.split_whitespace().any(has_prefix) || names().any(|name| is_listed(key, name))
}

impl Config {
    /// Applies or ignores one of this file's options. Returns `None` if `key` is not one of them.
    pub(super) fn apply_mergerfs_option(&mut self, key: &str, value: &str) -> Option<Result<(), String>> {
        let value = value.to_lowercase();
        // A user who turns an unsupported feature off loses nothing, and needs no notice.
        let is_on = !["false", "off", "never"].contains(&value.as_str());
        if is_on && let Some((_, instead)) = UNSUPPORTED_OPTIONS.iter().find(|(names, _)| is_listed(key, names)) {
            self.notices.push(format!("`{key}` has no effect: {instead}"));
        }
        match key {
            "category.create" | "func.create" => Some(self.set_create_policy(&value)),
            "minfreespace" => Some(self.set_default_min_free(&value)),
            "remount" => Some(Err("a pool cannot be remounted; use `tierfs reload`, or unmount it first".into())),
            _ if is_known(key) => Some(Ok(())),
            _ => None,
        }
    }

    /// Sets `create` to a mergerfs create policy. If tierfs lacks that policy, uses the nearest and adds a notice.
    fn set_create_policy(&mut self, policy: &str) -> Result<(), String> {
        self.create = match policy.parse() {
            Ok(placement) => placement,
            Err(problem) => {
                let nearest = nearest_placement(policy).ok_or(problem)?;
                self.notices.push(format!("there is no `{policy}` policy; using the nearest, `{nearest}`"));
                nearest
            }
        };
        Ok(())
    }

    /// Sets `min_free` on each tier that was not given its own after its directory.
    fn set_default_min_free(&mut self, amount: &str) -> Result<(), String> {
        let amount = amount.parse()?;
        for tier in self.tiers.iter_mut().filter(|tier| !tier.has_own_min_free) {
            tier.min_free = amount;
        }
        Ok(())
    }
}

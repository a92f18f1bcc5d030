//! Options that an fstab line has for `mount` itself, or that were written for mergerfs.

use super::{Config, Placement};

/// For mount(8), systemd and libfuse.
const GENERIC: &str = "auto noauto nofail _netdev user users nouser owner group comment async atime noatime relatime \
    norelatime strictatime nodiratime lazytime nonempty default_permissions auto_unmount subtype use_ino hard_remove \
    big_writes max_read max_write splice_move splice_read splice_write direct_io kernel_cache auto_cache noforget";
/// Tuning of mergerfs's own workings. `cache.` and `func.` options are matched by their start.
const MEANINGLESS: &str = "dropcacheonclose ignorepponrename inodecalc link_cow link-exdev rename-exdev nullrw \
    symlinkify_timeout statfs statfs_ignore threads read-thread-count process-thread-count process-thread-queue-depth \
    pin-threads async_read sync_read fuse_msg_size posix_acl xattr security_capability nfsopenhack readahead \
    parallel-direct-writes lazy-umount-mountpoint flush-on-close branches-mount-timeout export-support never-forget-nodes \
    passthrough.io category.search category.action scheduling-priority";
const CACHING: [&str; 9] =
    ["files", "open", "statfs", "attr", "entry", "negative_entry", "writeback", "symlinks", "readdir"];
const TRANSLATED: [&str; 4] = ["category.create", "func.create", "minfreespace", "moveonenospc"];

pub fn names() -> impl Iterator<Item = &'static str> {
    GENERIC.split_whitespace().chain(MEANINGLESS.split_whitespace()).chain(TRANSLATED)
}

/// The nearest policy to each that we lack.
fn nearest(policy: &str) -> Option<Placement> {
    Some(match policy {
        "lus" => Placement::MostFree,
        "rand" | "msppfrd" | "eppfrd" | "eprand" => Placement::RandomByFree,
        "all" | "newest" => Placement::First,
        "epall" | "eplfs" | "msplfs" => Placement::ExistingFirst,
        "eplus" | "mspmfs" | "msplus" => Placement::ExistingMostFree,
        _ => return None,
    })
}

impl Config {
    /// `None` if it is not such an option.
    pub(super) fn take_mergerfs_option(&mut self, key: &str, value: &str) -> Option<Result<(), String>> {
        let value = &*value.to_lowercase();
        Some(match key {
            "category.create" | "func.create" => value
                .parse()
                .or_else(|problem| self.approximate(value).ok_or(problem))
                .map(|policy| self.create = policy),
            "minfreespace" => value.parse().map(|amount| {
                self.tiers.iter_mut().filter(|tier| !tier.has_own_min_free).for_each(|tier| tier.min_free = amount);
            }),
            "moveonenospc" if value != "false" => {
                self.notices.push("`moveonenospc` has no effect: files never move, so a write to a full tier fails; `minfreespace` keeps room".into());
                Ok(())
            }
            _ if key.strip_prefix("cache.").is_some_and(|rest| CACHING.iter().any(|name| rest.starts_with(name))) => {
                Ok(())
            }
            _ if ["x-", "X-", "func."].iter().any(|start| key.starts_with(start))
                || names().any(|name| name == key) =>
            {
                Ok(())
            }
            _ => return None,
        })
    }

    fn approximate(&mut self, policy: &str) -> Option<Placement> {
        nearest(policy)
            .inspect(|ours| self.notices.push(format!("there is no `{policy}` policy; using the nearest, `{ours}`")))
    }
}

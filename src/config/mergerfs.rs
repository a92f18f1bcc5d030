//! The mount options that are not tierfs's own keys: those meant for mount(8), systemd or libfuse, and those written
//! for mergerfs. Accepting them lets a mergerfs line of fstab work with only its type changed.
//!
//! The lists here are names separated by spaces. As in mergerfs, `-` and `_` are interchangeable in an ignored name.

use super::choices::Placement;
use super::settings::Config;
use super::units;

/// Options for mount(8), systemd and libfuse. They are ignored silently.
const GENERIC_OPTIONS: &str = "auto noauto nofail _netdev user users nouser owner group comment norelatime diratime \
    nodiratime lazytime nolazytime nonempty default_permissions auto_unmount subtype use_ino hard_remove big_writes \
    max_read max_write max_readahead splice_move splice_read splice_write no_splice_move no_splice_read \
    no_splice_write direct_io kernel_cache auto_cache attr_timeout entry_timeout negative_timeout atomic_o_trunc \
    remember debug intr nointr large_read ac_attr_timeout max_background congestion_threshold iversion noiversion \
    silent loud";
/// Options that tune mergerfs's internals, or ask for what tierfs always does. They are ignored silently.
const IGNORED_OPTIONS: &str = "dropcacheonclose ignorepponrename symlinkify_timeout threads read-thread-count \
    process-thread-count process-thread-queue-depth pin-threads async_read sync_read fuse_msg_size readahead \
    parallel-direct-writes lazy-umount-mountpoint flush-on-close export-support passthrough.max-stack-depth \
    scheduling-priority direct-io-allow-mmap proxy-ioprio remember-nodes noforget never-forget-nodes handle-killpriv \
    handle-killpriv-v2 branches-mount-timeout-fail readdir";
/// An option whose name starts with one of these is ignored silently.
pub const IGNORED_PREFIXES: &str = "x- X- func. log. gid-cache. cache.files cache.open cache.statfs cache.attr \
    cache.entry cache.negative_entry cache.writeback cache.symlinks cache.readdir";
/// Options that are ignored with a notice, because a user would miss their effect. Each row has the names, the values
/// that ask for what tierfs does anyway, and what tierfs does.
const UNSUPPORTED_OPTIONS: [(&str, &str, &str); 18] = [
    ("link_cow", "false off", "a write changes a file under all of its hard links"),
    ("moveonenospc", "false off", "files never move, so a write to a full tier fails; `minfreespace` keeps room"),
    ("allow_root", "false off", "use `allow_other` to let root into a pool that a user has mounted"),
    ("umask uid gid", "", "files show their own owners and modes"),
    ("follow-symlinks symlinkify", "false off never", "files and symlinks show as what they are"),
    ("nfsopenhack", "false off", "an NFS client's open is checked as any other"),
    ("inodecalc", "", "inode numbers come from each file's tier and its number there; see also `inode32`"),
    ("xattr", "passthrough", "xattrs are those of the tiers"),
    ("posix_acl security_capability", "true on", "ACLs and file capabilities always apply"),
    ("kernel-permissions-check", "true on", "the kernel always checks permissions"),
    ("nullrw", "false off", "reads and writes reach the files"),
    ("statfs", "base", "`df` shows the whole pool, whatever the path"),
    ("statfs_ignore", "ro", "`df` counts the space of all but the read-only tiers as available"),
    ("link-exdev rename-exdev", "passthrough", "a link or a rename stays on the file's tier"),
    ("branches-mount-timeout", "0", "a missing tier fails the mount at once, unless it is `optional`"),
    (
        "category.search func.access func.getattr func.getxattr func.listxattr func.open func.readlink",
        "ff epff",
        "the first tier that has a file shows it",
    ),
    (
        "category.action func.chmod func.chown func.link func.removexattr func.rename func.rmdir func.setxattr \
         func.truncate func.unlink func.utimens",
        "",
        "a directory changes on all tiers, and a file where it is shown; see also `duplicates`",
    ),
    ("func.mkdir func.mknod func.symlink", "", "`create` places everything that is new"),
];
/// The mergerfs options that set a tierfs key.
const TRANSLATED_OPTIONS: &str = "category.create func.create minfreespace passthrough.io allow-idmap";

/// The name of each option that is accepted here, apart from those matched by a prefix.
pub fn names() -> impl Iterator<Item = &'static str> {
    [GENERIC_OPTIONS, IGNORED_OPTIONS, TRANSLATED_OPTIONS]
        .into_iter()
        .chain(UNSUPPORTED_OPTIONS.map(|(names, ..)| names))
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
        let is_missed = |(names, as_is, _): &&(&str, &str, &str)| is_listed(key, names) && !is_listed(&value, as_is);
        if let Some((.., instead)) = UNSUPPORTED_OPTIONS.iter().find(is_missed) {
            self.notices.push(format!("`{key}` has no effect: {instead}"));
        }
        match key {
            "category.create" | "func.create" => Some(self.set_create_policy(&value)),
            "minfreespace" => Some(self.set_default_min_free(&value)),
            "allow-idmap" | "allow_idmap" => Some(units::boolean(&value).map(|is_on| self.kernel.idmap = is_on)),
            "passthrough" | "passthrough.io" if is_listed(&value, "off ro wo rw") => {
                self.tiers.iter_mut().for_each(|tier| tier.passthrough = value != "off");
                Some(Ok(()))
            }
            "remount" => Some(Err("only mount(8) takes this, as in `mount -o remount,ro MOUNTPOINT`".into())),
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

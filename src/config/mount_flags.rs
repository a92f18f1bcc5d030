//! The options of mount(8) that any filesystem takes, and that the kernel is told of.

use super::settings::{Atime, KernelOptions};

/// These give the mount an SELinux label.
const CONTEXT_OPTIONS: [&str; 4] = ["context", "fscontext", "defcontext", "rootcontext"];

impl KernelOptions {
    /// Returns false if `option` is none of these.
    pub fn apply_flag(&mut self, option: &str) -> bool {
        match option {
            "ro" | "rw" => self.read_only = option == "ro",
            "suid" | "nosuid" => self.suid = option == "suid",
            "dev" | "nodev" => self.dev = option == "dev",
            "exec" | "noexec" => self.exec = option == "exec",
            "sync" | "async" => self.sync = option == "sync",
            "symfollow" | "nosymfollow" => self.symfollow = option == "symfollow",
            "dirsync" => self.dirsync = true,
            "noatime" => self.atime = Atime::Never,
            "strictatime" => self.atime = Atime::Strict,
            "atime" | "relatime" | "nostrictatime" => self.atime = Atime::Relative,
            "defaults" => {}
            _ if option.split_once('=').is_some_and(|(key, _)| CONTEXT_OPTIONS.contains(&key)) => {
                self.contexts.push(option.into());
            }
            _ => return false,
        }
        true
    }
}

/// The options of a list. A comma between double quotes, as in an SELinux label, separates nothing.
pub fn split_options(list: &str) -> impl Iterator<Item = &str> {
    let mut is_quoted = false;
    let is_separator = move |character: char| {
        is_quoted ^= character == '"';
        character == ',' && !is_quoted
    };
    list.split(is_separator).filter(|option| !option.is_empty())
}

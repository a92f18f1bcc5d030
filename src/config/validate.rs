//! The checks that involve several keys, and so must wait until all keys have been read.

use std::path::Path;

use super::settings::Config;
use crate::base::text::shown;

impl Config {
    /// Checks that the required keys are present and that the keys agree. Also names each unnamed tier after its
    /// directory.
    pub(super) fn validate(mut self) -> Result<Self, String> {
        if self.mountpoint.as_os_str().is_empty() {
            return Err("`mountpoint` is missing; add a line like mountpoint = \"/mnt/pool\" at the top".into());
        }
        if self.tiers.is_empty() {
            return Err("there is no tier; add a [[tier]] table with a `path`".into());
        }
        if self.ssd_cache.as_ref().is_some_and(|ssd| ssd.path.as_os_str().is_empty() || ssd.size == 0) {
            return Err("[ssd_cache] needs both a `path` and a `size`".into());
        }
        if self.ssd_cache.is_none() && self.tiers.iter().any(|tier| tier.write_back) {
            return Err("`write` = \"back\" needs an [ssd_cache], beside which its journal is kept".into());
        }
        for index in 0..self.tiers.len() {
            let tier = &self.tiers[index];
            if tier.path.as_os_str().is_empty() {
                return Err(format!("tier {} has no `path`", index + 1));
            }
            if tier.name.is_empty() {
                self.tiers[index].name = self.unused_tier_name(&tier.path);
            } else if self.tiers[..index].iter().any(|other| other.name == tier.name) {
                return Err(format!("two tiers have the `name` \"{}\"; rename one", tier.name));
            }
        }
        Ok(self)
    }

    /// The name of the directory `path`, with `-2`, `-3` and so on added if a tier already has that name.
    fn unused_tier_name(&self, path: &Path) -> String {
        let base = path.file_name().map_or("root".into(), shown);
        let mut name = base.clone();
        let mut number = 1;
        while self.tiers.iter().any(|tier| tier.name == name) {
            number += 1;
            name = format!("{base}-{number}");
        }
        name
    }
}

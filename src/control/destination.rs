//! The answer to `tierfs where --new`.

use std::path::Path;

use serde::{Deserialize, Serialize};

use super::protocol::Answer;
use crate::base::text::shown;
use crate::pool::Pool;
use crate::pool::place::{Choice, choose_tier};

/// Where a new file would go now.
#[derive(Serialize, Deserialize)]
pub struct Destination {
    pub tier: String,
    pub path_on_tier: String,
    /// Where the `[[place]]` rule that decides is in the config, if one does.
    pub rule_line: Option<usize>,
    pub reason: String,
}

impl Destination {
    /// `path` is relative to the pool's root.
    pub(super) async fn of(pool: &Pool, path: &Path) -> Answer<Self> {
        // A create would try these, and pass on.
        let read_only: Vec<_> =
            pool.trees().iter().filter(|tree| tree.tier.is_read_only()).map(|tree| tree.tier.id).collect();
        let choice = choose_tier(pool, path, &read_only).await.filter(|_| !pool.config().kernel.read_only);
        let Choice { tree, rule, passed_rules, has_room } = choice.ok_or("no tier takes new files now")?;
        let passed = passed_rules.iter().map(|line| format!("the tiers of the rule at line {line} are full or away"));
        let decision = match &rule {
            Some((line, pattern)) => format!("it matches \"{}\", in the rule at line {line}", shown(pattern)),
            None if !has_room => "every tier is below its `min_free`, and this one has most room".into(),
            None if passed_rules.is_empty() => format!("no rule matches, and `create` is {}", pool.config().create),
            None => format!("`create` is {}", pool.config().create),
        };
        Ok(Self {
            tier: tree.tier.config().name.clone(),
            path_on_tier: shown(tree.tier.fs.path.join(path)),
            rule_line: rule.map(|(line, _)| line),
            reason: passed.chain([decision]).collect::<Vec<_>>().join("; "),
        })
    }
}

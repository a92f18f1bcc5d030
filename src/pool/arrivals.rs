//! The order in which the kernel has learnt of nodes, by which it is asked to forget some when there are too many.

use std::collections::VecDeque;

use rustc_hash::FxHashSet;

use super::number::NodeId;
use super::path_lock::NodeIds;
use crate::tier::Tier;

/// Nodes of one kind, which have one limit.
#[derive(Clone, Copy, PartialEq)]
pub enum Line {
    Files,
    Dirs,
    IndexedFiles,
    IndexedDirs,
}

/// Each line with its limit. A node takes 20 times the RAM of an entry in an index, from which it is quickly made again.
const LIMITS: [(Line, usize); 4] =
    [(Line::Files, 200_000), (Line::Dirs, 50_000), (Line::IndexedFiles, 32_000), (Line::IndexedDirs, 8_000)];

impl Line {
    pub fn of(tier: &Tier, is_dir: bool) -> Self {
        match (!tier.is_ssd() && tier.config().index, is_dir) {
            (false, false) => Self::Files,
            (false, true) => Self::Dirs,
            (true, false) => Self::IndexedFiles,
            (true, true) => Self::IndexedDirs,
        }
    }
}

/// For each line, its nodes with the oldest first, and how many it has. Some in the order may have been forgotten since.
#[derive(Default)]
pub struct Arrivals([(VecDeque<NodeId>, usize); LIMITS.len()]);

impl Arrivals {
    pub fn add(&mut self, line: Line, id: NodeId) {
        let (order, count) = &mut self.0[line as usize];
        order.push_back(id);
        *count += 1;
    }

    pub fn remove(&mut self, line: Line) {
        self.0[line as usize].1 -= 1;
    }

    /// The two oldest nodes of each line that is over its limit. The kernel may decline to forget them, so they go to the back.
    pub fn take_surplus(&mut self, is_in_line: impl Fn(NodeId, Line) -> bool) -> NodeIds {
        let mut due = NodeIds::new();
        for (line, limit) in LIMITS {
            let (order, count) = &mut self.0[line as usize];
            if order.len() > 2 * *count + 1024 {
                let mut seen = FxHashSet::default();
                order.retain(|id| is_in_line(*id, line) && seen.insert(*id));
            }
            for _ in 0..if *count > limit { 2 } else { 0 } {
                let oldest = std::iter::from_fn(|| order.pop_front()).find(|id| is_in_line(*id, line));
                order.extend(oldest);
                due.extend(oldest);
            }
        }
        due
    }
}

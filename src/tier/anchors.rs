//! Keeps inode numbers steady on FUSE tiers.
//!
//! sshfs and its like make up a number for each file, and a new one once the kernel has forgotten the file. Our cache
//! knows files by number, so we hold on to those that were opened last.

use std::collections::VecDeque;
use std::os::fd::OwnedFd;

use super::{Inode, Tier};

const MOST: usize = 512;

#[derive(Default)]
pub(super) struct Anchors(VecDeque<(Inode, OwnedFd)>);

impl Tier {
    /// `fd` is an `O_PATH` descriptor, of which the tier's server knows nothing.
    pub fn anchor(&self, inode: Inode, fd: OwnedFd) {
        if !self.is_userspace() {
            return;
        }
        let Anchors(anchors) = &mut *self.anchors.lock();
        anchors.retain(|(held, _)| *held != inode);
        anchors.truncate(MOST - 1);
        anchors.push_front((inode, fd));
    }
}

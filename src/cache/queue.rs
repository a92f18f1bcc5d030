//! LRU queues of slab indices, as doubly linked lists. A queue's head is its newest member, and its tail the oldest.
//!
//! A queue also marks its *bottom*, the members nearest its tail. Hits in the bottom are the hits that a slightly
//! shorter queue would lose.

/// The index that stands for no member.
const NONE: u32 = u32::MAX;

/// One member's place in its queue.
#[derive(Clone, Copy, Default)]
struct Link {
    newer: u32,
    older: u32,
    /// What the member adds to its queue's `bottom_weight` while it is in the bottom.
    weight: u32,
    in_bottom: bool,
}

/// The links of a family of queues, by slab index. An index is in at most one queue of a family at a time.
#[derive(Default)]
pub struct Links(Vec<Link>);

impl Links {
    /// Whether the member `index` is in the bottom of its queue, as `Queue::mark_bottom` last marked it.
    pub fn in_bottom(&self, index: u32) -> bool {
        self.0[index as usize].in_bottom
    }

    fn at(&mut self, index: u32) -> &mut Link {
        &mut self.0[index as usize]
    }
}

/// The ends and counts of one queue. Every call on a queue must be given the same `Links`.
#[derive(Clone)]
pub struct Queue {
    head: u32,
    tail: u32,
    /// The newest member of the bottom.
    bottom_head: u32,
    len: usize,
    bottom_len: usize,
    bottom_weight: u64,
}

impl Default for Queue {
    fn default() -> Self {
        Self { head: NONE, tail: NONE, bottom_head: NONE, len: 0, bottom_len: 0, bottom_weight: 0 }
    }
}

impl Queue {
    /// The number of members.
    pub fn len(&self) -> usize {
        self.len
    }

    /// The oldest member.
    pub fn tail(&self) -> Option<u32> {
        (self.tail != NONE).then_some(self.tail)
    }

    /// The sum of the weights of the bottom's members.
    pub fn bottom_weight(&self) -> u64 {
        self.bottom_weight
    }

    /// Adds `index` at the head. The index must be in no queue of the family.
    pub fn push(&mut self, links: &mut Links, index: u32, weight: u32) {
        if links.0.len() <= index as usize {
            links.0.resize(index as usize + 1, Link::default());
        }
        *links.at(index) = Link { newer: NONE, older: self.head, weight, in_bottom: false };
        match self.head {
            NONE => self.tail = index,
            head => links.at(head).newer = index,
        }
        self.head = index;
        self.len += 1;
    }

    /// Removes the member `index`. If it was in the bottom, the bottom stays shorter until it is next marked.
    pub fn remove(&mut self, links: &mut Links, index: u32) {
        let link = *links.at(index);
        if link.in_bottom {
            self.bottom_len -= 1;
            self.bottom_weight -= u64::from(link.weight);
            if self.bottom_head == index {
                self.bottom_head = link.older;
            }
        }
        match link.newer {
            NONE => self.head = link.older,
            newer => links.at(newer).older = link.older,
        }
        match link.older {
            NONE => self.tail = link.newer,
            older => links.at(older).newer = link.newer,
        }
        self.len -= 1;
    }

    /// Grows or shrinks the bottom until it has `len` members, or is the whole queue.
    pub fn mark_bottom(&mut self, links: &mut Links, len: usize) {
        while self.bottom_len < len.min(self.len) {
            self.bottom_head = if self.bottom_head == NONE { self.tail } else { links.at(self.bottom_head).newer };
            let link = links.at(self.bottom_head);
            link.in_bottom = true;
            self.bottom_len += 1;
            self.bottom_weight += u64::from(link.weight);
        }
        while self.bottom_len > len {
            let link = links.at(self.bottom_head);
            link.in_bottom = false;
            self.bottom_len -= 1;
            self.bottom_weight -= u64::from(link.weight);
            self.bottom_head = link.older;
        }
    }

    /// Every member, from tail to head.
    #[cfg(test)]
    pub fn members(&self, links: &Links) -> Vec<u32> {
        std::iter::successors(self.tail(), |&index| Some(links.0[index as usize].newer).filter(|&next| next != NONE))
            .collect()
    }
}

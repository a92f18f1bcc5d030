//! LRU queues of slab indices.
//!
//! A queue also marks its *bottom*, the members nearest its tail. Hits there show what a little less room would lose.

const NONE: u32 = u32::MAX;

#[derive(Clone, Copy, Default)]
struct Link {
    newer: u32,
    older: u32,
    weight: u32,
    in_bottom: bool,
}

/// The links of a family of queues. An index is in at most one queue of a family.
#[derive(Default)]
pub struct Links(Vec<Link>);

impl Links {
    pub fn in_bottom(&self, index: u32) -> bool {
        self.0[index as usize].in_bottom
    }

    fn at(&mut self, index: u32) -> &mut Link {
        &mut self.0[index as usize]
    }
}

#[derive(Clone)]
pub struct Queue {
    head: u32,
    tail: u32,
    /// The newest member of the bottom.
    edge: u32,
    len: usize,
    bottom_len: usize,
    bottom_weight: u64,
}

impl Default for Queue {
    fn default() -> Self {
        Self { head: NONE, tail: NONE, edge: NONE, len: 0, bottom_len: 0, bottom_weight: 0 }
    }
}

impl Queue {
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn tail(&self) -> Option<u32> {
        (self.tail != NONE).then_some(self.tail)
    }

    pub fn bottom_weight(&self) -> u64 {
        self.bottom_weight
    }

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

    pub fn remove(&mut self, links: &mut Links, index: u32) {
        let link = *links.at(index);
        if link.in_bottom {
            self.bottom_len -= 1;
            self.bottom_weight -= u64::from(link.weight);
            if self.edge == index {
                self.edge = link.older;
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

    /// Moves the edge until the bottom has `len` members, or is the whole queue.
    pub fn mark_bottom(&mut self, links: &mut Links, len: usize) {
        while self.bottom_len < len.min(self.len) {
            self.edge = if self.edge == NONE { self.tail } else { links.at(self.edge).newer };
            let link = links.at(self.edge);
            link.in_bottom = true;
            self.bottom_len += 1;
            self.bottom_weight += u64::from(link.weight);
        }
        while self.bottom_len > len {
            let link = links.at(self.edge);
            link.in_bottom = false;
            self.bottom_len -= 1;
            self.bottom_weight -= u64::from(link.weight);
            self.edge = link.older;
        }
    }

    /// From tail to head.
    #[cfg(test)]
    pub fn members(&self, links: &Links) -> Vec<u32> {
        std::iter::successors(self.tail(), |&index| Some(links.0[index as usize].newer).filter(|&next| next != NONE))
            .collect()
    }
}

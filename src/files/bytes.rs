//! The answer to a read, as a run of shared pages.

use std::sync::Arc;

use smallvec::SmallVec;

use crate::base::buffer::Buffer;
use crate::base::{PAGE, Page};

#[derive(Default)]
pub struct Bytes {
    /// A page is `None` only while the read is still waiting for it.
    pub(super) pages: SmallVec<[Option<Page>; 4]>,
    /// Where the bytes start in the first page.
    pub(super) skip: usize,
    pub len: usize,
}

impl Bytes {
    /// `len` bytes from the file's `offset`, which lies in the first of `pages`.
    pub(super) fn new(pages: &[Page], offset: u64, len: usize) -> Self {
        Self { pages: pages.iter().cloned().map(Some).collect(), skip: (offset % PAGE) as usize, len }
    }

    pub(super) fn copy_of(bytes: &[u8]) -> Self {
        let page = |chunk: &[u8]| {
            let mut page = [0; PAGE as usize];
            page[..chunk.len()].copy_from_slice(chunk);
            Some(Arc::new(page))
        };
        Self { pages: bytes.chunks(PAGE as usize).map(page).collect(), skip: 0, len: bytes.len() }
    }

    /// Shows the bytes as one slice. That takes a copy unless they lie in one page.
    pub fn with_slice<T>(&self, use_slice: impl FnOnce(&[u8]) -> T) -> T {
        if let [Some(page)] = &self.pages[..] {
            return use_slice(&page[self.skip..self.skip + self.len]);
        }
        let mut buffer = Buffer::new(self.pages.len() * PAGE as usize);
        for (chunk, page) in buffer.chunks_mut(PAGE as usize).zip(self.pages.iter().flatten()) {
            chunk.copy_from_slice(&page[..]);
        }
        use_slice(&buffer[self.skip..self.skip + self.len])
    }

    pub(super) fn is_complete(&self) -> bool {
        self.pages.iter().all(Option::is_some)
    }
}

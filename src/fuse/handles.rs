//! The numbers by which the kernel names open files and directories.

use std::sync::Arc;

use fuser::FileHandle;
use parking_lot::RwLock;
use slab::Slab;

use crate::base::{Errno, Result};

pub struct Handles<T>(RwLock<Slab<T>>);

impl<T> Default for Handles<T> {
    fn default() -> Self {
        Self(RwLock::new(Slab::new()))
    }
}

impl<T> Handles<T> {
    pub fn insert(&self, value: T) -> FileHandle {
        FileHandle(self.0.write().insert(value) as u64)
    }

    pub fn get<U>(&self, handle: FileHandle, pick: impl FnOnce(&T) -> &Arc<U>) -> Result<Arc<U>> {
        Ok(pick(self.0.read().get(handle.0 as usize).ok_or(Errno::BADF)?).clone())
    }

    pub fn remove(&self, handle: FileHandle) -> Option<T> {
        self.0.write().try_remove(handle.0 as usize)
    }
}

//! Having a file destaged before any other change to it.

use std::path::Path;
use std::sync::Arc;

use super::{Pending, WriteBack, Writer};
use crate::base::Result;
use crate::base::task::Locked;
use crate::data::{Content, Data, Key};
use crate::tier::Tier;

/// While this is held, its file has no pending writes and gets none.
pub struct Gate {
    _held: Locked,
}

impl WriteBack {
    /// Destages the file, and keeps it from becoming pending until the result is dropped.
    pub async fn gate(
        self: &Arc<Self>,
        data: &Arc<Data>,
        tier: &Arc<Tier>,
        key: Key,
        content: &Content,
    ) -> Result<Gate> {
        let gate = self.enter(content).await;
        self.clear(data, tier, key).await.map(|()| gate)
    }

    /// The gate, if it is free and the file is not pending.
    pub fn try_gate(&self, writer: Writer<'_>) -> Option<Gate> {
        let held = writer.content.gate.try_lock();
        held.filter(|_| self.find(writer.key).is_none()).map(|guard| Gate { _held: guard })
    }

    /// Waits for the file's gate, and destages nothing.
    pub async fn enter(&self, content: &Content) -> Gate {
        Gate { _held: content.gate.lock().await }
    }

    /// Destages the file, whose gate the caller holds.
    pub async fn clear(self: &Arc<Self>, data: &Arc<Data>, tier: &Arc<Tier>, key: Key) -> Result<()> {
        match self.find(key) {
            Some(pending) => self.destage(data, tier, &pending, true).await,
            None => Ok(()),
        }
    }

    /// Destages what is or was at or beneath `path`. The caller has that to itself, so nothing there becomes pending.
    pub async fn clear_tree(self: &Arc<Self>, data: &Arc<Data>, tier: &Arc<Tier>, path: &Path) -> Result<()> {
        let start = (tier.config().path.clone().into_os_string(), path.to_owned());
        let is_beneath = |pending: &&Arc<Pending>| pending.place.0 == start.0 && pending.place.1.starts_with(path);
        let beneath: Vec<Arc<Pending>> = {
            let table = self.table.lock();
            let named = table.by_path.range(start.clone()..).map(|(_, pending)| pending).take_while(is_beneath);
            table.removed.values().filter(is_beneath).chain(named).cloned().collect()
        };
        for pending in beneath {
            self.destage(data, tier, &pending, true).await?;
        }
        Ok(())
    }

    pub fn has_strays(&self) -> bool {
        !self.table.lock().strays.is_empty()
    }

    pub fn is_stray(&self, path: &Path) -> bool {
        self.table.lock().strays.values().any(|pending| pending.place.1 == path)
    }

    /// Destages the strays at `path`, so that the tier shows there what the journal has.
    pub async fn clear_strays(self: &Arc<Self>, data: &Arc<Data>, tier: &Arc<Tier>, path: &Path) -> Result<()> {
        let is_here = |pending: &&Arc<Pending>| pending.place.1 == path && pending.place.0 == tier.config().path;
        let mut strays: Vec<Arc<Pending>> = self.table.lock().strays.values().filter(is_here).cloned().collect();
        strays.sort_by_cached_key(|pending| !pending.inner.lock().state.removed);
        for pending in strays {
            let outcome = self.destage(data, tier, &pending, true).await;
            // Once the name is right, its writes can wait, as for room on the tier.
            if self.table.lock().strays.contains_key(&pending.id) {
                outcome?;
            }
        }
        Ok(())
    }
}

//! Write-back as the rest of the daemon sees it. It is off until a tier asks for it, or a journal is found.

use std::collections::BTreeSet;
use std::path::Path;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use rustc_hash::FxHashSet;

use super::barrier::{Barrier, Barriers};
use super::destager::{Destager, Scope};
use super::intake::Intake;
use super::journal::Journal;
use super::names::Names;
use super::open_file::{FileCache, FileKey, OpenFile};
use super::pending::Pending;
use super::recovery::Recovery;
use super::registry::Registry;
use super::relocate::relocate;
use super::state::FileState;
use super::store::{Report, Store};
use crate::backend::{Attr, Identity, Inode, Kind};
use crate::base::Result;
use crate::names::Tree;
use crate::runtime::sync::Mutex;
use crate::runtime::{Instant, Signal, sleep, task};
use crate::ssd_cache::SsdCache;
use crate::tier::{Catalog, Tier, VolumeName};

const SWEEP_INTERVAL: Duration = Duration::from_secs(1);
/// Keeps a journal that stays full from making the background service spin.
const MIN_SWEEP_GAP: Duration = Duration::from_millis(10);

#[derive(Default)]
pub struct WriteBack {
    parts: OnceLock<Parts>,
    destage_wanted: Arc<Signal>,
}

/// The parts of write-back, once it is on.
pub struct Parts {
    pub intake: Arc<Intake>,
    pub names: Names,
    pub barriers: Arc<Barriers>,
    pub recovery: Arc<Recovery>,
    destager: Arc<Destager>,
    store: Arc<Store>,
}

impl WriteBack {
    /// Blocks. Opens the journal, and registers the files that an earlier daemon has left pending.
    pub fn turn_on(
        &self,
        ssd: &Arc<SsdCache>,
        cache: Arc<dyn FileCache>,
        catalog: &Catalog,
        trees: &[Arc<Tree>],
    ) -> Result<()> {
        if self.parts().is_some() {
            return Ok(());
        }
        let (journal, recovered) = Journal::open(ssd.dir().clone(), ssd.config().journal_size)?;
        let mut registry = Registry::default();
        for mut file in recovered {
            relocate(&mut file.record, &*ssd.device.fs.backend, catalog, trees);
            let promise = journal.promise(&file.record);
            let (id, is_unlinked) = (file.id, file.record.removed);
            registry.add_recovered(
                Pending::new(id, FileState::recovered(file, Instant::now()), None, promise),
                is_unlinked,
            );
        }
        journal.claim_room();
        let (registry, destage_wanted) = (Mutex::new(registry), self.destage_wanted.clone());
        let store = Arc::new(Store { journal, ssd: ssd.clone(), registry, destage_wanted });
        let recovery = Arc::new(Recovery::new(store.clone(), cache.clone()));
        let destager = Arc::new(Destager::new(store.clone(), recovery.clone()));
        let barriers = Arc::new(Barriers::new(store.clone(), destager.clone(), cache));
        let intake = Arc::new(Intake::new(store.clone(), barriers.clone()));
        let names = Names::new(store.clone(), intake.clone(), barriers.clone());
        self.parts.get_or_init(|| Parts { intake, names, barriers, recovery, destager, store });
        Ok(())
    }

    /// `None` while write-back is off.
    pub fn parts(&self) -> Option<&Parts> {
        self.parts.get()
    }

    /// `None` if no file of `tier` can be pending. An SSD would gain nothing by write-back.
    pub fn parts_for(&self, tier: &Tier) -> Option<&Parts> {
        self.parts().filter(|_| !tier.is_ssd())
    }

    /// Destages a file, and keeps it from becoming pending until the result is dropped.
    pub async fn barrier(&self, tree: &Arc<Tree>, file: Identity) -> Result<Barrier> {
        match self.parts_for(&tree.tier).filter(|_| file.kind == Kind::RegularFile) {
            Some(parts) => Box::pin(parts.barriers.pass(tree, file.inode)).await,
            None => Ok(Barrier::NOT_NEEDED),
        }
    }

    /// Like `barrier`, but `None` if that would have to wait.
    pub fn try_barrier(&self, file: &OpenFile) -> Option<Barrier> {
        self.parts_for(&file.tree.tier).map_or(Some(Barrier::NOT_NEEDED), |parts| parts.barriers.try_pass(file))
    }

    /// Destages all that loses its path if `file` loses the name `path`. The caller holds that path's lock exclusively.
    pub async fn name_barrier(&self, tree: &Arc<Tree>, path: &Path, file: Identity) -> Result<()> {
        if let Some(parts) = self.parts_for(&tree.tier) {
            Box::pin(parts.barriers.destage_tree(tree, path)).await?;
        }
        self.barrier(tree, file).await.map(drop)
    }

    pub fn is_pending(&self, key: FileKey) -> bool {
        self.parts().is_some_and(|parts| parts.store.find(key).is_some())
    }

    /// Whether `attr`, from the tier, says that another program has changed a file that is pending.
    pub fn is_in_conflict(&self, tier: &Tier, attr: &Attr) -> bool {
        let pending = self.parts_for(tier).and_then(|parts| parts.store.find((tier.id, attr.inode)));
        pending.is_some_and(|pending| {
            let state = &pending.lock().state;
            !state.record().removed && state.was_born(attr.born) && !state.is_ours(attr, tier.fs.trust_of(attr.inode))
        })
    }

    /// A file's attributes from its tier, as its pending writes make them.
    pub fn overlay(&self, tier: &Tier, attr: Attr) -> Attr {
        let parts = self.parts_for(tier).filter(|_| attr.kind == Kind::RegularFile);
        parts.map_or(attr, |parts| parts.store.overlay((tier.id, attr.inode), attr))
    }

    /// Destages all that is pending now. It blocks between its awaits. The error says what is left, and why.
    pub async fn flush(&self, trees: &[Arc<Tree>]) -> Result<(), String> {
        let Some(parts) = self.parts() else { return Ok(()) };
        parts.destager.sweep(trees, Scope::All).await
    }

    /// Like `flush`, at an unmount.
    pub async fn finish(&self, trees: &[Arc<Tree>]) -> Result<(), String> {
        let Some(parts) = self.parts() else { return Ok(()) };
        parts.destager.sweep(trees, Scope::Last).await
    }

    /// Destages all of one tier's files. The error says why one of them is still pending.
    pub async fn flush_tier(&self, tree: &Arc<Tree>) -> Result<()> {
        let Some(parts) = self.parts_for(&tree.tier) else { return Ok(()) };
        parts.recovery.run(std::slice::from_ref(tree)).await;
        parts.barriers.destage_tree(tree, Path::new("")).await
    }

    /// Sets aside the writes whose volume none of `trees` can reach.
    pub async fn give_up(&self, trees: &[Arc<Tree>]) -> Result<()> {
        let Some(parts) = self.parts() else { return Ok(()) };
        parts.destager.give_up(trees).await
    }

    /// A test of whether a file is pending now, by its volume, its path, and its inode, which its other names share.
    pub fn pending_now(&self) -> impl Fn(&VolumeName, &Path, Inode) -> bool + use<> {
        let all = self.parts().map(|parts| parts.store.all()).unwrap_or_default();
        let (mut paths, mut inodes) = (BTreeSet::new(), FxHashSet::default());
        for pending in &all {
            let (place, locked) = (pending.place(), pending.lock());
            paths.extend((!locked.state.record().removed).then(|| place.path.clone()));
            inodes.extend(locked.open.as_ref().map(|open| (place.volume.clone(), open.inode)));
        }
        move |volume, path, inode| paths.contains(path) || inodes.contains(&(volume.clone(), inode))
    }

    /// Whether the file that `entry` stands for may have pending writes that a read under its inode would miss.
    pub fn has_unseen_writes(&self, tier: &Tier, attr: &Attr, number_on_tier: u64, path: &Path) -> bool {
        let (all, trust) = (self.parts().map(|parts| parts.store.all()).unwrap_or_default(), tier.fs.root_trust());
        all.iter().filter(|pending| pending.is_on(tier)).any(|pending| {
            let (place, locked) = (pending.place(), pending.lock());
            let (record, is_born_alike) = (locked.state.record(), locked.state.was_born(attr.born));
            let has_its_number = record.base.inode == number_on_tier && is_born_alike;
            let is_same =
                place.path == path || (has_its_number && (trust.keeps_inode_numbers() || record.base.born.is_some()));
            let is_seen = is_born_alike && locked.open.as_ref().is_some_and(|open| open.inode == attr.inode);
            is_same && !is_seen && (!record.removed || has_its_number)
        })
    }

    /// Waits until files may be due, and destages those that are. It blocks between its awaits.
    pub async fn destage_when_due(&self, trees: impl FnOnce() -> Arc<[Arc<Tree>]>) {
        task::timeout(SWEEP_INTERVAL, self.destage_wanted.raised()).await;
        if let Some(parts) = self.parts() {
            // Each file logs its own failure.
            let _ = parts.destager.sweep(&trees(), Scope::Due).await;
        }
        sleep(MIN_SWEEP_GAP).await;
    }

    /// Blocks. `None` while write-back is off.
    pub fn report(&self) -> Option<Report> {
        self.parts().map(|parts| parts.store.report())
    }
}

//! The filesystems that a tier's tree lies on: the one at its root, and any that are mounted inside it.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use rustc_hash::FxHashMap;

use super::numbering::Numbering;
use super::spellings::Spellings;
use crate::backend::{Backend, Descriptor, MountId, ROOT_VOLUME, Spelling, Trust};
use crate::base::hash::stable_hash;
use crate::base::mounts::MountTable;
use crate::base::{Errno, Result};
use crate::runtime::random;
use crate::runtime::sync::{Mutex, RwLock};

/// What was known of volumes that are no longer mounted is dropped once there are this many.
const MAX_KNOWN: usize = 4096;

/// One mount of one filesystem.
pub struct Volume {
    /// What `Inode::volume` is for its files. It outlasts the mount only if the inode numbers do.
    pub id: u64,
    pub generation: u32,
    pub mount: MountId,
    pub trust: Trust,
    /// What the trust says or, where that is unknown, what has been found out.
    pub spelling: RwLock<Spelling>,
    pub spellings: Mutex<Spellings>,
    pub numbering: Mutex<Numbering>,
    /// The ids for the mount's other device numbers, such as those of btrfs subvolumes.
    parts: Mutex<FxHashMap<u64, u64>>,
}

/// What the layers above may ask of a volume by its id.
#[derive(Clone, Copy)]
pub struct Known {
    pub trust: Trust,
    /// The same at every mount of the volume, if the volume can be identified. Otherwise new at each mount.
    pub tag: u64,
}

pub struct Volumes {
    backend: Arc<dyn Backend>,
    /// The device number of the pool's own mount, which no path may enter. 0 until the pool is mounted.
    pub pool_device: AtomicU64,
    /// Whether a path has ever led into another mount.
    pub has_inner: AtomicBool,
    /// The mounts inside the tier that have been entered.
    inner: Mutex<Vec<Arc<Volume>>>,
    known: RwLock<FxHashMap<u64, Known>>,
}

impl Volume {
    pub fn new(id: u64, generation: u32, mount: MountId, trust: Trust) -> Arc<Self> {
        let (spellings, parts) = Default::default();
        Arc::new(Self {
            id,
            generation,
            mount,
            trust,
            spelling: RwLock::new(trust.spelling),
            spellings,
            numbering: Mutex::new(Numbering::new(trust)),
            parts,
        })
    }
}

fn as_id(parts: &[&[u8]]) -> u64 {
    stable_hash(parts).max(ROOT_VOLUME + 1)
}

impl Volumes {
    pub fn new(backend: Arc<dyn Backend>) -> Arc<Self> {
        let (pool_device, has_inner, inner, known) = Default::default();
        Arc::new(Self { backend, pool_device, has_inner, inner, known })
    }

    /// For any volume but the root's.
    pub fn known(&self, id: u64) -> Known {
        self.known.read().get(&id).copied().unwrap_or(Known { trust: Trust::LEAST, tag: id })
    }

    /// Blocks. The volume of `fd`, which has just been reached from `outer` and may be the root of another mount.
    pub fn enter(&self, outer: &Arc<Volume>, fd: &dyn Descriptor) -> Result<Arc<Volume>> {
        let (mount, generation) = (fd.mount()?, outer.generation);
        if mount.device == self.pool_device.load(Ordering::Relaxed) {
            return Err(Errno::LOOP.into());
        }
        // Without mount ids, which came with Linux 5.8, only the device number tells mounts apart.
        let is_same = |other: &MountId| match mount.id {
            Some(_) => (other.id, other.unique_id) == (mount.id, mount.unique_id),
            None => other.device == mount.device,
        };
        let find = |inner: &[Arc<Volume>]| {
            let mut all = std::iter::once(outer).chain(inner);
            all.find(|volume| is_same(&volume.mount) && volume.generation == generation).cloned()
        };
        if let Some(volume) = find(&self.inner.lock()) {
            return Ok(volume);
        }
        let table = self.backend.mount_table()?;
        let entry = table.all().find(|entry| mount.id.map_or(entry.device == mount.device, |id| entry.id == id));
        let trust = entry
            .map_or(Trust::LEAST, |entry| Trust::of(entry, &table, self.backend.has_fine_clock()).examined(entry, fd));
        let identity = entry.and_then(|entry| self.backend.identify(entry, fd));
        let tag = identity.map_or_else(random, |identity| as_id(&[identity.as_bytes()]));
        let id = if trust.keeps_inode_numbers() { tag } else { as_id(&[&random().to_le_bytes()]) };
        let mut inner = self.inner.lock();
        Ok(find(&inner).unwrap_or_else(|| {
            self.has_inner.store(true, Ordering::Relaxed);
            self.known.write().insert(id, Known { trust, tag });
            inner.push(Volume::new(id, generation, mount, trust));
            inner[inner.len() - 1].clone()
        }))
    }

    /// Blocks. The id for the file `fd`, which is on the mount of `volume` and yet has another `device` number. Such
    /// numbers are handed out afresh at each mount.
    pub fn id_of_part(&self, volume: &Volume, device: u64, fd: &dyn Descriptor) -> Result<u64> {
        if let Some(id) = volume.parts.lock().get(&device) {
            return Ok(*id);
        }
        let lasting = volume.trust.keeps_inode_numbers().then(|| fd.filesystem_id()).transpose()?;
        let id = self.add_part(volume, volume.id, lasting.unwrap_or(device));
        volume.parts.lock().insert(device, id);
        Ok(id)
    }

    /// Gives an id to a part of `volume` whose files are numbered apart. `key` tells it from the other parts within `outer`.
    pub fn add_part(&self, volume: &Volume, outer: u64, key: u64) -> u64 {
        let id = as_id(&[&outer.to_le_bytes(), &key.to_le_bytes()]);
        let tag = if volume.id == ROOT_VOLUME { ROOT_VOLUME } else { self.known(volume.id).tag };
        self.known.write().insert(id, Known { trust: volume.trust, tag });
        id
    }

    /// Forgets the inner mounts that `table` lacks. Before Linux 6.8, their ids may go to new mounts.
    pub fn note_mounts(&self, table: &MountTable) {
        let mut inner = self.inner.lock();
        inner.retain(|volume| table.all().any(|entry| volume.mount.id.is_none_or(|id| id == entry.id)));
        let mut known = self.known.write();
        if known.len() > MAX_KNOWN {
            known.retain(|id, known| known.trust.keeps_inode_numbers() || inner.iter().any(|volume| volume.id == *id));
        }
    }
}

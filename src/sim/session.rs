//! One random run's state: the world, the model, and the trouble that excuses a failure.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::time::Duration;

use super::events::{Kind, Kinds};
use super::kernel;
use super::machine::{DiskId, Fault, NOISE};
use super::model::{Binding, Check, FileId, Model, id_of};
use super::volume::Volume;
use super::world::World;
use crate::backend::Attr;
use crate::base::{Result, errno};
use crate::config::Recheck;

pub const DIRS: [&str; 2] = ["d", "e"];
/// Another program keeps its hard links under this name in the root of a tier.
pub const SNAPSHOT: &str = "snapshot";
/// Within this many seconds, the kernel writes out all that is dirty.
const WRITE_OUT_SECONDS: f64 = 30.0;

/// What has gone wrong since the pool was last healed.
#[derive(Default)]
pub struct Trouble {
    /// Each fault that has struck, with its disk.
    pub faults: Vec<(Fault, DiskId)>,
    pub full_disks: Vec<DiskId>,
    /// Whether all that is pending must reach the full disk before it is given room.
    pub stays_full: bool,
}

impl Trouble {
    pub fn is_any(&self) -> bool {
        !self.full_disks.is_empty() || self.faults.iter().any(|(fault, _)| *fault != Fault::Noise)
    }

    pub fn is_on(&self, disk: DiskId) -> bool {
        self.full_disks.contains(&disk) || self.faults.iter().any(|(fault, on)| *fault != Fault::Noise && *on == disk)
    }

    pub fn has(&self, wanted: Fault) -> bool {
        self.faults.iter().any(|(fault, _)| *fault == wanted)
    }

    /// The disk that has hung or been unmounted, if one has.
    pub fn away_disk(&self) -> Option<DiskId> {
        self.faults.iter().find(|(fault, _)| matches!(fault, Fault::Hang | Fault::Unmount)).map(|(_, disk)| *disk)
    }
}

pub struct Session {
    pub world: World,
    pub model: Model,
    pub kinds: Kinds,
    pub open_files: Vec<(kernel::File, FileId)>,
    /// The paths that are certainly pinned.
    pub pins: BTreeSet<PathBuf>,
    /// Whether the daemon may have any pin at all.
    pub may_have_pins: bool,
    /// Whether writes may have been reported lost, so that a file's next `fsync` may fail although all is well again.
    pub may_have_lost_writes: bool,
    pub has_indexers: bool,
    /// What has been done so far, a line for each system call or accident.
    pub trace: Vec<String>,
    trouble: Trouble,
}

impl Session {
    pub fn new(world: World, kinds: Kinds) -> Self {
        let names: &[&str] = if kinds.has(Kind::FoldedCase) { &["a", "b", "A"] } else { &["a", "b", "c"] };
        let files =
            ["", DIRS[0], DIRS[1]].into_iter().flat_map(|dir| names.iter().map(move |name| Path::new(dir).join(name)));
        Self {
            world,
            model: Model::new(files.chain(DIRS.map(PathBuf::from))),
            kinds,
            open_files: Vec::new(),
            pins: BTreeSet::new(),
            may_have_pins: false,
            may_have_lost_writes: false,
            has_indexers: true,
            trace: Vec::new(),
            trouble: Trouble::default(),
        }
    }

    pub fn note(&mut self, line: impl AsRef<str>) {
        self.trace.push(format!("{:9.3}  {}", self.world.host.now().as_secs_f64(), line.as_ref()));
    }

    pub fn disk_name(&self, disk: DiskId) -> String {
        let tier = self.world.disks.iter().position(|other| *other == disk);
        tier.map_or("the cache's disk".into(), |tier| self.world.config.tiers[tier].name.clone())
    }

    pub fn trouble(&mut self) -> &mut Trouble {
        let struck = std::mem::take(&mut self.world.machine.state().struck);
        for (fault, disk) in struck {
            self.note(format!("! {fault:?} has struck, at a call to {}", self.disk_name(disk)));
            self.trouble.faults.push((fault, disk));
        }
        &mut self.trouble
    }

    /// Whether an optional tier may be counting as empty.
    pub fn may_lack_a_tier(&mut self) -> bool {
        let Some(away) = self.trouble().away_disk() else { return false };
        self.world.disks.iter().zip(&self.world.config.tiers).any(|(disk, tier)| *disk == away && tier.optional)
    }

    pub async fn sleep(&self, seconds: f64) {
        self.world.host.sleep(Duration::from_secs_f64(seconds)).await;
        if seconds >= WRITE_OUT_SECONDS {
            self.world.disks.iter().for_each(|disk| self.world.machine.outside(*disk, |volume| volume.sync_all()));
        }
    }

    /// Waits until the daemon has left the disks alone for longer than any one call takes.
    pub async fn wait_until_quiet(&self) {
        loop {
            let before = self.world.machine.state().fingerprint;
            self.sleep(0.05).await;
            if self.world.machine.state().fingerprint == before {
                return;
            }
        }
    }

    /// Judges the outcome of a system call that has no reason of its own to fail. `None` if the call has failed in a
    /// way that the trouble excuses, or the daemon has died. The call may then have had its effect or not.
    pub fn judge<T>(&mut self, call: impl AsRef<str>, outcome: Result<T>) -> Check<Option<T>> {
        self.judge_on(&self.world.disks.clone(), call, outcome)
    }

    /// Like `judge`, for a call on an open `file`, which needs no other tier than its own.
    pub fn judge_open<T>(
        &mut self,
        file: &kernel::File,
        call: impl AsRef<str>,
        outcome: Result<T>,
    ) -> Check<Option<T>> {
        let name = file.open.handle.file.tier().name();
        let tier = self.world.config.tiers.iter().position(|tier| tier.name == name).unwrap();
        self.judge_on(&[self.world.disks[tier]], call, outcome)
    }

    /// Like `judge`, for a call that only reads the name `path`. That needs no tier after the first one that has the name.
    pub fn judge_at<T>(&mut self, path: &Path, call: impl AsRef<str>, outcome: Result<T>) -> Check<Option<T>> {
        let first =
            self.world.copies(path).first().map(|(tier, _)| *tier).filter(|_| self.model.certain(path).is_some());
        let mut disks = self.world.disks.clone();
        disks.truncate(first.map_or(usize::MAX, |tier| tier + 1));
        self.judge_on(&disks, call, outcome)
    }

    /// Only trouble on `disks`, or on the cache's disk, excuses a failure.
    fn judge_on<T>(&mut self, disks: &[DiskId], call: impl AsRef<str>, outcome: Result<T>) -> Check<Option<T>> {
        let is_troubled = disks.iter().copied().chain(self.world.cache_disk).any(|disk| self.trouble().is_on(disk));
        let may_lack_a_tier = self.may_lack_a_tier();
        let failure = outcome.as_ref().err().map(|error| format!(": {error}"));
        self.note(format!("{}{}", call.as_ref(), failure.unwrap_or_default()));
        match outcome {
            _ if self.world.is_dead() => Ok(None),
            Ok(output) => Ok(Some(output)),
            Err(errno!(IO | TIMEDOUT | STALE | NOSPC | BUSY)) if is_troubled => Ok(None),
            Err(errno!(NOENT | ROFS)) if may_lack_a_tier => Ok(None),
            Err(error) => Err(format!("{} fails for no reason: {error}", call.as_ref())),
        }
    }

    /// Looks `path` up, and checks what is there against the model. For a file, this reads the whole content.
    pub async fn inspect(&mut self, path: &Path) -> Check<Option<(Binding, Vec<u8>)>> {
        let (kernel, shown) = (self.world.kernel(), path.display());
        let attr = match kernel.stat(path).await {
            Err(errno!(NOENT)) if !self.may_lack_a_tier() => Ok(None),
            outcome => outcome.map(Some),
        };
        let Some(attr) = self.judge_at(path, format!("stat {shown}"), attr)? else { return Ok(None) };
        let binding = attr.as_ref().map_or(Binding::Absent, binding_of);
        self.model.check_binding(path, binding)?;
        let (Binding::File(id), Some(attr)) = (binding, attr) else { return Ok(Some((binding, Vec::new()))) };
        // While a tier is away, `stat` gives what was last seen. A read must still give the right bytes, or none.
        if !(self.may_have_pins && self.trouble().is_any()) {
            self.model.files[id].check_size(attr.size)?;
        }
        // With the name in doubt, a late rename could put another file there between the two calls.
        if self.model.certain(path).is_none() && self.trouble().is_any() {
            return Ok(None);
        }
        let Some(bytes) = self.judge_at(path, format!("read all of {shown}"), kernel.read_file(path).await)? else {
            return Ok(None);
        };
        self.model.files[id].check_read(0, u64::MAX, &bytes)?;
        Ok(Some((binding, bytes)))
    }

    /// Lists a directory that certainly exists, and checks its names against the model.
    pub async fn check_listing(&mut self, dir: &Path) -> Check {
        let outcome = self.world.kernel().list(dir).await;
        let Some(names) = self.judge(format!("list /{}", dir.display()), outcome)? else { return Ok(()) };
        let listed: Vec<PathBuf> =
            names.iter().filter(|name| *name != NOISE && *name != SNAPSHOT).map(|name| dir.join(name)).collect();
        let paths = self.model.paths_in(dir);
        if !listed.is_sorted_by(|a, b| a < b) || listed.iter().any(|path| !paths.contains(path)) {
            return Err(format!("the listing is {names:?}"));
        }
        for path in paths {
            let (may_lack, allowed) = (self.may_lack_a_tier(), &self.model.names[&path].now);
            let is_listed = listed.contains(&path);
            if !allowed.iter().any(|binding| (*binding != Binding::Absent) == is_listed) && (is_listed || !may_lack) {
                return Err(format!("the listing is {names:?}, and {} should be {allowed:?}", path.display()));
            }
        }
        Ok(())
    }

    /// Checks the whole of a pool that has no trouble, and removes all doubt from the model. Does nothing more if a
    /// fault strikes meanwhile.
    pub async fn audit(&mut self) -> Check {
        self.world.kernel().expire_names();
        let mut found = Vec::new();
        for path in self.model.names.keys().cloned().collect::<Vec<_>>() {
            let Some((binding, bytes)) = self.inspect(&path).await? else { return Ok(()) };
            if let Binding::File(id) = binding {
                self.check_against_tier(&path, &bytes)?;
                self.model.files[id].observe(&bytes);
            }
            found.push((path, binding));
        }
        let on_tiers = self.files_on_tiers();
        self.model.observe_names(&found, &on_tiers)?;
        self.pins.retain(|pin| found.iter().any(|(path, binding)| path == pin && *binding != Binding::Absent));
        self.remove_hidden_copies().await;
        for (dir, _) in found.iter().filter(|(_, binding)| *binding == Binding::Dir) {
            self.check_listing(dir).await?;
        }
        self.check_listing(Path::new("")).await
    }

    /// After a power cut the model allows several contents, but the caches must still show the one that the tier has.
    fn check_against_tier(&mut self, path: &Path, bytes: &[u8]) -> Check {
        let has_pending = self.world.pool().files.write_back.report().is_some_and(|report| report.pending_files > 0);
        let Some(&(tier, object)) = self.world.copies(path).first() else { return Ok(()) };
        let on_tier = self.world.machine.outside(self.world.disks[tier], |volume| volume.read_all(object));
        if has_pending || self.trouble().is_any() || on_tier == bytes {
            return Ok(());
        }
        Err(format!("nothing is pending, and yet {} differs from the file on its tier", path.display()))
    }

    fn files_on_tiers(&self) -> BTreeSet<FileId> {
        let ids_on = |disk: &DiskId| {
            self.world.machine.outside(*disk, |volume| {
                let known = volume.tree().into_iter().filter(|(path, _)| self.model.names.contains_key(path));
                let files = known.filter_map(|(_, id)| volume.object(id).ok()).filter(|object| object.kind.is_file());
                files.map(|file| id_of(file.permissions)).collect::<Vec<_>>()
            })
        };
        self.world.disks.iter().flat_map(ids_on).collect()
    }

    /// A crash or a failed rename can leave one name on two tiers. The model knows only the file that is shown, so this
    /// deletes the hidden ones, as `tierfs check --duplicates` would lead their owner to.
    async fn remove_hidden_copies(&mut self) {
        for (path, _) in self.model.certain_files() {
            for (tier, _) in self.world.copies(&path).into_iter().skip(1) {
                self.note(format!(
                    "outside: delete the hidden {} on {}",
                    path.display(),
                    self.world.config.tiers[tier].name
                ));
                let _ = self.world.flush().await;
                // The copy that stays may be from a rename that is not yet durable.
                self.world.disks.iter().for_each(|disk| self.world.machine.outside(*disk, |volume| volume.sync_all()));
                self.remove_outside(tier, &path);
                self.rescan(tier, &path).await;
                self.sleep(2.1).await;
            }
        }
    }

    /// Does what the owner of a tier with `recheck = "never"` must, after changing `path` there.
    pub async fn rescan(&mut self, tier: usize, path: &Path) {
        if self.world.config.tiers[tier].recheck == Recheck::Never {
            // A file with several names has changed under each of them.
            let has_links = |volume: &mut Volume| {
                volume.tree().values().any(|id| volume.object(*id).is_ok_and(|file| file.links > 1))
            };
            let path = if self.world.machine.outside(self.world.disks[tier], has_links) { Path::new("") } else { path };
            self.note(format!("rescan /{}", path.display()));
            self.world.daemon().kernel.rescan(path).await.unwrap();
        }
    }

    /// Durably deletes a file on a tier.
    pub fn remove_outside(&self, tier: usize, path: &Path) {
        self.world.machine.outside(self.world.disks[tier], |volume| {
            let dir = volume.walk(super::volume::ROOT, path.parent().unwrap()).unwrap();
            volume.unlink(dir, path.file_name().unwrap(), false).unwrap();
            volume.sync(dir).unwrap();
        });
    }

    pub async fn close_all(&mut self) {
        for (file, _) in std::mem::take(&mut self.open_files) {
            let _ = self.world.kernel().close(file).await;
        }
    }
}

pub fn binding_of(attr: &Attr) -> Binding {
    if attr.is_dir() { Binding::Dir } else { Binding::File(id_of(attr.permissions)) }
}

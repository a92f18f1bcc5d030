//! Taking pending writes to their tier, in the order of their offsets.
//!
//! A crash must not make our own half-done work look like another program's. So before we write, the journal gets the
//! time, and a file whose ctime is no later than just after that has not been changed by anyone else.

use std::os::fd::AsFd;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use rustix::fs::OFlags;
use rustix::io::Errno;

use super::{Gate, Home, Inner, MOST_RETIRED, Pending, WriteBack, base, errno, now, time};
use crate::base::Result;
use crate::base::text::{bytes, cause, shown};
use crate::data::{Content, Data, Effect, Key};
use crate::journal::{Extent, Position, crash_point};
use crate::tier::object::{self, NewTime};
use crate::tier::{Attr, Caller, Class, Kind, Tier, TierFd, TierFile};

const AGE: Duration = Duration::from_secs(5);
/// One call to the tier takes no more than this many extents, or a little over this many bytes.
const BATCH: (usize, u64) = (256, 4 << 20);
const NOTE_INTERVAL: i128 = 200_000_000;
/// The file is no longer the one that the writes were for.
const CONFLICT: Errno = Errno::IDRM;

/// Where in the journal the newest of `extents` ends.
fn position_after(extents: &[Extent]) -> Position {
    extents.iter().map(|extent| extent.position + extent.len()).max().unwrap_or(0)
}

impl Home {
    /// Whether it was opened on `tier` as that is mounted now.
    fn is_on(&self, tier: &Tier) -> bool {
        self.key.0 == tier.id && self.key.1.era == tier.era()
    }
}

impl Inner {
    fn is_unchanged(&self, tier: &Tier, attr: &Attr) -> bool {
        let (now, then) = (base(attr), &self.state.base);
        let same_file = attr.kind == Kind::RegularFile
            && (!tier.keeps_inode_numbers() || (now.inode, now.born) == (then.inode, then.born));
        // A server has a clock of its own, and may take its time. After a reboot, nobody else has been quick.
        let slack: i128 = if tier.is_remote() {
            120
        } else if self.rebooted {
            20
        } else {
            1
        };
        let ours = |touching: i128| {
            now.ctime <= touching.saturating_add(slack * 1_000_000_000) && now.size <= then.size.max(self.extents.end())
        };
        same_file
            && ((now.size, now.mtime, now.ctime) == (then.size, then.mtime, then.ctime)
                || self.state.touching.is_some_and(ours))
    }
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
    pub fn try_gate(&self, writer: super::Writer<'_>) -> Option<Gate> {
        writer
            .content
            .gate
            .try_lock_owned()
            .filter(|_| self.find(writer.key).is_none())
            .map(|guard| Gate { _held: guard })
    }

    /// Waits for the file's gate, and destages nothing.
    pub async fn enter(&self, content: &Content) -> Gate {
        Gate { _held: content.gate.clone().lock_owned().await }
    }

    /// Destages the file, whose gate the caller holds.
    pub async fn clear(self: &Arc<Self>, data: &Arc<Data>, tier: &Arc<Tier>, key: Key) -> Result<()> {
        match self.find(key) {
            Some(pending) => self.destage(data, tier, &pending, true).await,
            None => Ok(()),
        }
    }

    /// Destages what is at or beneath `path`. The caller has that to itself, so nothing there becomes pending.
    /// With `strays_only`, it is just for files that are not known by their inodes, as after a restart.
    pub async fn clear_tree(
        self: &Arc<Self>,
        data: &Arc<Data>,
        tier: &Arc<Tier>,
        path: &Path,
        strays_only: bool,
    ) -> Result<()> {
        let start = (tier.config().path.clone().into_os_string(), path.to_owned());
        let beneath: Vec<Arc<Pending>> = {
            let table = self.table.lock();
            let from = table.by_path.range(start.clone()..);
            from.take_while(|(place, _)| place.0 == start.0 && place.1.starts_with(path))
                .map(|(_, file)| file.clone())
                .collect()
        };
        for pending in beneath {
            let is_known = pending.inner.lock().home.as_ref().is_some_and(|home| home.is_on(tier));
            if !(strays_only && is_known) {
                self.destage(data, tier, &pending, true).await?;
            }
        }
        Ok(())
    }

    /// Finds the pending files of each tier that has just come or been remounted, so that they are known by inode.
    pub async fn adopt(self: &Arc<Self>, data: &Arc<Data>, tiers: &[Arc<Tier>]) {
        for tier in tiers
            .iter()
            .filter(|tier| !tier.is_offline() && self.table.lock().adopted.get(&tier.id) != Some(&tier.era()))
        {
            let era = tier.era();
            for pending in self.all().iter().filter(|pending| pending.place.0 == tier.config().path) {
                let _alone = pending.destaging.lock().await;
                if pending.inner.lock().state.done_before != Position::MAX {
                    let _ = self.find_home(data, tier, pending).await;
                }
            }
            self.table.lock().adopted.insert(tier.id, era);
        }
    }

    /// Destages each file that is due, or `all`, and frees the journal's room. The error says what is left, and why.
    pub async fn sweep(
        self: &Arc<Self>,
        data: &Arc<Data>,
        tiers: &[Arc<Tier>],
        all: bool,
    ) -> std::result::Result<(), String> {
        let (rescues, pressed) = (self.table.lock().rescues, self.journal.weight() > self.journal.size / 2);
        let is_due = |pending: &Arc<Pending>| {
            let inner = pending.inner.lock();
            all || inner.since.elapsed() >= AGE || ((pressed || inner.urgent) && inner.problem.is_none())
        };
        let due: Vec<Arc<Pending>> = self.all().into_iter().filter(is_due).collect();
        let is_on = |pending: &Pending, tier: &Tier| pending.place.0 == tier.config().path;
        for pending in due.iter().filter(|pending| !tiers.iter().any(|tier| is_on(pending, tier))) {
            pending.inner.lock().problem = Some("its tier is not in the pool".into());
        }
        let sweep_tier = async |tier: &Arc<Tier>| {
            for pending in due.iter().filter(|pending| is_on(pending, tier)) {
                let _ = self.destage(data, tier, pending, false).await;
            }
        };
        futures_util::future::join_all(tiers.iter().map(sweep_tier)).await;
        let released = self.release(all || pressed || due.is_empty()).await;
        let report = self.report();
        match report.problems.first() {
            Some(problem) => Err(format!("{} stays in the journal; {problem}", bytes(report.pending_bytes))),
            None if self.table.lock().rescues != rescues => Err(format!(
                "a file was changed outside the pool; its writes were kept in {}",
                report.rescued.join(", ")
            )),
            None => released.map_err(|error| format!("cannot clear the journal: {}", cause(error))),
        }
    }

    pub async fn release(self: &Arc<Self>, idle: bool) -> Result<()> {
        if self.journal.weight() == 0 && !idle {
            return Ok(());
        }
        self.on_ssd(Class::Long, move |this| {
            let next = this.journal.position();
            let oldest = this.all().iter().filter_map(|pending| pending.inner.lock().extents.oldest()).min();
            this.journal.release(oldest.map_or(next, |oldest| oldest.min(next)), idle)
        })
        .await
    }

    /// Takes what is pending now to the tier. With `close`, no more can come meanwhile.
    async fn destage(
        self: &Arc<Self>,
        data: &Arc<Data>,
        tier: &Arc<Tier>,
        pending: &Arc<Pending>,
        close: bool,
    ) -> Result<()> {
        pending.inner.lock().closed |= close;
        let _alone = pending.destaging.lock().await;
        let (uid, gid, is_retired) = {
            let inner = pending.inner.lock();
            (inner.state.uid, inner.state.gid, inner.state.done_before == Position::MAX)
        };
        if is_retired {
            return Ok(());
        }
        let pid = if Caller::current().uid == uid { Caller::current().pid } else { 0 };
        let outcome = match (Caller { uid, gid, pid }).scope(self.round(data, tier, pending, close)).await {
            Err(CONFLICT | Errno::FBIG) => self.rescue(pending).await,
            outcome => outcome,
        };
        let mut inner = pending.inner.lock();
        let problem =
            outcome.err().map(|error| if tier.is_offline() { "its tier is offline".into() } else { cause(error) });
        if let Some(problem) = problem.as_ref().filter(|_| inner.problem.is_none()) {
            log::warn!("writes to {} stay in the journal: {problem}", pending.shown());
        }
        (inner.problem, inner.since, inner.urgent) = (problem, Instant::now(), false);
        outcome
    }

    async fn round(
        self: &Arc<Self>,
        data: &Arc<Data>,
        tier: &Arc<Tier>,
        pending: &Arc<Pending>,
        close: bool,
    ) -> Result<()> {
        let home = self.find_home(data, tier, pending).await?;
        // What nobody has synced need be no more durable than if it had been written through.
        let (extents, durably) = {
            let inner = pending.inner.lock();
            (inner.extents.within(&(0..u64::MAX)), inner.synced || !close)
        };
        let done_before = position_after(&extents);
        let step = |batch: &[Extent], is_last: bool| {
            let (this, pending, home, batch) = (self.clone(), pending.clone(), home.clone(), batch.to_vec());
            home.file.tier().clone().call(Class::Long, move |_| {
                let outcome = this.apply(&pending, &home, &batch, durably, is_last);
                // Whatever it did before it failed is ours too.
                let attr = outcome
                    .or_else(|error| if error == CONFLICT { Err(error) } else { home.file.attr_from_server() })?;
                let is_settled = outcome.is_err() && home.file.sync(false).is_ok();
                let state = &mut pending.inner.lock().state;
                state.base = base(&attr);
                // The next try may be long in coming, and nothing that happens until then is ours.
                if outcome.is_err() && state.touching.take().is_some() && is_settled {
                    let _ = this.journal.note_state(pending.id, state);
                }
                outcome
            })
        };
        let mut rest = &extents[..];
        let attr = loop {
            let mut total = 0;
            let count =
                rest.iter().take(BATCH.0).take_while(|extent| (total < BATCH.1, total += extent.len()).0).count();
            let attr = step(&rest[..count], count == rest.len()).await?;
            rest = &rest[count..];
            if rest.is_empty() {
                break attr;
            }
        };
        self.finish(pending, Some((home.key, attr)), done_before).await
    }

    /// The open file that the writes are for. After a restart or a remount of its tier, it is opened by name.
    async fn find_home(self: &Arc<Self>, data: &Arc<Data>, tier: &Arc<Tier>, pending: &Arc<Pending>) -> Result<Home> {
        let old = pending.inner.lock().home.clone();
        if let Some(home) = old.as_ref().filter(|home| home.is_on(tier)) {
            return Ok(home.clone());
        }
        let (this, opened) = (self.clone(), pending.clone());
        let open = tier.call(Class::Query, move |tier| {
            let found = tier
                .resolve_afresh(&opened.place.1)
                .map_err(|e| if matches!(e, Errno::NOENT | Errno::NOTDIR) { CONFLICT } else { e })?;
            let attr = tier.attr_from_server(found.as_fd())?;
            if !opened.inner.lock().is_unchanged(tier, &attr) {
                return Err(CONFLICT);
            }
            let reopen = || object::reopen(found.as_fd(), OFlags::WRONLY);
            let fd = match reopen() {
                // A program may make a file read-only and then write it.
                Err(Errno::ACCESS) if attr.permissions & 0o200 == 0 => {
                    this.about_to_touch(&opened, true)?;
                    object::chmod(found.as_fd(), attr.permissions | 0o200)?;
                    let fd = reopen();
                    object::chmod(found.as_fd(), attr.permissions).and(fd)?
                }
                fd => fd?,
            };
            Ok((TierFile::new(TierFd::new(tier, fd), &attr, true), attr.inode))
        });
        let (file, inode) = open.await?;
        let home = Home { key: (tier.id, inode), file: Arc::new(file), content: data.content(tier, inode) };
        home.content.opened_as(tier, inode, &pending.place.1);
        let mut inner = pending.inner.lock();
        let mut table = self.table.lock();
        old.iter().for_each(|old| _ = table.by_inode.remove(&old.key));
        table.by_inode.insert(home.key, pending.clone());
        inner.home = Some(home.clone());
        Ok(home)
    }

    /// Blocks. Writes a batch to the tier and, after the last, sets the mtime. Returns the file's attributes.
    fn apply(&self, pending: &Pending, home: &Home, batch: &[Extent], durably: bool, is_last: bool) -> Result<Attr> {
        let (file, attr) = (&home.file, home.file.attr_from_server()?);
        {
            let mut inner = pending.inner.lock();
            if !inner.is_unchanged(file.tier(), &attr) {
                return Err(CONFLICT);
            }
            (inner.state.base, inner.state.touching, inner.rebooted) = (base(&attr), None, false);
        }
        let about_to_write = || self.about_to_touch(pending, durably);
        // The tier reports a failed write only once, and it may be one that the program made past the journal.
        let passed_on = |outcome: Result<()>| outcome.inspect_err(|_| home.content.lose_writes());
        for run in batch.chunk_by(|a, b| a.bytes.end == b.bytes.start) {
            let (offset, mut data) = (run[0].bytes.start, vec![0; run.iter().map(Extent::len).sum::<u64>() as usize]);
            run.iter().try_for_each(|extent| extent.read_into(&mut data, offset)).map_err(errno)?;
            let mut done = 0;
            while done < data.len() {
                about_to_write()?;
                crash_point("noted");
                done += home.content.write_destaged(file, offset + done as u64, &data[done..])?;
                crash_point("written");
            }
        }
        if is_last && !batch.is_empty() {
            // A server sets the mtime when it gets the bytes, so they must be there first.
            if file.tier().is_remote() {
                passed_on(file.flush())?;
            }
            about_to_write()?;
            let mtime = NewTime::At(time(pending.inner.lock().mtime));
            match home.content.change(
                Effect::None,
                || file.attr_from_server(),
                || object::set_times(file.as_fd(), None, Some(mtime)),
            ) {
                // Only the file's owner may.
                Ok(()) | Err(Errno::PERM | Errno::ACCESS) => crash_point("stamped"),
                Err(error) => return Err(error),
            }
            if durably {
                passed_on(file.sync(false))?;
            }
            crash_point("synced");
        }
        file.attr_from_server()
    }

    /// Blocks. Notes the time in the journal, unless that was just done. If the journal is failing, it matters more
    /// that the writes reach their tier.
    fn about_to_touch(&self, pending: &Pending, durably: bool) -> Result<()> {
        let mut inner = pending.inner.lock();
        if inner.state.touching.is_some_and(|noted| (0..NOTE_INTERVAL).contains(&(i128::from(now()) - noted))) {
            return Ok(());
        }
        inner.state.touching = Some(now().into());
        let noted = self.journal.note_state(pending.id, &inner.state);
        drop(inner);
        match noted.and_then(|()| if durably { self.journal.sync() } else { Ok(()) }) {
            Err(error) if !self.journal.is_broken() => Err(errno(error)),
            _ => Ok(()),
        }
    }

    /// Notes, durably, that the writes before a position are done with. If that is all, the file is pending no more.
    async fn finish(
        self: &Arc<Self>,
        pending: &Arc<Pending>,
        last: Option<(Key, Attr)>,
        done_before: Position,
    ) -> Result<()> {
        let pending = pending.clone();
        let home = self.on_ssd(Class::Long, move |this| {
            let mut inner = pending.inner.lock();
            (inner.state.done_before, inner.state.touching) = (inner.state.done_before.max(done_before), None);
            if done_before > 0 {
                this.journal.note_state(pending.id, &inner.state)?;
            }
            drop(inner);
            // Otherwise a power cut could have them applied again, over what is written through next.
            this.journal.sync()?;
            crash_point("finished");
            let mut inner = pending.inner.lock();
            inner.extents.drop_before(done_before);
            if inner.extents.bytes > 0 {
                return Ok(None);
            }
            (inner.closed, inner.state.done_before) = (true, Position::MAX);
            let mut table = this.table.lock();
            table.by_path.remove(&pending.place);
            inner.home.iter().for_each(|home| _ = table.by_inode.remove(&home.key));
            if let Some((key, attr)) = last {
                table.retired.truncate(MOST_RETIRED - 1);
                table.retired.push_front((key, attr.as_of_now()));
            }
            Ok(inner.home.take())
        });
        home.await.map(drop)
    }

    async fn rescue(self: &Arc<Self>, pending: &Arc<Pending>) -> Result<()> {
        let (extents, home) = {
            let mut inner = pending.inner.lock();
            inner.closed = true;
            (inner.extents.within(&(0..u64::MAX)), inner.home.clone())
        };
        let done_before = position_after(&extents);
        if !extents.is_empty() {
            let (id, about) =
                (pending.id, format!("{} was changed outside the pool, or cannot take these writes.", pending.shown()));
            let name = self.on_ssd(Class::Long, move |this| this.journal.rescue(id, &extents, &about)).await?;
            crash_point("rescued");
            let kept = shown(self.ssd.config.path.join(name));
            log::error!(
                "{} was changed outside the pool, and is left as it is; the pending writes are in {kept}",
                pending.shown()
            );
            self.table.lock().rescues += 1;
            home.iter().for_each(|home| home.content.lose_writes());
        }
        self.finish(pending, None, done_before).await
    }
}

//! Taking pending writes to their tier, in the order of their offsets.
//!
//! A crash must not make our own half-done work look like another program's. So before we write, the journal gets the
//! time, and a file whose ctime is no later than just after that has not been changed by anyone else.

use std::os::fd::AsFd;
use std::sync::Arc;
use std::time::{Duration, Instant};

use rustix::io::Errno;

use super::{CONFLICT, Home, MOST_FILES, MOST_RETIRED, Pending, WriteBack, base, errno, now, time};
use crate::base::Result;
use crate::base::text::{bytes, cause, shown};
use crate::data::{Data, Effect, Key};
use crate::journal::{Extent, FileState, Position, crash_point};
use crate::tier::object::{self, NewTime};
use crate::tier::{Attr, Class, Tier};

const AGE: Duration = Duration::from_secs(5);
/// One call to the tier takes no more than this many extents, or a little over this many bytes.
const BATCH: (usize, u64) = (256, 4 << 20);
const NOTE_INTERVAL: i128 = 200_000_000;

/// Where in the journal the newest of `extents` ends.
fn position_after(extents: &[Extent]) -> Position {
    extents.iter().map(|extent| extent.position + extent.len()).max().unwrap_or(0)
}

impl WriteBack {
    /// Destages each file that is due, or `all`, and frees the journal's room. The error says what is left, and why.
    pub async fn sweep(
        self: &Arc<Self>,
        data: &Arc<Data>,
        tiers: &[Arc<Tier>],
        all: bool,
    ) -> std::result::Result<(), String> {
        self.adopt(data, tiers).await;
        let (rescues, pressed) = (self.table.lock().rescues, self.journal.weight() > self.journal.size / 2);
        let crowded = self.table.lock().removed.len() > MOST_FILES / 4;
        let is_due = |pending: &Arc<Pending>| {
            let inner = pending.inner.lock();
            let is_urgent = pressed || inner.urgent || (crowded && inner.state.removed);
            all || inner.since.elapsed() >= AGE || (is_urgent && inner.problem.is_none())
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
        let report = self.tally();
        match report.problems.first() {
            Some(problem) => Err(format!("{} stays in the journal; {problem}", bytes(report.pending_bytes))),
            None if self.table.lock().rescues != rescues => Err(format!(
                "a file was changed outside the pool; its writes were kept in {}",
                self.rescued().join(", ")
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
            let needs = |pending: &Arc<Pending>| {
                let inner = pending.inner.lock();
                inner.extents.oldest().into_iter().chain(inner.named_at).min()
            };
            let oldest = this.all().iter().filter_map(needs).min();
            this.journal.release(oldest.map_or(next, |oldest| oldest.min(next)), idle)
        })
        .await
    }

    /// Takes what is pending now to the tier. With `close`, no more can come meanwhile.
    pub(super) async fn destage(
        self: &Arc<Self>,
        data: &Arc<Data>,
        tier: &Arc<Tier>,
        pending: &Arc<Pending>,
        close: bool,
    ) -> Result<()> {
        pending.inner.lock().closed |= close;
        let _alone = pending.destaging.lock().await;
        {
            let mut inner = pending.inner.lock();
            if inner.is_retired() {
                return Ok(());
            }
            inner.closed |= inner.state.removed;
        }
        let round = async {
            if self.remove_again(tier, pending).await? {
                self.last_round(tier, pending).await
            } else {
                self.round(data, tier, pending, close).await
            }
        };
        let outcome = match pending.writer().scope(round).await {
            Err(CONFLICT | Errno::FBIG) => self.rescue(tier, pending).await,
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
        let attr = self.write_out(pending, &home, &extents, durably).await?;
        if pending.inner.lock().state.made.is_some() {
            self.sync_name(tier, pending).await?;
            // A program that goes on to change each of its new files must not wait for a sync each time.
            if close {
                tier.unsettle(pending.dir());
            }
        }
        self.finish(pending, Some((home.key, attr)), position_after(&extents)).await
    }

    /// For an unlinked file. Its writes matter only to those who have it open.
    async fn last_round(self: &Arc<Self>, tier: &Arc<Tier>, pending: &Arc<Pending>) -> Result<()> {
        self.sync_name(tier, pending).await?;
        let (extents, home) = {
            let inner = pending.inner.lock();
            (inner.extents.within(&(0..u64::MAX)), inner.home.clone().filter(|_| !inner.abandoned))
        };
        let mut last = None;
        if let Some(home) = home {
            match self.write_out(pending, &home, &extents, false).await {
                Ok(attr) => last = Some((home.key, attr)),
                // Its filesystem has gone, and no name leads to it on the new one.
                Err(_) if pending.home_on(tier).is_none() => home.content.lose_writes(),
                Err(error) => return Err(error),
            }
        }
        self.finish(pending, last, position_after(&extents)).await
    }

    /// Returns the file's attributes afterwards.
    async fn write_out(
        self: &Arc<Self>,
        pending: &Arc<Pending>,
        home: &Home,
        extents: &[Extent],
        durably: bool,
    ) -> Result<Attr> {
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
        let mut rest = extents;
        loop {
            let mut total = 0;
            let count =
                rest.iter().take(BATCH.0).take_while(|extent| (total < BATCH.1, total += extent.len()).0).count();
            let attr = step(&rest[..count], count == rest.len()).await?;
            rest = &rest[count..];
            if rest.is_empty() {
                return Ok(attr);
            }
        }
    }

    /// Blocks. Writes a batch to the tier and, after the last, sets the mtime. Returns the file's attributes.
    fn apply(&self, pending: &Pending, home: &Home, batch: &[Extent], durably: bool, is_last: bool) -> Result<Attr> {
        let (file, attr) = (&home.file, home.file.attr_from_server()?);
        let has_work = {
            let mut inner = pending.inner.lock();
            if !(inner.state.removed
                || (inner.may_lose_name && attr.links == 0)
                || inner.is_unchanged(file.tier(), &attr))
            {
                return Err(CONFLICT);
            }
            if inner.may_lose_name && attr.links > 0 {
                // This call would have been refused while the unlink could still land.
                self.table.lock().strays.remove(&pending.id);
            }
            (inner.state.base, inner.state.touching, inner.rebooted) = (base(&attr), None, false);
            inner.has_work()
        };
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
        if is_last && has_work {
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
    pub(super) fn about_to_touch(&self, pending: &Pending, durably: bool) -> Result<()> {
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
            // The tier has its name by now, or the name is no longer ours to make.
            inner.state.made = None;
            if inner.state.removed {
                this.journal
                    .note_state(pending.id, &FileState { done_before: Position::MAX, ..inner.state.clone() })?;
            } else if done_before > 0 || inner.named_at.is_some() {
                this.journal.note_state(pending.id, &inner.state)?;
            }
            drop(inner);
            // Otherwise a power cut could have them applied again, over what is written through next.
            this.journal.sync()?;
            crash_point("finished");
            let mut inner = pending.inner.lock();
            inner.extents.drop_before(done_before);
            inner.named_at = None;
            if inner.extents.bytes > 0 {
                return Ok(None);
            }
            (inner.closed, inner.state.done_before) = (true, Position::MAX);
            let mut table = this.table.lock();
            table.strays.remove(&pending.id);
            if table.removed.remove(&pending.id).is_none() {
                table.by_path.remove(&pending.place);
            }
            inner.home.iter().for_each(|home| _ = table.by_inode.remove(&home.key));
            if let Some((key, attr)) = last {
                table.retired.truncate(MOST_RETIRED - 1);
                table.retired.push_front((key, attr.as_of_now()));
            }
            Ok(inner.home.take())
        });
        home.await.map(drop)
    }

    async fn rescue(self: &Arc<Self>, tier: &Arc<Tier>, pending: &Arc<Pending>) -> Result<()> {
        if pending.inner.lock().state.made.is_some() {
            self.sync_name(tier, pending).await?;
        }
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

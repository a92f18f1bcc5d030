//! Our own changes to a file, which go to the tier first and then to the cache.

use std::ops::Range;
use std::sync::Arc;
use std::time::Instant;

use super::check::Signature;
use super::{Content, Epoch, State, overlap, pages_of};
use crate::base::Result;
use crate::config::PAGE;
use crate::tier::{Attr, TierFile};

/// What a change does to a file's bytes.
#[derive(Clone)]
pub enum Effect<'a> {
    /// Only its attributes or names change.
    None,
    /// These bytes may change in any way.
    Unknown(Range<u64>),
    Write {
        offset: u64,
        data: &'a [u8],
    },
}

impl Effect<'_> {
    fn pages(&self) -> Range<u64> {
        match self {
            Self::None => 0..0,
            Self::Unknown(bytes) => pages_of(bytes.start, bytes.end - bytes.start),
            Self::Write { offset, data } => pages_of(*offset, data.len() as u64),
        }
    }
}

/// These block. Call them from inside `Tier::call`, so that one that outlives its deadline still ends right.
impl Content {
    pub fn write(&self, file: &TierFile, epoch: Epoch, offset: u64, data: &[u8], append: bool) -> Result<usize> {
        let outdated = self.data.state.lock().files[self.slot].may_be_replaced(file.tier(), epoch);
        self.write_to_tier(file, outdated, offset, data, append)
    }

    /// Tells whoever is recording.
    pub fn note_write(&self, file: &TierFile, offset: u64, len: u64) {
        let state = &mut *self.data.state.lock();
        state.tap.iter_mut().for_each(|tap| tap.note(&state.files[self.slot], file.tier(), true, offset, len));
    }

    pub(super) fn write_to_tier(
        &self,
        file: &TierFile,
        outdated: bool,
        offset: u64,
        data: &[u8],
        append: bool,
    ) -> Result<usize> {
        self.apply(
            true,
            || file.attr_from_server(),
            |size| match file.write(offset, data, append) {
                outcome if outdated || (append && size != Some(offset)) => (outcome, Effect::Unknown(0..u64::MAX)),
                Ok(count) if count == data.len() => (Ok(count), Effect::Write { offset, data }),
                outcome => (outcome, Effect::Unknown(offset..offset.saturating_add(data.len() as u64))),
            },
        )
    }

    /// Runs `work`, and keeps the pages that it leaves alone. `stat` gets the file's attributes.
    pub fn change<T>(
        &self,
        effect: Effect<'_>,
        stat: impl Fn() -> Result<Attr>,
        work: impl FnOnce() -> Result<T>,
    ) -> Result<T> {
        self.apply(!matches!(effect, Effect::None), stat, |_| (work(), effect))
    }

    /// The tier has reported that earlier writes may not have reached it.
    pub fn distrust(&self) {
        self.data.with(|state| {
            state.changed_outside(self.slot);
            self.data.ssd.iter().zip(&state.files[self.slot].stored).for_each(|(ssd, key)| ssd.forget(key));
        });
    }

    /// `work` is given the file's size, if that is known.
    fn apply<'a, T>(
        &self,
        changes_bytes: bool,
        stat: impl Fn() -> Result<Attr>,
        work: impl FnOnce(Option<u64>) -> (Result<T>, Effect<'a>),
    ) -> Result<T> {
        let _one_change = self.one_change.lock();
        // Telling our change from anyone else's takes a stat on each side, which only cached pages are worth.
        let (known, stored) = self.data.with(|state| {
            let file = &mut state.files[self.slot];
            file.changes += 1;
            let stored = self.data.ssd.as_ref().zip(file.stored.clone()).filter(|(ssd, key)| ssd.knows(key));
            if stored.is_none() && file.fetches.is_empty() && !state.cache.holds(file.source.file) {
                state.discard(self.slot);
            }
            (state.files[self.slot].signature, stored)
        });
        stored.iter().filter(|_| changes_bytes).for_each(|(ssd, key)| ssd.unsettle(key));
        let before = (known.is_some() || stored.is_some()).then(&stat).and_then(Result::ok);
        if known.is_some_and(|known| !before.is_some_and(|attr| known.describes(&attr))) {
            self.data.with(|state| state.changed_outside(self.slot));
        }
        let (outcome, effect) = work(before.map(|before| before.size));
        // Any other size after a write is the work of another program.
        let after = before.and_then(|before| {
            stat().ok().filter(|attr| match effect {
                Effect::Write { offset, data } => attr.size == before.size.max(offset + data.len() as u64),
                _ => true,
            })
        });
        self.data.with(|state| {
            state.files[self.slot].changes += 1;
            match after.filter(|_| state.files[self.slot].signature.is_some()) {
                Some(attr) => state.take_in(self.slot, &effect, &attr),
                None => state.discard(self.slot),
            }
            match (&stored, before.zip(after.filter(|after| !Signature::is_coarse(after)))) {
                (Some((ssd, key)), Some((before, after))) => {
                    ssd.changed(key, Signature::version_of(&before), Signature::version_of(&after), &effect.pages());
                }
                (Some((ssd, key)), None) => ssd.forget(key),
                (None, _) => {}
            }
        });
        // Within one tick of a coarse clock, only the index can tell that the bytes are new.
        if let Some((ssd, _)) =
            stored.filter(|_| changes_bytes && before.map(|attr| attr.ctime) == after.map(|attr| attr.ctime))
        {
            ssd.save();
        }
        outcome
    }
}

impl State {
    /// A fetch that ended during the change may have brought in old bytes, and is overwritten here with the rest.
    fn take_in(&mut self, slot: usize, effect: &Effect<'_>, attr: &Attr) {
        let (file, pages) = (&mut self.files[slot], effect.pages());
        file.fetches.retain(|fetch| overlap(&fetch.pages, &pages).is_empty());
        (file.signature, file.checked) = (file.signature.map(|old| old.after_our_change(attr)), Some(Instant::now()));
        let Effect::Write { offset, data } = *effect else { return self.cache.invalidate(file.source, &pages) };
        self.cache.update(file.source, &pages, |number, page| {
            let start = number * PAGE;
            let bytes = overlap(&(start..start + PAGE), &(offset..offset + data.len() as u64));
            let within = |base: u64| (bytes.start - base) as usize..(bytes.end - base) as usize;
            Arc::make_mut(page)[within(start)].copy_from_slice(&data[within(offset)]);
        });
    }
}

//! One tier's watches, and turning what the kernel reports of them into events.
//!
//! The kernel has one watch for an object, however many subscribers want it. That watch lasts until its last `Watch` is
//! dropped. A `Watch` on a directory reports under the path that it was made with, so its holder must drop it when an
//! event says that the path may have gone to another directory.

use std::path::Path;
use std::sync::{Arc, Weak};
use std::time::Duration;

use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use super::budget::{Budget, Share};
use super::event::{Change, Event, Subscriber};
use super::queues::Queues;
use crate::backend::{Backend, Descriptor, EventSource, Inode, Interest, ROOT_VOLUME, RawEvent, WatchId};
use crate::base::maps::shrink_if_sparse;
use crate::runtime::sync::Mutex;
use crate::runtime::{Signal, sleep};

/// Events are gathered for this long, so that a busy tier wakes the daemon seldom.
const PAUSE: Duration = Duration::from_millis(20);

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Source {
    PerObject,
    /// Sees the whole filesystem at the tier's root, and takes nothing of the budget.
    Filesystem,
}

type Key = (Source, WatchId);

struct Holder {
    token: u64,
    /// `None` for a holder that only asks `Watch::is_intact`.
    subscriber: Option<Subscriber>,
    interest: Interest,
    /// `None` for a file.
    path: Option<Box<Path>>,
}

struct Watched {
    inode: Inode,
    holders: SmallVec<[Holder; 1]>,
    _share: Option<Share>,
}

#[derive(Default)]
struct State {
    /// Indexed by `Source`.
    sources: [Option<Box<dyn EventSource>>; 2],
    /// The tier's mount generation.
    generation: u32,
    watched: FxHashMap<Key, Watched>,
    by_inode: FxHashMap<Inode, Key>,
    queues: Queues,
    last_token: u64,
    is_closed: bool,
}

pub struct Watcher {
    backend: Arc<dyn Backend>,
    budget: Arc<Budget>,
    /// No other lock is taken under this one.
    state: Mutex<State>,
    has_events: Arc<Signal>,
}

/// Keeps one object watched.
pub struct Watch {
    watcher: Weak<Watcher>,
    key: Key,
    token: u64,
}

impl Watch {
    /// For a file: whether no change has been reported since the watch began.
    pub fn is_intact(&self) -> bool {
        let Some(watcher) = self.watcher.upgrade() else { return false };
        let state = &mut *watcher.state.lock();
        state.read_sources();
        state.watched.get(&self.key).is_some_and(|watched| watched.holders.iter().any(|own| own.token == self.token))
    }
}

impl Drop for Watch {
    fn drop(&mut self) {
        let Some(watcher) = self.watcher.upgrade() else { return };
        let state = &mut *watcher.state.lock();
        let Some(watched) = state.watched.get_mut(&self.key) else { return };
        watched.holders.retain(|holder| holder.token != self.token);
        if watched.holders.is_empty() {
            state.unwatch(self.key);
        }
    }
}

impl Watcher {
    pub fn new(backend: Arc<dyn Backend>, budget: Arc<Budget>) -> Arc<Self> {
        Arc::new(Self { backend, budget, state: Mutex::default(), has_events: Arc::default() })
    }

    /// Ends all watches with no event, since the tier has a new mount `generation`. `filesystem` is from
    /// `Backend::watch_filesystem`.
    pub fn restart(&self, generation: u32, filesystem: Option<Box<dyn EventSource>>) {
        let mut state = self.state.lock();
        let _old_sources = std::mem::replace(&mut state.sources, [None, filesystem]);
        (state.generation, state.watched, state.by_inode) = (generation, FxHashMap::default(), FxHashMap::default());
        drop(state);
        self.has_events.raise();
    }

    /// Ends all watches for good, and ends `run`.
    pub fn close(&self) {
        self.state.lock().is_closed = true;
        self.restart(0, None);
    }

    /// Takes events from the kernel as they come, which keeps the kernel's queue short and wakes the subscribers.
    pub async fn run(self: Arc<Self>) {
        loop {
            {
                let state = &mut *self.state.lock();
                if state.is_closed {
                    return;
                }
                state.read_sources();
                for source in state.sources.iter().flatten() {
                    source.raise_at_next_event(&self.has_events);
                }
            }
            self.has_events.raised().await;
            sleep(PAUSE).await;
        }
    }

    /// From now on, events are kept for `subscriber`, and each raises `signal`.
    pub fn subscribe(&self, subscriber: Subscriber, signal: Arc<Signal>) {
        self.state.lock().queues.subscribe(subscriber, signal);
    }

    /// The subscriber's new events. They include every change whose system call has returned.
    pub fn take(&self, subscriber: Subscriber) -> Vec<Event> {
        let state = &mut *self.state.lock();
        state.read_sources();
        state.queues.take(subscriber)
    }

    /// Like `take`, with no system call. The result has all of the pool's own changes, but may lack recent outside ones.
    pub fn take_queued(&self, subscriber: Subscriber) -> Vec<Event> {
        self.state.lock().queues.take(subscriber)
    }

    /// Adds a change that the daemon is making, or has come to know of.
    pub fn announce(&self, change: Change) {
        self.state.lock().queues.push(Subscriber::Names, Event { change, is_own: true });
    }

    /// Whether `Subscriber::Names` hears of a change to any file at all on the filesystem at the tier's root.
    pub fn sees_every_file(&self) -> bool {
        self.state.lock().sources[Source::Filesystem as usize].is_some()
    }

    /// About how many more objects can be watched for `interest`.
    pub fn room(&self, interest: Interest) -> usize {
        if self.sees_every_file() { usize::MAX } else { self.budget.room(interest) }
    }

    /// Watches the directory `inode`, which `fd` leads to and which is at `path`. Its filesystem must report changes.
    pub fn watch_dir(
        self: &Arc<Self>,
        subscriber: Subscriber,
        interest: Interest,
        path: &Path,
        inode: Inode,
        fd: &dyn Descriptor,
    ) -> Option<Watch> {
        self.watch(inode, fd, Holder { token: 0, subscriber: Some(subscriber), interest, path: Some(path.into()) })
    }

    /// Watches the file `inode`, which `fd` leads to, until its first change. Its filesystem must report changes.
    pub fn watch_file(
        self: &Arc<Self>,
        subscriber: Option<Subscriber>,
        inode: Inode,
        fd: &dyn Descriptor,
    ) -> Option<Watch> {
        self.watch(inode, fd, Holder { token: 0, subscriber, interest: Interest::FirstChange, path: None })
    }

    fn watch(self: &Arc<Self>, inode: Inode, fd: &dyn Descriptor, mut holder: Holder) -> Option<Watch> {
        let state = &mut *self.state.lock();
        if inode.generation != state.generation || state.is_closed {
            return None;
        }
        // An event from before this watch must not end it, and an inode number may have gone to a new object.
        state.read_sources();

        let is_covered = state.sources[Source::Filesystem as usize].is_some() && inode.volume == ROOT_VOLUME;
        let source = if is_covered { Source::Filesystem } else { Source::PerObject };
        let known = state.by_inode.get(&inode).and_then(|key| state.watched.get(key));
        let interest = known.map_or(holder.interest, |known| known.interest().max(holder.interest));
        let share = if known.is_some() || is_covered { None } else { Some(self.budget.take(interest)?) };
        if state.sources[source as usize].is_none() {
            state.sources[source as usize] = self.backend.new_watcher();
            self.has_events.raise();
        }
        let key = (source, state.sources[source as usize].as_ref()?.add(fd, interest)?);

        state.last_token += 1;
        holder.token = state.last_token;
        state.by_inode.insert(inode, key);
        let watched = state.watched.entry(key).or_insert(Watched { inode, holders: SmallVec::new(), _share: share });
        watched.holders.push(holder);
        // A directory that is mounted in two places has two `Inode`s, so the other holders may not have been counted.
        if watched.interest() > interest {
            state.sources[source as usize].as_ref()?.add(fd, watched.interest());
        }
        Some(Watch { watcher: Arc::downgrade(self), key, token: state.last_token })
    }
}

impl Watched {
    fn interest(&self) -> Interest {
        self.holders.iter().map(|holder| holder.interest).max().unwrap_or(Interest::Names)
    }
}

impl Holder {
    /// What `raw` means to this holder of a watch on `inode`. `None` if it is of no interest.
    fn interpret(&self, inode: Inode, raw: &RawEvent) -> Option<Change> {
        let Some(dir) = &self.path else {
            return Some(if matches!(raw, RawEvent::Ended(_)) {
                Change::FileUnwatched(inode)
            } else {
                Change::File(inode)
            });
        };
        match raw {
            RawEvent::Name(_, name, change) => Some(Change::Name(dir.join(name), *change)),
            RawEvent::Ended(_) | RawEvent::Overflow => Some(Change::DirUnwatched(dir.to_path_buf())),
            _ if self.interest == Interest::Names => None,
            RawEvent::Closed(_, name) => Some(Change::Closed(dir.join(name))),
            RawEvent::Attr(_, Some(name)) => Some(Change::Entry(dir.join(name))),
            RawEvent::Attr(_, None) => Some(Change::Dir(dir.to_path_buf())),
        }
    }
}

impl State {
    fn read_sources(&mut self) {
        for source in [Source::PerObject, Source::Filesystem] {
            let events = self.sources[source as usize].as_ref().map(|source| source.drain());
            for raw in events.unwrap_or_default() {
                self.deliver(source, &raw);
            }
        }
    }

    fn deliver(&mut self, source: Source, raw: &RawEvent) {
        let (RawEvent::Name(id, ..) | RawEvent::Closed(id, _) | RawEvent::Attr(id, _) | RawEvent::Ended(id)) = *raw
        else {
            return self.note_overflow();
        };
        let outside = |change: Change| Event { change, is_own: false };

        // The table of names hears of each changed file that is seen at all, whoever has had the file watched.
        let watched = self.watched.get(&(source, id));
        let is_file = watched.is_some_and(|watched| watched.interest() == Interest::FirstChange);
        if matches!(raw, RawEvent::Attr(_, None))
            && (is_file || source == Source::Filesystem)
            && !self.watched.is_empty()
        {
            let by_number = Inode { volume: ROOT_VOLUME, number: id, generation: self.generation };
            self.queues.push(Subscriber::Names, outside(Change::File(watched.map_or(by_number, |file| file.inode))));
        }

        let Some(watched) = watched else { return };
        for holder in &watched.holders {
            if let Some((subscriber, change)) = holder.subscriber.zip(holder.interpret(watched.inode, raw)) {
                self.queues.push(subscriber, outside(change));
            }
        }
        if is_file || matches!(raw, RawEvent::Ended(_)) {
            self.unwatch((source, id));
        }
    }

    /// The event that ended a file's watch may be among those that were lost, so all watches on files end.
    fn note_overflow(&mut self) {
        let files = self.watched.iter().filter(|(_, watched)| watched.interest() == Interest::FirstChange);
        for key in files.map(|(key, _)| *key).collect::<Vec<_>>() {
            self.unwatch(key);
        }
        self.queues.note_overflow();
    }

    fn unwatch(&mut self, key: Key) {
        let Some(watched) = self.watched.remove(&key) else { return };
        if self.by_inode.get(&watched.inode) == Some(&key) {
            self.by_inode.remove(&watched.inode);
        }
        if let Some(source) = &self.sources[key.0 as usize] {
            source.remove(key.1);
        }
        shrink_if_sparse(&mut self.watched);
        shrink_if_sparse(&mut self.by_inode);
    }
}

//! Carrying out the actions of several programs at once, and checking each result.

use std::time::Duration;

use futures_util::future::try_join_all;

use super::action::{Action, Mode, NAMES};
use super::stage::{DIR, Names, SYMLINK, Stage, first_files, path_of, with_write};
use crate::backend::{Caller, NewObject, OFlags};
use crate::base::{PAGE, Result, errno};
use crate::config::{Medium, Recheck};
use crate::files::AttrChanges;
use crate::sim::kernel::{File, Kernel, Way};
use crate::sim::model::{Check, FileId, id_of};
use crate::sim::personality::Numbers;
use crate::sim::script::Pick;
use crate::sim::session::Session;

/// Above every id that Linux gives a thread, so the daemon finds nothing under /proc.
const FIRST_PID: u32 = 5_000_000;

/// A write that takes longer has waited for a notice which waited for that write.
const LONGEST_CHANGE: Duration = Duration::from_millis(950);

struct Descriptor {
    file: File,
    id: FileId,
    mode: Mode,
    /// The outside changes that had ended by then were due at the open.
    due_at_open: Duration,
}

struct Program<'a> {
    stage: &'a Stage<'a>,
    number: u8,
    kernel: Kernel,
    descriptor: Option<Descriptor>,
}

/// Runs each program's `actions` in order, on files of one `tier`.
pub async fn run_together(session: &mut Session, tier: Pick, are_files_old: bool, actions: &[(u8, Action)]) -> Check {
    let tier = tier.0 % session.world.disks.len();
    let files = first_files(&session.world, tier);
    session.sleep(if are_files_old { 70.0 } else { 0.0 }).await;
    session.world.start().await?;
    session.note(format!("the files are on {}", session.world.config.tiers[tier].name));

    let stage = &Stage::new(&session.world, tier, files);
    let run_program = async |number: u8| {
        let caller = Caller { uid: u32::from(number % 2) * 1000, gid: 0, pid: FIRST_PID + u32::from(number) };
        let mut program = Program { stage, number, kernel: stage.world.kernel().for_program(caller), descriptor: None };
        for (_, action) in actions.iter().filter(|(own, _)| *own == number) {
            program
                .carry_out(*action)
                .await
                .map_err(|problem| format!("program {number}, in {action:?}: {problem}"))?;
        }
        // Whatever has been left in a cache must be right too.
        for name in 0..NAMES.len() {
            program.open(name, Mode::Read).await?;
            program
                .read(Way::Mapped, 0, 64 * PAGE)
                .await
                .map_err(|problem| format!("program {number}, at the end: {problem}"))?;
        }
        program.close().await
    };
    let outcome = try_join_all((0..4).map(run_program)).await.map(drop);
    let trace = stage.trace.take();
    session.trace.extend(trace);
    outcome
}

impl Program<'_> {
    fn note(&self, line: String) {
        self.stage.note(format!("{}: {line}", self.number));
    }

    async fn carry_out(&mut self, action: Action) -> Check {
        let needs_writer = matches!(action, Action::Write { .. } | Action::Truncate(_));
        if needs_writer && self.descriptor.as_ref().is_none_or(|descriptor| descriptor.mode == Mode::Read) {
            self.open(0, Mode::ReadWrite).await?;
        } else if matches!(action, Action::Read { .. } | Action::Fstat | Action::Fchown) && self.descriptor.is_none() {
            self.open(0, Mode::Read).await?;
        }
        match action {
            Action::Open(name, mode) => self.open(name.0, mode).await,
            Action::Close => self.close().await,
            Action::Read { way, at, len } => self.read(way, at, len).await,
            Action::Write { way, at, len } => self.write(way, at, len).await,
            Action::Truncate(size) => self.truncate(size).await,
            Action::Fstat => self.fstat().await,
            Action::Fchown => self.fchown().await,
            Action::Chown(name) => self.chown(name.0).await,
            Action::Link(..) | Action::Rename(..) | Action::Unlink(_) => self.change_names(action).await,
            Action::Symlink => self.symlink().await,
            Action::ReadLink => self.read_link().await,
            Action::List => self.list().await,
            Action::DropCaches => {
                self.kernel.drop_caches().await;
                Ok(())
            }
            Action::WaitMillis(millis) => {
                self.stage.world.host.sleep(Duration::from_millis(millis)).await;
                Ok(())
            }
            Action::Outside(name, change) => self.stage.change_outside(&self.kernel, name.0, change).await,
        }
    }

    /// Checks that a call by `name`, which began when `oldest` was the oldest allowed value of the names, has reached a file
    /// that it may have. `None` stands for ENOENT.
    fn check_reached<T>(
        &self,
        name: usize,
        oldest: usize,
        outcome: Result<T>,
        id: impl Fn(&T) -> Option<FileId>,
    ) -> Check<Option<T>> {
        let allowed: Vec<Option<FileId>> = self.stage.names.borrow().since(oldest).map(|names| names[name]).collect();
        let change_count = allowed.len() - 1;
        let output = match outcome {
            Ok(output) => Some(output),
            Err(errno!(NOENT)) => None,
            // The kernel retries a call only once, and a server keeps no file for the retry.
            Err(errno!(STALE)) if change_count > 0 && self.stage.personality.is_server => return Ok(None),
            Err(error) => return Err(format!("a call on {} fails for no reason: {error}", NAMES[name])),
        };
        let reached = output.as_ref().and_then(id);
        self.note(format!("{} has led to {reached:?}", NAMES[name]));
        if allowed.contains(&reached) {
            Ok(output)
        } else {
            Err(format!("{} leads to {reached:?}, and should lead to {allowed:?}", NAMES[name]))
        }
    }

    async fn open(&mut self, name: usize, mode: Mode) -> Check {
        self.close().await?;
        let flags = match mode {
            Mode::Read => OFlags::RDONLY,
            Mode::ReadWrite => OFlags::RDWR,
            Mode::Append => OFlags::WRONLY | OFlags::APPEND,
        };
        let due_at_open = self.stage.due_by_name();
        let oldest = self.stage.names.borrow().oldest_allowed(due_at_open);
        self.note(format!("open {} to {mode:?}", NAMES[name]));
        let outcome = self.kernel.open(&path_of(NAMES[name]), flags).await;
        let id = |file: &File| id_of(self.kernel.last_attr(file).permissions);
        let file = self.check_reached(name, oldest, outcome, |file| Some(id(file)))?;
        self.descriptor = file.map(|file| Descriptor { id: id(&file), file, mode, due_at_open });
        Ok(())
    }

    async fn close(&mut self) -> Check {
        let Some(Descriptor { file, .. }) = self.descriptor.take() else { return Ok(()) };
        self.kernel.close(file).await.map_err(|error| format!("close fails: {error}"))
    }

    /// The position of the oldest version of its file that `descriptor` may see.
    fn oldest_version(&self, descriptor: &Descriptor) -> usize {
        self.stage
            .file(descriptor.id)
            .history
            .borrow()
            .oldest_allowed(descriptor.due_at_open.max(self.stage.due_anyhow()))
    }

    /// `None` if the call has failed on a file that was opened without its tier, as docs/index.md allows.
    fn judge<T>(&self, descriptor: &Descriptor, outcome: Result<T>) -> Check<Option<T>> {
        let config = self.stage.config();
        let may_be_lazy = descriptor.mode == Mode::Read && (config.index || config.recheck != Recheck::Open);
        match outcome {
            Ok(output) => Ok(Some(output)),
            Err(errno!(STALE)) if may_be_lazy && self.stage.file(descriptor.id).may_fail_lazy_reader.get() => Ok(None),
            Err(error) => Err(format!("a call on File({}) fails for no reason: {error}", descriptor.id)),
        }
    }

    async fn read(&self, way: Way, at: u64, len: u64) -> Check {
        let Some(descriptor) = self.descriptor.as_ref().filter(|descriptor| descriptor.mode != Mode::Append) else {
            return Ok(());
        };
        let oldest = self.oldest_version(descriptor);
        self.note(format!("read {:?} of File({}), {way:?}", at..at + len, descriptor.id));
        let Some(bytes) = self.judge(descriptor, self.kernel.read_as(way, &descriptor.file, at, len).await)? else {
            return Ok(());
        };
        self.note(format!("got {} bytes", bytes.len()));
        self.stage.file(descriptor.id).history.borrow().check_read(oldest, at, len, &bytes)
    }

    async fn fstat(&self) -> Check {
        let Some(descriptor) = &self.descriptor else { return Ok(()) };
        let oldest = self.oldest_version(descriptor);
        let Some(attr) = self.judge(descriptor, self.kernel.cached_attr(descriptor.file.node).await)? else {
            return Ok(());
        };
        self.stage.file(descriptor.id).history.borrow().check_size(oldest, attr.size, |size| size)
    }

    async fn write(&self, way: Way, at: u64, len: u64) -> Check {
        let Some(descriptor) = &self.descriptor else { return Ok(()) };
        let shared = self.stage.file(descriptor.id);
        let _turn = shared.turn.lock().await;
        let (old, data) = (shared.history.borrow().last().clone(), self.stage.new_bytes(len));
        let (way, at) = if descriptor.mode == Mode::Append { (Way::Plain, old.len() as u64) } else { (way, at) };
        // A mapping writes whole pages, so it must have seen every outside change.
        let is_up_to_date = self.oldest_version(descriptor) == shared.history.borrow().oldest_allowed(Duration::MAX);
        if way == Way::Mapped && (at + len > old.len() as u64 || !is_up_to_date) {
            return Ok(());
        }
        self.note(format!("write {:?} of File({}), {way:?}", at..at + len, descriptor.id));
        self.change(descriptor, with_write(&old, at, data), self.kernel.write_as(way, &descriptor.file, at, data)).await
    }

    async fn truncate(&self, size: u64) -> Check {
        let Some(descriptor) = &self.descriptor else { return Ok(()) };
        let shared = self.stage.file(descriptor.id);
        let _turn = shared.turn.lock().await;
        let mut bytes = shared.history.borrow().last().clone();
        bytes.resize(size as usize, 0);
        self.note(format!("truncate File({}) to {size}", descriptor.id));
        self.change(descriptor, bytes, self.kernel.truncate(&descriptor.file, size)).await
    }

    /// Makes `call`, which gives the file of `descriptor` these `bytes`.
    async fn change(&self, descriptor: &Descriptor, bytes: Vec<u8>, call: impl Future<Output = Result<()>>) -> Check {
        let shared = self.stage.file(descriptor.id);
        shared.history.borrow_mut().begin(bytes, false);
        let started = self.stage.now();
        self.judge(descriptor, call.await)?;
        if self.stage.now() - started > LONGEST_CHANGE {
            return Err(format!("the call has taken {:?}", self.stage.now() - started));
        }
        shared.history.borrow_mut().end(self.stage.now());
        self.note(format!(
            "File({}) is in version {}",
            descriptor.id,
            shared.history.borrow().oldest_allowed(Duration::MAX)
        ));
        Ok(())
    }

    /// A change of group that no other has, and a way to find the file that has got it.
    fn new_group(&self) -> (AttrChanges, impl Fn(&()) -> Option<FileId>) {
        let (stage, gid) = (self.stage, u32::from(self.stage.new_tag()));
        let find =
            move |_: &()| {
                stage.files.borrow().iter().position(|file| {
                    stage.on_tier(|volume, _| volume.object(file.object).unwrap().groups.contains(&gid))
                })
            };
        (AttrChanges { gid: Some(gid), ..AttrChanges::default() }, find)
    }

    async fn chown(&self, name: usize) -> Check {
        let _size_turn = self.stage.size_turn.lock().await;
        let ((changes, find), oldest) =
            (self.new_group(), self.stage.names.borrow().oldest_allowed(self.stage.due_by_name()));
        self.note(format!("chown {}", NAMES[name]));
        let outcome =
            self.stage.world.kernel().for_program(self.as_root()).set_attrs(&path_of(NAMES[name]), changes).await;
        self.check_reached(name, oldest, outcome, find).map(drop)
    }

    async fn fchown(&self) -> Check {
        let Some(descriptor) = &self.descriptor else { return Ok(()) };
        let _size_turn = self.stage.size_turn.lock().await;
        let (changes, find) = self.new_group();
        self.note(format!("fchown File({})", descriptor.id));
        let outcome = self
            .stage
            .world
            .kernel()
            .for_program(self.as_root())
            .set_attrs_by_descriptor(&descriptor.file, changes)
            .await;
        // A slow tier's cached file may be open in the pool alone. Once its disk has deleted it, there is nothing to
        // change.
        let may_be_gone = descriptor.mode == Mode::Read
            && self.stage.config().medium != Some(Medium::Ssd)
            && self.stage.file(descriptor.id).is_replaced_outside.get();
        if may_be_gone && matches!(outcome, Err(errno!(STALE))) {
            return Ok(());
        }
        match self.judge(descriptor, outcome)?.as_ref().map(find) {
            Some(reached) if reached != Some(descriptor.id) => Err(format!("the descriptor has led to {reached:?}")),
            _ => Ok(()),
        }
    }

    fn as_root(&self) -> Caller {
        Caller { pid: FIRST_PID + u32::from(self.number), ..Caller::DAEMON }
    }

    async fn change_names(&self, action: Action) -> Check {
        let stage = self.stage;
        let _names_turn = stage.names_turn.lock().await;
        // A change that goes by a name from before an outside change could do anything.
        if !stage.names.borrow().is_settled(stage.due_anyhow()) {
            return Ok(());
        }
        let mut names: Names = *stage.names.borrow().last();
        let path = |name: usize| path_of(NAMES[name]);
        let begin = |names: Names| {
            self.note(format!("{action:?}, to give {names:?}"));
            stage.names.borrow_mut().begin(names, false);
        };
        let has_own_numbers = stage.personality.numbers != Numbers::FollowName;
        let outcome = match action {
            Action::Link(from, to)
                if stage.personality.has_hard_links && names[from.0].is_some() && names[to.0].is_none() =>
            {
                names[to.0] = names[from.0];
                begin(names);
                self.kernel.link(&path(from.0), &path(to.0)).await
            }
            Action::Rename(from, to) if has_own_numbers && names[from.0].is_some() && names[from.0] != names[to.0] => {
                names[to.0] = names[from.0].take();
                begin(names);
                self.kernel.rename(&path(from.0), &path(to.0)).await
            }
            Action::Unlink(name) if names[name.0].take().is_some() => {
                begin(names);
                self.kernel.remove(&path(name.0), false).await
            }
            _ => return Ok(()),
        };
        stage.names.borrow_mut().end(stage.now());
        self.note("the names have changed".into());
        outcome.map_err(|error| format!("it fails for no reason: {error}"))
    }

    async fn symlink(&self) -> Check {
        let (stage, path) = (self.stage, path_of(SYMLINK));
        let _names_turn = stage.names_turn.lock().await;
        if !stage.has_symlinks() || !stage.target.borrow().is_settled(stage.due_anyhow()) {
            return Ok(());
        }
        let (tag, exists) = (stage.new_tag(), stage.target.borrow().last().is_some());
        self.note(format!("make the symlink lead to {tag}"));
        stage.target.borrow_mut().begin(None, false);
        stage.target.borrow_mut().begin(Some(tag), false);
        let removed = if exists { self.kernel.remove(&path, false).await } else { Ok(()) };
        let made = self.kernel.make(&path, NewObject::Symlink(tag.to_string().into())).await;
        stage.target.borrow_mut().end(stage.now());
        removed.and(made).map_err(|error| format!("it fails for no reason: {error}"))
    }

    async fn read_link(&self) -> Check {
        let oldest = self.stage.target.borrow().oldest_allowed(self.stage.due_by_name());
        let outcome = self.kernel.read_link(&path_of(SYMLINK)).await;
        let allowed: Vec<_> = self.stage.target.borrow().since(oldest).copied().collect();
        let found = match outcome {
            Ok(target) => target.to_str().and_then(|target| target.parse().ok()),
            Err(errno!(NOENT)) => None,
            Err(errno!(STALE)) if allowed.len() > 2 => return Ok(()),
            Err(error) => return Err(format!("it fails for no reason: {error}")),
        };
        if allowed.contains(&found) {
            Ok(())
        } else {
            Err(format!("the target is {found:?}, and should be {allowed:?}"))
        }
    }

    async fn list(&self) -> Check {
        let oldest = self.stage.names.borrow().oldest_allowed(self.stage.due_by_name());
        self.note("list".into());
        let listed =
            self.kernel.cached_list(DIR.as_ref()).await.map_err(|error| format!("it fails for no reason: {error}"))?;
        for (position, name) in NAMES.iter().enumerate() {
            let is_listed = listed.iter().any(|listed| listed == name);
            if !self.stage.names.borrow().since(oldest).any(|names| names[position].is_some() == is_listed) {
                return Err(format!("the listing is {listed:?}, which is wrong about {name}"));
            }
        }
        Ok(())
    }
}

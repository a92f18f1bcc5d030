//! The changes that another program makes on the tier, while the programs of a run are at work.

use std::path::Path;
use std::time::Duration;

use futures_util::future::join;

use super::action::{NAMES, Outside};
use super::stage::{DIR, SYMLINK, SharedFile, Stage, path_of, with_write};
use crate::backend::{OFlags, RenameFlags};
use crate::config::Recheck;
use crate::runtime::random;
use crate::sim::kernel::{Kernel, Way};
use crate::sim::model::{Check, MAX_FILES};

const SPARE_NAME: &str = "new";

impl Stage<'_> {
    /// Changes the file that `NAMES[name]` leads to. `kernel` is for a change that takes a program in the pool too.
    pub async fn change_outside(&self, kernel: &Kernel, name: usize, change: Outside) -> Check {
        let _names_turn = self.names_turn.lock().await;
        let mut names = *self.names.borrow().last();
        let Some(id) = names[name] else { return Ok(()) };
        let file = self.file(id);
        let _turn = file.turn.lock().await;
        let may_grow = matches!(change, Outside::Write { .. } | Outside::Append(_) | Outside::AppendBesidePool(_));
        let _size_turn = if may_grow { Some(self.size_turn.lock().await) } else { None };
        // An outside change conflicts with a pending write, and leaves no sign within one tick of the last change.
        self.world.flush().await?;
        self.world.host.sleep(self.personality.tick).await;

        let has_own_numbers = self.has_own_numbers();
        let size = file.history.borrow().last().len() as u64;
        match change {
            Outside::Write { at, len } => self.write_outside(&file, at, len),
            Outside::Append(len) => self.write_outside(&file, size, len),
            Outside::WriteKeepingMtime if self.personality.has_ctime_and_birth && size > 0 => {
                let mtime = self.on_tier(|volume, _| volume.object(file.object).unwrap().mtime);
                self.write_outside(&file, 0, size);
                self.on_tier(|volume, _| volume.set_attrs(file.object, |object| object.mtime = mtime)).unwrap();
            }
            Outside::AppendBesidePool(len) if !self.config().write_back && self.personality.tick.as_nanos() == 1 => {
                self.append_beside_pool(kernel, name, &file, len).await?;
            }
            Outside::Replace if has_own_numbers && self.files.borrow().len() < MAX_FILES => {
                names[name] = Some(self.add_file(SPARE_NAME, size / 2 + 5000));
                self.rename_outside(SPARE_NAME, NAMES[name]);
                file.is_replaced_outside.set(true);
                file.may_fail_lazy_reader.set(true);
            }
            Outside::Rename(to) if has_own_numbers && names[to.0].is_none() => {
                names.swap(name, to.0);
                self.rename_outside(NAMES[name], NAMES[to.0]);
            }
            Outside::Link(to) if self.personality.has_hard_links && names[to.0].is_none() => {
                names[to.0] = Some(id);
                self.on_tier(|volume, dir| volume.link(dir, NAMES[to.0].as_ref(), file.object)).unwrap();
            }
            Outside::Symlink
                if self.has_symlinks()
                    && self.world.copies(&path_of(SYMLINK)).iter().all(|(tier, _)| *tier == self.tier) =>
            {
                let tag = self.new_tag();
                self.on_tier(|volume, dir| volume.make_symlink(dir, SPARE_NAME.as_ref(), tag.to_string().as_ref()))
                    .unwrap();
                self.rename_outside(SPARE_NAME, SYMLINK);
                self.target.borrow_mut().begin(Some(tag), true);
            }
            _ => return Ok(()),
        }
        self.note(format!("outside: {change:?} of {}, which is File({id})", NAMES[name]));
        if names != *self.names.borrow().last() {
            self.names.borrow_mut().begin(names, true);
        }

        if self.config().recheck == Recheck::Never {
            file.may_fail_lazy_reader.set(true);
            self.world
                .daemon()
                .kernel
                .rescan(Path::new(DIR))
                .await
                .map_err(|error| format!("rescan fails: {error}"))?;
            self.note("rescanned".into());
        }
        file.history.borrow_mut().end(self.now());
        self.names.borrow_mut().end(self.now());
        self.target.borrow_mut().end(self.now());
        self.world.host.sleep(self.personality.tick).await;
        Ok(())
    }

    fn write_outside(&self, file: &SharedFile, offset: u64, len: u64) {
        let (data, mut history) = (self.new_bytes(len), file.history.borrow_mut());
        let bytes = with_write(history.last(), offset, data);
        history.begin(bytes, true);
        self.on_tier(|volume, _| volume.write(file.object, offset, data)).unwrap();
    }

    fn rename_outside(&self, from: &str, to: &str) {
        self.on_tier(|volume, dir| volume.rename((dir, from.as_ref()), (dir, to.as_ref()), RenameFlags::empty()))
            .unwrap();
    }

    /// The two appends may land in either order, but each must land whole.
    async fn append_beside_pool(&self, kernel: &Kernel, name: usize, file: &SharedFile, len: u64) -> Check {
        if !self.names.borrow().is_settled(self.due_by_name()) {
            return Ok(());
        }
        let opened = kernel.open(&path_of(NAMES[name]), OFlags::WRONLY | OFlags::APPEND).await;
        let opened = opened.map_err(|error| format!("an open for appending fails: {error}"))?;
        let (old, ours, theirs) = (file.history.borrow().last().clone(), self.new_bytes(len), self.new_bytes(100));
        let orders = [[&old, ours, theirs].concat(), [&old, theirs, ours].concat()];
        for bytes in &orders {
            file.history.borrow_mut().begin(bytes.clone(), true);
        }

        let append_outside = async {
            self.world.host.sleep(Duration::from_micros(random() % 5000)).await;
            self.on_tier(|volume, _| volume.write(file.object, volume.object(file.object).unwrap().size, theirs))
                .unwrap();
        };
        let (appended, ()) = join(kernel.write_as(Way::Plain, &opened, 0, ours), append_outside).await;
        appended.and(kernel.close(opened).await).map_err(|error| format!("an append fails: {error}"))?;
        let found = self.on_tier(|volume, _| volume.read_all(file.object));
        if !orders.contains(&found) {
            return Err(format!(
                "an append of {len} bytes beside another program's has been torn, or has overwritten that"
            ));
        }
        file.history.borrow_mut().begin(found, true);
        Ok(())
    }
}

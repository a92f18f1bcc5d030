//! A small file that a pool keeps under `state_dir`, and rewrites whole after each change. Losing it loses no data,
//! so a failure is only logged.

use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::{Either, select};

use super::interface::Backend;
use super::private_dir::PrivateDir;
use crate::base::hash::stable_hash;
use crate::base::text::shown;
use crate::base::{Result, errno};
use crate::runtime::{Instant, Signal, sleep, task};

/// The least time between two writes, each of which syncs the disk.
const SAVE_INTERVAL: Duration = Duration::from_secs(1);
/// How long a mount or an unmount waits for a write.
const SAVE_TIMEOUT: Duration = Duration::from_secs(3);
const LOCK_RETRY_INTERVAL: Duration = Duration::from_millis(20);

/// The async methods block between their awaits.
pub struct StateFile {
    backend: Arc<dyn Backend>,
    /// The pool's own directory. It is locked from a change until the write, so that the next daemon can wait for that.
    dir: PathBuf,
    name: &'static str,
    changed: Arc<Signal>,
    stop_wanted: Signal,
    stopped: Signal,
}

impl StateFile {
    /// `changed` is raised whenever the file should be written anew.
    pub fn new(
        backend: Arc<dyn Backend>,
        state_dir: &Path,
        mountpoint: &Path,
        name: &'static str,
        changed: Arc<Signal>,
    ) -> Arc<Self> {
        let dir = state_dir.join(format!("{:016x}", stable_hash(&[mountpoint.as_os_str().as_bytes()])));
        Arc::new(Self { backend, dir, name, changed, stop_wanted: Signal::default(), stopped: Signal::default() })
    }

    pub fn shown(&self) -> String {
        shown(self.dir.join(self.name))
    }

    /// A missing file counts as empty.
    pub async fn read(&self) -> Result<Vec<u8>> {
        let (dir, started) = match PrivateDir::open(&*self.backend, &self.dir) {
            Err(errno!(NOENT)) => return Ok(Vec::new()),
            dir => (dir?, Instant::now()),
        };
        while matches!(dir.try_lock(), Err(errno!(WOULDBLOCK))) && started.elapsed() < SAVE_TIMEOUT {
            sleep(LOCK_RETRY_INTERVAL).await;
        }
        dir.read(self.name, u64::MAX)
    }

    /// Keeps the file as `content` gives it, until `stop` is called. Empty content removes the file.
    pub async fn keep_current(&self, content: impl Fn() -> Vec<u8>) {
        let (mut has_warned, mut last_save) = (false, None::<Instant>);
        while self.wait_for_change().await {
            let dir = self.open_dir();
            let delay = last_save.map_or(Duration::ZERO, |last| SAVE_INTERVAL.saturating_sub(last.elapsed()));
            if task::timeout(delay, self.stop_wanted.raised()).await.is_some() {
                self.stop_wanted.raise();
            }
            let outcome = dir.and_then(|dir| match content() {
                bytes if bytes.is_empty() => dir.remove(self.name),
                bytes => dir.replace(self.name, &bytes).map(drop),
            });
            last_save = Some(Instant::now());
            if let Some(error) = outcome.err().filter(|_| !std::mem::replace(&mut has_warned, true)) {
                log::warn!("cannot write {}: {error}; see `state_dir` in docs/configuration.md", self.shown());
            }
        }
        self.stopped.raise();
    }

    /// False once `stop` has been called, and every change is written.
    async fn wait_for_change(&self) -> bool {
        let (changed, stop_wanted) = (pin!(self.changed.raised()), pin!(self.stop_wanted.raised()));
        matches!(select(changed, stop_wanted).await, Either::Left(_))
    }

    fn open_dir(&self) -> Result<PrivateDir> {
        for path in self.dir.parent().into_iter().chain([&*self.dir]) {
            match self.backend.make_private_dir(path) {
                Ok(()) | Err(errno!(EXIST)) => {}
                Err(error) => return Err(error),
            }
        }
        let dir = PrivateDir::open(&*self.backend, &self.dir)?;
        let _ = dir.try_lock();
        Ok(dir)
    }

    /// Has the last change written, and waits briefly for that.
    pub async fn stop(&self) {
        self.stop_wanted.raise();
        task::timeout(SAVE_TIMEOUT, self.stopped.raised()).await;
    }
}

//! Setting this process up to serve a pool, and waiting for the signals that end it.

use crossbeam_channel::{Receiver, select};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM, SIGXFSZ};

use super::output::Outcome;
use crate::base::sys;
use crate::base::text::cause;
use crate::fuse::Mounted;

/// Returns when the pool has been unmounted, or unmounts it at a signal.
pub fn serve(mounted: &Mounted, signals: &Receiver<()>) -> Outcome {
    let failure = select! {
        recv(mounted.ended) -> failure => failure.ok(),
        recv(signals) -> _ => None,
    };
    mounted.stop()?;
    failure.map_or(Ok(()), |error| Err(format!("the connection to the kernel failed: {}", cause(error)).into()))
}

pub fn prepare_process() {
    sys::share_one_heap();
    // Each request brings its caller's umask, so the daemon's own must not apply.
    rustix::process::umask(rustix::fs::Mode::empty());
    for resource in [Resource::Nofile, Resource::Fsize] {
        let maximum = getrlimit(resource).maximum;
        let _ = setrlimit(resource, Rlimit { current: maximum, maximum });
    }
    // Reclaiming memory for the daemon must not wait for writes to the pool. Only root may ask, and threads inherit it.
    let _ = rustix::process::configure_io_flusher_behavior(true);
    // With CAP_SYS_RESOURCE, what users write through a root daemon would not be held to their quotas.
    if let Ok(mut rights) = rustix::thread::capabilities(None) {
        rights.effective -= rustix::thread::CapabilitySet::SYS_RESOURCE;
        let _ = rustix::thread::set_capabilities(None, rights);
    }
}

/// Gets a message at each signal that asks the process to end.
pub fn signals() -> std::io::Result<Receiver<()>> {
    let mut signals = signal_hook::iterator::Signals::new([SIGINT, SIGTERM, SIGHUP, SIGXFSZ])?;
    let (sender, receiver) = crossbeam_channel::unbounded();
    // SIGXFSZ is caught and ignored: a write past a file size limit is an error for its caller, not the end of the
    // pool.
    let forward = move || signals.forever().filter(|&signal| signal != SIGXFSZ).try_for_each(|_| sender.send(()));
    std::thread::Builder::new().name("signals".into()).spawn(forward)?;
    Ok(receiver)
}

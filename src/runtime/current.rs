//! Which host this thread runs on. Only a test build can have any but the real one, so a release pays for no dispatch.

#[cfg(test)]
use std::{cell::RefCell, sync::Arc};

use super::host::Host;
use super::system::SYSTEM;

#[cfg(test)]
thread_local! {
    static SIMULATED: RefCell<Option<Arc<dyn Host>>> = const { RefCell::new(None) };
}

#[inline]
pub(super) fn with_host<T>(use_host: impl FnOnce(&dyn Host) -> T) -> T {
    #[cfg(test)]
    if let Some(host) = simulated() {
        return use_host(&*host);
    }
    use_host(&*SYSTEM)
}

#[cfg(test)]
pub(super) fn simulated() -> Option<Arc<dyn Host>> {
    SIMULATED.try_with(|host| host.borrow().clone()).ok().flatten()
}

/// Puts this thread on a simulated host until the result is dropped.
#[cfg(test)]
pub fn install(host: Arc<dyn Host>) -> Installed {
    SIMULATED.set(Some(host));
    Installed
}

#[cfg(test)]
pub struct Installed;

#[cfg(test)]
impl Drop for Installed {
    fn drop(&mut self) {
        drop(SIMULATED.take());
    }
}

/// Marks a place at which a real thread could lose its core.
#[cfg(test)]
pub fn preemption_point() {
    with_host(|host| host.preempt(false));
}

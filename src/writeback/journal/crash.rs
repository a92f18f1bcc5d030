//! Named places at which the tests on real mounts kill the daemon.

/// Ends the process here if `TIERFS_CRASH_AT` names this step. A release build never does.
pub fn crash_point(step: &str) {
    if cfg!(all(debug_assertions, not(test))) && std::env::var_os("TIERFS_CRASH_AT").is_some_and(|at| at == step) {
        crate::base::sys::kill_self();
    }
}

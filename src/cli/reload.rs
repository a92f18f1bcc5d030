//! `tierfs reload`

use super::output::Outcome;
use super::pool_argument::PoolArgument;

/// Has the pool's daemon read its config file again, and apply all of the changes or none.
pub fn run(pool: &PoolArgument) -> Outcome {
    Ok(pool.client()?.reload()?)
}

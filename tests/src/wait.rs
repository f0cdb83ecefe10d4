//! Waiting on conditions.

use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};

/// Long enough for an emulated guest on a busy machine. Only a failing test waits this long.
pub const PATIENCE: Duration = Duration::from_secs(60);

/// Calls `attempt` until it succeeds. After [`PATIENCE`], fails with `what` and its last error.
pub fn until<T>(what: &str, attempt: impl FnMut() -> Result<T>) -> Result<T> {
    within(PATIENCE, what, attempt)
}

/// [`until`], with a deadline of its own.
pub fn within<T>(limit: Duration, what: &str, mut attempt: impl FnMut() -> Result<T>) -> Result<T> {
    let start = Instant::now();
    loop {
        match attempt() {
            Ok(value) => return Ok(value),
            Err(error) if start.elapsed() > limit => {
                return Err(error.context(format!("waited {limit:?} for {what}")));
            }
            // Backing off leaves the processor to whatever is being waited for.
            Err(_) => sleep(
                (start.elapsed() / 4).clamp(Duration::from_millis(2), Duration::from_millis(500)),
            ),
        }
    }
}

/// Waits until `observe` returns `expected`.
pub fn until_equal<T: PartialEq<U> + std::fmt::Debug, U: std::fmt::Debug>(
    what: &str,
    expected: U,
    mut observe: impl FnMut() -> Result<T>,
) -> Result<()> {
    until(what, || {
        let found = observe()?;
        ensure!(found == expected, "expected {expected:?}, found {found:?}");
        Ok(())
    })
}

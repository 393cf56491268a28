//! How large a Plan may be. Anything larger is refused before it runs.

use std::cell::Cell;
use std::ops::RangeInclusive;
use std::time::Duration;

pub const FILE_BYTES_MAX: u64 = 16 << 20;
pub(crate) const STEPS_MAX: usize = 100_000;
pub(crate) const TIME_MAX: Duration = Duration::from_secs(366 * 24 * 60 * 60);
pub(crate) const FAULTS_PER_STEP_MAX: usize = 64;
/// For one key or value.
pub const DATUM_BYTES_MAX: usize = 1 << 20;
/// For all of a Plan's keys and values together, which `repeat` can make far larger than its file.
pub(crate) const DATA_BYTES_MAX: usize = 256 << 20;

thread_local! {
    /// What is left of [`DATA_BYTES_MAX`] while a Plan is read. Serde passes no state to a value.
    static ALLOWANCE: Cell<Option<usize>> = const { Cell::new(None) };
}

/// Runs `read`, with the keys and values that it deserializes held to [`DATA_BYTES_MAX`].
pub(crate) fn metered<T>(read: impl FnOnce() -> T) -> T {
    ALLOWANCE.set(Some(DATA_BYTES_MAX));
    let result = read();
    ALLOWANCE.set(None);
    result
}

pub(super) fn spend(bytes: usize) -> Result<(), String> {
    if let Some(left) = ALLOWANCE.get() {
        let refusal = || format!("the keys and values pass {DATA_BYTES_MAX} bytes in all");
        ALLOWANCE.set(Some(left.checked_sub(bytes).ok_or_else(refusal)?));
    }
    Ok(())
}

/// The lengths that a subject takes.
#[derive(Clone, Debug)]
pub struct Limits {
    pub key: RangeInclusive<usize>,
    pub value: RangeInclusive<usize>,
}

impl Limits {
    pub fn admit_key(&self, key: &[u8]) -> Result<(), String> {
        let (length, limit) = (key.len(), *self.key.end());
        match length <= limit {
            true => Ok(()),
            false => Err(format!(
                "a key has {length} bytes, and the limit is {limit}"
            )),
        }
    }
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            key: 0..=DATUM_BYTES_MAX,
            value: 0..=DATUM_BYTES_MAX,
        }
    }
}

pub fn parse_time(text: &str) -> Result<Duration, String> {
    match humantime::parse_duration(text) {
        Ok(time) if time.is_zero() || time > TIME_MAX => {
            Err("expected a time above zero, and of a year at most".to_owned())
        }
        result => result.map_err(|error| format!("expected a time such as 30s or 5m: {error}")),
    }
}

//! The figures that every engine keeps as it works, so that reading them costs next to nothing.

/// What an engine's `counters` has read. That does no I/O and waits for no writer, so a service can
/// poll it.
///
/// Each figure is read by itself, so together they need not be those of one instant. One that an
/// engine has nothing for is zero, and each engine's `counters` says what it counts.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Counters {
    /// What it holds in memory, as its budget counts that.
    pub memory_bytes: u64,
    /// How much of that has yet to be written to the store, and so cannot be evicted.
    pub dirty_bytes: u64,
    /// What the log or the journal has taken since the last checkpoint. Opening would replay this.
    pub log_bytes: u64,
    /// The length of the store's file, which all the roots of a volume share.
    pub file_bytes: u64,
    /// How often, since it was opened, it has found what it needed in memory.
    pub cache_hits: u64,
    /// How often it has had to read from what is below it.
    pub cache_misses: u64,
}

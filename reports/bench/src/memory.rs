//! How much memory a process has had.

use anyhow::{Context, Result};

/// The most that has been resident, which leaves out the kernel's page cache.
pub fn peak_resident_bytes() -> Result<u64> {
    let status = std::fs::read_to_string("/proc/self/status").context("this needs Linux")?;
    let peak = status.lines().find_map(|line| line.strip_prefix("VmHWM:"));
    let kibibytes = peak.and_then(|peak| peak.trim().strip_suffix(" kB"));
    let kibibytes: u64 = kibibytes.context("the kernel reports no peak")?.parse()?;
    Ok(kibibytes << 10)
}

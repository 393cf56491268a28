//! The engines on a file system that fills up, fails, and changes under them.

mod copy_on_write;
mod errors;
mod escape;
mod full;
#[cfg(target_os = "linux")]
mod mounted;
#[cfg(unix)]
mod names;
#[cfg(unix)]
mod processes;
mod removals;
mod reopening;
mod small_disk;
mod support;

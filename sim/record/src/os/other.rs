//! Systems without Unix's signals.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicI32;
use std::sync::atomic::Ordering::SeqCst;

use super::INTERRUPTED;

/// From here on, one Ctrl-C asks for the results so far, and a second ends the process.
pub fn catch_interrupts() {
    // It fails, and changes nothing, if the program has set a handler through the same crate.
    let _ = ctrlc::try_set_handler(|| {
        if INTERRUPTED.swap(true, SeqCst) {
            std::process::exit(130);
        }
    });
}

pub fn contain_deaths(_: &Arc<AtomicI32>) {}

/// The folder `name` in `above`, which is the user's own folder for temporary files.
pub fn private_folder(above: &Path, name: &str) -> std::io::Result<PathBuf> {
    Ok(above.join(name))
}

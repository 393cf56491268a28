//! The file of `--junit`. However a command ends, the file tells of that and of no earlier run.

use std::cell::Cell;
use std::ffi::OsString;
use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use treefall_core::report::{Summary, junit};
use treefall_disk::Error;

thread_local! {
    /// When the file was last written, as far as the command on this thread knows.
    static KNOWN: Cell<Option<SystemTime>> = const { Cell::new(None) };
    static HAS_ERROR: Cell<bool> = const { Cell::new(false) };
}

/// Finds the file among `arguments`, which need not be valid otherwise.
pub(super) fn begin(arguments: &[OsString]) -> Option<PathBuf> {
    let mut flags = arguments.iter().take_while(|it| *it != "--");
    let path = loop {
        match flags.next()?.to_str() {
            Some("--junit") => {
                break PathBuf::from(
                    flags
                        .next()
                        .filter(|it| !it.as_encoded_bytes().starts_with(b"-"))?,
                );
            }
            Some(flag) if flag.starts_with("--junit=") => break flag["--junit=".len()..].into(),
            _ => {}
        }
    };
    KNOWN.set(last_written(&path));
    HAS_ERROR.set(false);
    Some(path)
}

/// Returns `false`, and writes nothing, if another run has written the file since this one began.
pub(super) fn write(path: &Path, xml: &str) -> io::Result<bool> {
    let mut file = File::options()
        .write(true)
        .create(true)
        .truncate(false)
        .open(path)?;
    let is_file = file.metadata()?.is_file();
    let _ = is_file.then(|| file.lock());
    if last_written(path).is_some_and(|it| Some(it) != KNOWN.get()) {
        return Ok(false);
    } else if is_file {
        file.set_len(0)?;
    }
    file.write_all(xml.as_bytes())?;
    KNOWN.set(last_written(path));
    HAS_ERROR.set(junit::has_error(xml));
    Ok(true)
}

/// For a command that exits with 2. A file that is no report may be an input, and is left as it is.
pub(super) fn end_with(path: &Path, error: &Error) {
    let is_report = || fs::read_to_string(path).is_ok_and(|it| junit::is_report(&it));
    if !HAS_ERROR.get() && (last_written(path).is_none() || is_report()) {
        let _ = path.parent().map(fs::create_dir_all);
        let _already_an_error = write(path, &junit::render(&Summary::default(), Some(error)));
    }
}

/// `None` unless `path` is a plain file with something in it.
fn last_written(path: &Path) -> Option<SystemTime> {
    let metadata = fs::metadata(path).ok();
    metadata
        .filter(|it| it.is_file() && it.len() > 0)?
        .modified()
        .ok()
}

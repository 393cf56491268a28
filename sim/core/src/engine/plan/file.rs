//! From a path to a Plan's text, however an editor saved it.

use std::fs::{self, File};
use std::io::Read;
use std::path::{Path, PathBuf};

use treefall_disk::Error;

use super::limits::FILE_BYTES_MAX;

const FOLDER_DEPTH_MAX: usize = 16;
const EVIDENCE: &str = "evidence";

pub fn read(path: &Path) -> Result<String, Error> {
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(FILE_BYTES_MAX + 1).read_to_end(&mut bytes))
        .map_err(|error| Error::io("read", path, error))?;
    decode(&bytes).map_err(|error| error.in_file(path))
}

/// Takes UTF-8 and UTF-16 of either byte order, with or without a byte-order mark.
pub fn decode(bytes: &[u8]) -> Result<String, Error> {
    if bytes.len() as u64 > FILE_BYTES_MAX {
        let limit = FILE_BYTES_MAX >> 20;
        return Err(Error::new(format!(
            "a Plan file may be {limit} MiB at most"
        )));
    }
    // A Plan begins with an ASCII character, so a zero byte there gives the encoding away.
    let text = match bytes {
        [0xff, 0xfe, ..] | [1..=0x7f, 0, ..] => utf16(bytes, u16::from_le_bytes)?,
        [0xfe, 0xff, ..] | [0, 1..=0x7f, ..] => utf16(bytes, u16::from_be_bytes)?,
        _ => str::from_utf8(bytes).map(str::to_owned).map_err(|error| {
            let valid = &bytes[..error.valid_up_to()];
            not_text(valid.iter().filter(|&&byte| byte == b'\n').count())
        })?,
    };
    Ok(text.trim_start_matches('\u{feff}').replace("\r\n", "\n"))
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, Error> {
    let (pairs, rest) = bytes.as_chunks();
    let mut text = String::new();
    for character in char::decode_utf16(pairs.iter().copied().map(unit)) {
        text.push(character.map_err(|_| not_text(text.matches('\n').count()))?);
    }
    match rest {
        [] => Ok(text),
        _ => Err(not_text(text.matches('\n').count())),
    }
}

fn not_text(lines_before: usize) -> Error {
    Error::new("this is neither UTF-8 nor UTF-16 text").at_line(lines_before + 1)
}

/// `path` itself, or if it is a folder each `.toml` file at any depth in it, in order of name.
pub fn find(path: &Path) -> Result<Vec<PathBuf>, Error> {
    if !path.is_dir() {
        return Ok(vec![path.to_owned()]);
    }
    let mut files = Vec::new();
    let mut folders = vec![(path.to_owned(), 0)];
    while let Some((folder, depth)) = folders.pop() {
        if depth > FOLDER_DEPTH_MAX {
            let cause = format!("folders may nest {FOLDER_DEPTH_MAX} deep at most");
            return Err(Error::new(cause).in_file(&folder));
        }
        let unreadable = |error| Error::io("read", &folder, error);
        for entry in fs::read_dir(&folder).map_err(unreadable)? {
            let path = entry.map_err(unreadable)?.path();
            let is_toml = |extension: &std::ffi::OsStr| extension.eq_ignore_ascii_case("toml");
            if path.file_name().is_some_and(is_hidden) {
                continue;
            } else if path.is_dir() {
                // An engine may have files of its own that end in `.toml`.
                folders.extend((path != evidence_of(&path)).then_some((path, depth + 1)));
            } else if path.extension().is_some_and(is_toml) {
                files.push(path);
            }
        }
    }
    files.sort();
    Ok(files)
}

/// The folder for what the failure in the Plan file `plan` has left.
pub fn evidence_of(plan: &Path) -> PathBuf {
    plan.with_extension(EVIDENCE)
}

/// Editors and archivers leave hidden files beside real ones, under the same extension.
fn is_hidden(name: &std::ffi::OsStr) -> bool {
    name.as_encoded_bytes().starts_with(b".")
}

/// The first of `STEM.EXTENSION`, `STEM-2.EXTENSION` and so on in `folder` that is free.
pub fn free_path(
    folder: &Path,
    (stem, extension): (&str, &str),
    is_free: impl Fn(&Path) -> bool,
) -> PathBuf {
    let later = (2..).map(|nth| format!("{stem}-{nth}.{extension}"));
    let names = std::iter::once(format!("{stem}.{extension}")).chain(later);
    let mut paths = names.map(|name| folder.join(name));
    paths
        .find(|path| is_free(path))
        .expect("the names have no end")
}

//! Paths and printed text, without what differs from one run or one turn of a loop to the next.

use treefall_disk::{Event, Verb};
use xxhash_rust::xxh3::xxh3_64_with_seed;

/// The same for calls that differ only in the counters, hashes and random letters in their paths.
pub(crate) fn call_pattern(event: &Event) -> u64 {
    let class = match event.call {
        Verb::Print | Verb::Exit => return 0,
        Verb::Write | Verb::Truncate => Verb::Write,
        call => call,
    };
    let path = event.to.as_ref().unwrap_or(&event.path);
    wording(path, class as u64 + 1)
}

/// A hash of `text` without its counters, hashes and random letters.
pub(crate) fn wording(text: &str, seed: u64) -> u64 {
    words(text).fold(seed, |hash, (word, varies)| {
        xxh3_64_with_seed(if varies { b"*" } else { word.as_bytes() }, hash)
    })
}

/// Whether `path` looks as if another run, or another turn of a loop, would have another.
pub(crate) fn is_generated(path: &str) -> bool {
    words(path).any(|(_, varies)| varies)
}

/// Each word, and whether it is a counter, a hash or random letters.
fn words(text: &str) -> impl Iterator<Item = (&str, bool)> {
    let is_separator = |c: char| !c.is_alphanumeric();
    text.split_inclusive(is_separator).map(move |piece| {
        let word = piece.trim_end_matches(is_separator);
        let has = |test: fn(&u8) -> bool| word.bytes().skip(1).any(|byte| test(&byte));
        // A store of hashes has a folder for each first byte. Other short words, such as `feed`, are names.
        let may_be_hash = word.len() > 6 || word.len() == 2 && piece.ends_with('/');
        let varies = word.bytes().any(|byte| byte.is_ascii_digit())
            || may_be_hash && word.bytes().all(|byte| byte.is_ascii_hexdigit())
            || word.len() >= 6 && has(u8::is_ascii_uppercase) && has(u8::is_ascii_lowercase);
        (word, varies)
    })
}

/// `path` with a `*` for each hash and each run of random letters, and a `#` for each number.
pub(crate) fn without_counters(path: &str) -> String {
    let pieces = path.split_inclusive(|c: char| !c.is_alphanumeric());
    let masked = pieces.zip(words(path)).map(|(piece, (word, varies))| {
        let stem = word.trim_end_matches(|c: char| c.is_ascii_digit());
        let is_name = stem.bytes().all(|it| it.is_ascii_lowercase())
            && !stem.bytes().all(|it| it.is_ascii_hexdigit());
        match varies {
            false => piece.to_owned(),
            true if is_name => format!("{stem}#{}", &piece[word.len()..]),
            true => format!("*{}", &piece[word.len()..]),
        }
    });
    masked.collect()
}

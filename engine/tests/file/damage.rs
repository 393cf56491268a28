//! A file that is damaged, truncated, foreign or newer gets an error that says which.

use std::ops::Range;

use treefall_engine::store::ObjectStore;
use treefall_engine::{Error, Volume};
use xxhash_rust::xxh3::xxh3_64;

use crate::support::{Contents, Io, Scratch, commit, contents, small};

const HEADERS: [usize; 2] = [0, 4096];

/// A store with a checkpoint, and three commits in its journal.
struct Sample {
    /// The file as a crash would leave it, and as closing does.
    crashed: Vec<u8>,
    closed: Vec<u8>,
    /// Each commit's frame, and the contents after it.
    commits: Vec<(Range<usize>, Contents)>,
}

impl Sample {
    fn new() -> Self {
        let scratch = Scratch::new();
        let map = scratch.open(small()).unwrap();
        commit(&map, 0..40, 0);
        map.volume().compact().unwrap();
        let commit_one = |round| {
            commit(&map, [round * 7], round);
            let [.., Io::Write { offset, bytes }, Io::Sync] = scratch.vfs.take()[..] else {
                panic!("a commit ends with a write and a sync");
            };
            let frame = offset as usize..offset as usize + bytes;
            (frame, contents(&map).unwrap())
        };
        let commits = Vec::from_iter((1..=3).map(commit_one));
        assert!(commits.is_sorted_by(|one, next| one.0.end + 8 == next.0.start));
        let crashed = scratch.bytes();
        drop(map);
        Self {
            crashed,
            closed: scratch.bytes(),
            commits,
        }
    }
}

/// The contents, and whether a commit was discarded. A refusal to open must change nothing.
fn outcome(scratch: &Scratch, bytes: &[u8]) -> Result<(Contents, bool), Error> {
    scratch.replace(bytes);
    let map = scratch.open(small()).inspect_err(|_| {
        assert!(scratch.bytes() == bytes, "a refused file was changed");
    })?;
    Ok((contents(&map)?, map.volume().discarded_commit()))
}

/// Each byte that is not padding around the headers.
fn offsets(bytes: &[u8]) -> impl Iterator<Item = usize> + use<> {
    (0..64).chain(4096..4160).chain(8192..bytes.len())
}

#[test]
fn a_flipped_bit_rolls_back_only_the_newest_commit_and_says_so() {
    let (sample, scratch) = (Sample::new(), Scratch::new());
    let [_, (_, previous), (newest_frame, newest)] = &sample.commits[..] else {
        unreachable!();
    };
    let (mut rollbacks, mut errors) = (0, 0);
    for offset in offsets(&sample.crashed) {
        let mut bytes = sample.crashed.clone();
        bytes[offset] ^= 1 << (offset % 8);
        match outcome(&scratch, &bytes) {
            Ok((found, _)) if found == *newest => {}
            Ok((found, true)) if found == *previous && newest_frame.contains(&offset) => {
                rollbacks += 1;
            }
            Err(Error::Corrupt(_)) => errors += 1,
            other => panic!("byte {offset} gave {other:?}"),
        }
    }
    assert!(rollbacks > newest_frame.len() * 9 / 10 && errors > 1000);
}

#[test]
fn after_a_clean_close_no_flipped_bit_rolls_back_and_verify_misses_none() {
    let (sample, scratch) = (Sample::new(), Scratch::new());
    for offset in offsets(&sample.closed) {
        let mut bytes = sample.closed.clone();
        bytes[offset] ^= 1 << (offset % 8);
        scratch.replace(&bytes);
        let verified = Volume::verify_file(&scratch.store(small()));
        match (outcome(&scratch, &bytes), verified) {
            (Ok((found, _)), _) if found == sample.commits[2].1 => {}
            (Err(Error::Corrupt(_)), Err(Error::Corrupt(_))) => {}
            other => panic!("byte {offset} gave {other:?}"),
        }
    }
}

#[test]
fn wiping_several_commits_is_not_taken_for_a_tear() {
    let (sample, scratch) = (Sample::new(), Scratch::new());
    let (second, third) = (&sample.commits[1].0, &sample.commits[2].0);
    for start in second.clone() {
        let mut bytes = sample.crashed.clone();
        bytes[start..third.end].fill(0);
        match outcome(&scratch, &bytes) {
            Err(Error::Corrupt(_)) => {}
            other => panic!("zeros from byte {start} gave {other:?}"),
        }
    }
}

#[test]
fn a_discarded_commit_is_reported_once() {
    let (sample, scratch) = (Sample::new(), Scratch::new());
    let mut bytes = sample.crashed;
    bytes[sample.commits[2].0.end - 1] ^= 1;
    let previous = &sample.commits[1].1;
    scratch.replace(&bytes);
    assert!(scratch.store(small()).verify().unwrap().discarded_commit);
    assert_eq!(outcome(&scratch, &bytes).unwrap(), (previous.clone(), true));
    let again = outcome(&scratch, &scratch.bytes());
    assert_eq!(again.unwrap(), (previous.clone(), false));
}

#[test]
fn a_file_cut_anywhere_but_in_its_reserve_is_truncated() {
    let (sample, scratch) = (Sample::new(), Scratch::new());
    let whole = outcome(&scratch, &sample.closed).unwrap();
    let last_used = sample.closed.iter().rposition(|&byte| byte != 0).unwrap();
    for length in offsets(&sample.closed).skip(1) {
        match outcome(&scratch, &sample.closed[..length]) {
            Err(Error::Truncated(_)) if length <= last_used + 1 => {}
            Ok(found) if length > last_used => assert_eq!(found, whole),
            other => panic!("{length} bytes gave {other:?}"),
        }
    }
}

#[test]
fn one_damaged_header_is_repaired_and_two_are_an_error() {
    let (sample, scratch) = (Sample::new(), Scratch::new());
    let mut both = sample.closed.clone();
    for header in HEADERS {
        let mut bytes = sample.closed.clone();
        bytes[header..header + 64].fill(0);
        scratch.replace(&bytes);
        assert!(scratch.store(small()).verify().unwrap().header_needs_repair);
        assert_eq!(outcome(&scratch, &bytes).unwrap().0, sample.commits[2].1);
        assert!(scratch.bytes() == sample.closed);
        both[header] ^= 1;
        both[header + 8] ^= 2;
    }
    assert!(matches!(outcome(&scratch, &both), Err(Error::Corrupt(_))));
}

#[test]
fn other_files_are_foreign() {
    let scratch = Scratch::new();
    let mut headless = Sample::new().closed;
    headless[..8192].fill(0);
    let files: [&[u8]; 6] = [
        b"\n",
        b"Treefall is a harness",
        b"SQLite format 3\0",
        &[0; 100],
        &[7; 8192],
        &headless,
    ];
    for bytes in files {
        assert!(matches!(outcome(&scratch, bytes), Err(Error::Foreign)));
    }
}

#[test]
fn a_later_version_is_newer_even_if_only_one_header_has_it_yet() {
    let (sample, scratch) = (Sample::new(), Scratch::new());
    let mut bytes = sample.closed;
    for header in HEADERS {
        bytes[header + 8] = 3;
        let checksum = xxh3_64(&bytes[header..header + 56]);
        bytes[header + 56..header + 64].copy_from_slice(&checksum.to_le_bytes());
        let error = outcome(&scratch, &bytes).unwrap_err();
        assert_eq!(
            error.to_string(),
            "the file has format version 3, and this release reads up to 2"
        );
    }
}

#[test]
fn verify_finds_an_object_that_no_root_reaches() {
    let scratch = Scratch::holding(&Sample::new().closed);
    let store = scratch.store(small());
    assert_eq!(Volume::verify_file(&store).unwrap().file.usage.objects, 40);
    let record = store.open().unwrap().record.unwrap();
    store.write(store.allocate().unwrap(), b"orphan").unwrap();
    store.publish(&record, &[]).unwrap();
    store.close();
    let error = Volume::verify_file(&store).unwrap_err();
    assert!(error.to_string().contains("space is leaked"), "{error}");
}

#[test]
fn compaction_neither_hides_damage_nor_stops_at_it() {
    let scratch = Scratch::new();
    let store = scratch.store(small());
    store.open().unwrap();
    let ids = [b'a', b'b'].map(|byte| {
        let id = store.allocate().unwrap();
        store.write(id, &[byte; 200]).unwrap();
        id
    });
    store.publish(b"record", &[]).unwrap();
    store.close();
    let mut bytes = scratch.bytes();
    let object = bytes.windows(200).position(|bytes| bytes == [b'a'; 200]);
    bytes[object.unwrap()] ^= 1;
    scratch.replace(&bytes);

    store.open().unwrap();
    store.compact().unwrap();
    let damaged = store.read(ids[0], &mut bytes);
    assert!(matches!(damaged, Err(Error::Corrupt(_))));
    store.read(ids[1], &mut bytes).unwrap();
    assert_eq!(bytes, [b'b'; 200]);
}

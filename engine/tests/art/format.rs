//! The stored format. A fixture is never changed: a new version of the format adds another.

use treefall_engine::art::{Art, Batch, Durability, Options};
use treefall_engine::{Error, Result};
use xxhash_rust::xxh3::xxh3_64;

use crate::support::{Contents, Scratch, contents};

/// What [`write_history`] left in version 1: each kind of node, in frames on several levels, and a
/// log with each kind of change.
const VERSION_1: [&[u8]; 2] = [
    include_bytes!("fixtures/v1/frames.treefall"),
    include_bytes!("fixtures/v1/log.treefall"),
];

fn checkpointed() -> Contents {
    let fans = [(b'a', 3), (b'b', 10), (b'c', 30), (b'd', 60)].into_iter();
    let keys =
        fans.flat_map(|(first, count)| (0..count).map(move |second| vec![first, b'/', second]));
    let keys = keys.chain([Vec::new(), b"a/".to_vec()]);
    keys.map(|key| (key.clone(), key.repeat(2))).collect()
}

fn write_history(scratch: &Scratch) -> Result<()> {
    let art = scratch.open(
        Options::new()
            .frame_bytes(512)
            .durability(Durability::Written),
    )?;
    for (key, value) in checkpointed() {
        art.put(key, value)?;
    }
    art.checkpoint()?;
    art.put("new", "1")?;
    art.rename("new", "newer", false)?;
    art.apply(Batch::new().delete("a/").rename("newer", "", true))
}

#[test]
fn version_1_opens_verifies_and_takes_more_writes() -> Result<()> {
    let mut expected = checkpointed();
    expected.remove(&b"a/"[..]);
    expected.insert(Vec::new(), b"1".to_vec());
    let written = Scratch::new();
    write_history(&written)?;
    for scratch in [Scratch::holding(VERSION_1), written] {
        let report = Art::verify(&scratch.path, Options::new())?;
        assert_eq!(
            (report.keys, report.log_records, report.discarded_commit),
            (104, 3, false)
        );

        let art = Art::open(&scratch.path)?;
        assert_eq!(contents(&art), expected);
        let total = art.stats()?.total;
        assert!(
            ![
                total.node4,
                total.node16,
                total.node48,
                total.node256,
                total.links
            ]
            .contains(&0)
        );
        art.put("more", "")?;
        art.compact()?;
        drop(art);
        assert_eq!(Art::verify(&scratch.path, Options::new())?.keys, 105);
    }
    Ok(())
}

#[test]
fn a_newer_log_is_refused_and_left_as_it_is() {
    let [frames, mut log] = VERSION_1.map(<[u8]>::to_vec);
    log[8] = 2;
    let checksum = xxh3_64(&log[..36]) as u32;
    log[36..40].copy_from_slice(&checksum.to_le_bytes());
    let scratch = Scratch::holding([&frames, &log]);
    let refused = Art::open(&scratch.path);
    assert!(matches!(
        refused,
        Err(Error::NewerFormat {
            found: 2,
            supported: 1,
            ..
        })
    ));
    assert!(scratch.files() == [frames, log]);
}

#[test]
fn damaged_frames_give_the_right_answer_or_an_error_and_are_never_erased() {
    let expected = contents(&Art::open(&Scratch::holding(VERSION_1).path).unwrap());
    let written = VERSION_1[0]
        .iter()
        .enumerate()
        .filter(|(_, byte)| **byte != 0);
    let mut errors = 0;
    for (place, _) in written.step_by(41) {
        let [mut frames, log] = VERSION_1.map(<[u8]>::to_vec);
        frames[place] ^= 4;
        let scratch = Scratch::holding([&frames, &log]);
        let read = scratch
            .open(Options::new())
            .and_then(|art| art.stats().map(|_| contents(&art)));
        match read {
            Ok(found) => assert_eq!(found, expected, "byte {place}"),
            Err(error) => {
                assert!(error.is_corruption(), "byte {place}: {error}");
                errors += 1;
                let [mut frames, log] = scratch.files();
                frames[place] ^= 4;
                let healed = Scratch::holding([frames, log]).open(Options::new());
                assert_eq!(contents(&healed.unwrap()), expected, "byte {place}");
            }
        }
    }
    assert!(errors > 20);
}

//! The stored format. A fixture is never changed: a new version of the format adds another.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};
use treefall_engine::store::{MemoryStore, ObjectId};
use treefall_engine::treap::{Options, PersistentTreapMap, PersistentTreapSet};
use treefall_engine::{BlobId, Encoding, Error, Result, Volume};
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use crate::support::{Image, Map, assert_differs, assert_error, cold_map, contents, open};

/// One line for the record, and one for each object: its slot, then its bytes in hexadecimal.
const VERSION_1: &str = include_str!("fixtures/volume-v1.txt");
const VERSION_2: &str = include_str!("fixtures/volume-v2.txt");
/// The same nodes in another order, with a node's larger subtree just before it.
const VERSION_2_CLUSTERED: &str = include_str!("fixtures/volume-v2-clustered.txt");

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Tree {
    height: i32,
    photo: Option<BlobId>,
}

/// With `Tree`, it has each kind of part and each scalar.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
enum Note {
    #[serde(alias = "Words")]
    Text(String, char),
    Unsigned(BTreeSet<(u8, u16, u32, u64, u128)>),
    Signed(Vec<(i8, i16, i32, i64, i128)>),
    Other {
        floats: (f32, f64),
        flags: BTreeMap<Label, bool>,
        any: serde_json::Value,
        opaque: (serde_json::Value, u8),
    },
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
struct Label(std::ffi::CString);

fn note() -> Note {
    Note::Other {
        floats: (0.5, -2.0),
        flags: [(Label(c"tall".into()), true)].into(),
        any: serde_json::json!([null, "moss"]),
        opaque: (1.into(), 2),
    }
}

const TREES: [(&str, i32); 5] = [
    ("", 0),
    ("ash", -35),
    ("birch", 18),
    ("elm", 300),
    ("oak", 31),
];

pub fn seal_object(id: ObjectId, bytes: &mut [u8]) {
    if let Some((checksum, covered)) = bytes.split_first_chunk_mut() {
        let seed = id.slot() << 16 | u64::from(id.tag());
        *checksum = (xxh3_64_with_seed(covered, seed) as u32).to_le_bytes();
    }
}

pub fn seal_record(bytes: &mut [u8]) {
    if let Some((checksum, covered)) = bytes.split_first_chunk_mut() {
        *checksum = xxh3_64(covered).to_le_bytes();
    }
}

fn parse(fixture: &str) -> Image {
    let mut lines = fixture.lines().map(|line| {
        let (name, hex) = line.split_once(' ').unwrap();
        let bytes = (0..hex.len()).step_by(2);
        (
            name,
            bytes
                .map(|at| u8::from_str_radix(&hex[at..at + 2], 16).unwrap())
                .collect(),
        )
    });
    let id = |slot: &str| ObjectId::new(slot.parse().unwrap(), 0).unwrap();
    Image {
        record: lines.next().unwrap().1,
        objects: lines.map(|(slot, bytes)| (id(slot), bytes)).collect(),
    }
}

#[test]
fn version_1_opens_and_takes_writes() -> Result<()> {
    let volume = Volume::with_store(parse(VERSION_1).to_store()?)?;
    assert!(volume.roots()?.keys().eq(["empty", "trees", "years"]));
    read_and_write(&volume)
}

#[test]
fn version_2_opens_and_takes_writes() -> Result<()> {
    for fixture in [VERSION_2, VERSION_2_CLUSTERED] {
        let volume = Volume::with_store(parse(fixture).to_store()?)?;
        assert_differs(
            open::<String, (i32, Option<u64>)>(&volume, "trees"),
            "`payload.photo?`",
        );
        assert_eq!(
            open::<Reverse<u8>, Note>(&volume, "notes")?.get(&Reverse(1))?,
            Some(note())
        );
        read_and_write(&volume)?;
    }
    Ok(())
}

#[test]
fn a_root_of_version_1_gains_its_shape_with_its_next_commit() -> Result<()> {
    let store = parse(VERSION_1).to_store()?;
    let volume = Volume::with_store(store.clone())?;
    assert_differs(open::<String, u32>(&volume, "trees"), "begin with signed");
    open::<String, Tree>(&volume, "trees")?.persist()?;
    drop(volume);
    let volume = Volume::with_store(store)?;
    assert_differs(
        open::<String, (i32, Option<i64>)>(&volume, "trees"),
        "`payload.photo?`",
    );
    assert_differs(
        PersistentTreapSet::<i64>::open_in(&volume, "years", Options::new()),
        "begin with unsigned",
    );
    read_and_write(&volume)
}

fn read_and_write(volume: &Volume) -> Result<()> {
    volume.verify()?;
    assert!(open::<u8, u8>(volume, "empty")?.is_empty());
    let years = PersistentTreapSet::<u64>::open_in(volume, "years", Options::new())?;
    assert_eq!(
        years.iter().collect::<Result<Vec<_>>>()?,
        [0, 1987, u64::MAX]
    );
    let trees = open::<String, Tree>(volume, "trees")?;
    assert_eq!(trees.len(), 5);
    for (name, height) in TREES {
        assert_eq!(trees.get(name)?.unwrap().height, height);
    }
    let photo = trees.remove("oak")?.unwrap().photo.unwrap();
    assert_eq!(trees.read_blob(photo)?, b"acorns");
    trees.persist()?;
    assert_eq!(volume.reclaim()?, 0);
    Ok(())
}

/// This also pins the priorities that a seed gives.
#[test]
fn what_is_written_today_is_version_2() -> Result<()> {
    let store = MemoryStore::new();
    let volume = Volume::with_store(store.clone())?;
    let trees = PersistentTreapMap::open_in(&volume, "trees", Options::new().seed(7))?;
    for (name, height) in TREES {
        let photo = (name == "oak").then(|| trees.create_blob(b"acorns".to_vec()));
        let photo = photo.transpose()?;
        trees.insert(name.to_owned(), Tree { height, photo })?;
    }
    let years = PersistentTreapSet::open_in(&volume, "years", Options::new())?;
    for year in [1987, u64::MAX, 0] {
        years.insert(year)?;
    }
    let described = Options::new().encoding(Encoding::SelfDescribing);
    let notes = PersistentTreapMap::open_in(&volume, "notes", described)?;
    notes.insert(Reverse(1u8), note())?;
    volume.persist(&[&trees, &years, &notes, &open::<u8, u8>(&volume, "empty")?])?;
    drop((trees, years, notes, volume));
    assert_eq!(Image::of(&store)?, parse(VERSION_2_CLUSTERED));
    Ok(())
}

#[test]
fn checksums_are_as_documented() {
    let mut image = parse(VERSION_1);
    seal_record(&mut image.record);
    for (id, bytes) in &mut image.objects {
        seal_object(*id, bytes);
    }
    assert_eq!(image, parse(VERSION_1));
}

#[test]
fn a_newer_version_is_refused_and_left_alone() -> Result<()> {
    let mut image = parse(VERSION_1);
    image.record[8] = 3;
    seal_record(&mut image.record);
    let store = image.to_store()?;
    assert_error!(
        Volume::with_store(store.clone()),
        Error::NewerFormat {
            found: 3,
            supported: 2,
            ..
        }
    );
    assert_eq!(Image::of(&store)?, image);
    Ok(())
}

#[test]
fn the_right_bytes_under_the_wrong_id_are_damage() -> Result<()> {
    let store = MemoryStore::new();
    drop(cold_map(store.clone(), 2)?);
    let mut image = Image::of(&store)?;
    image.objects[1].1 = image.objects[0].1.clone();
    assert_error!(
        contents(&Map::with_store(image.to_store()?)?),
        Error::Corrupt(_)
    );
    Ok(())
}

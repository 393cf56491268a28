//! Nodes and the record, written and read back, whole and damaged.

use std::collections::BTreeMap;

use proptest::collection::{btree_map, vec};
use proptest::prelude::*;
use proptest::sample::Index;
use treefall_engine::store::MemoryStore;
use treefall_engine::treap::{PersistentTreapMap, Priority};
use treefall_engine::{Error, Result, Volume};

use crate::format::{seal_object, seal_record};
use crate::support::{Image, seeded};

type Payload = (Option<i64>, String);
type Entries = BTreeMap<Vec<u8>, (Payload, u32)>;
type Map = PersistentTreapMap<Vec<u8>, Payload>;

fn entries(count: std::ops::Range<usize>) -> impl Strategy<Value = Entries> {
    btree_map(vec(any::<u8>(), 0..6), any::<(Payload, u32)>(), count)
}

fn write(entries: &Entries) -> Result<Image> {
    let store = MemoryStore::new();
    let map = Map::with_store(store.clone())?;
    for (key, (payload, priority)) in entries.clone() {
        map.insert_with_priority(key, payload, Priority(priority))?;
    }
    map.persist()?;
    drop(map);
    Image::of(&store)
}

fn read(image: &Image) -> Result<Entries> {
    let mut entries = Entries::new();
    Map::with_store(image.to_store()?)?.in_order_visit(|entry| {
        entries.insert(
            entry.key().clone(),
            (entry.payload().clone(), entry.priority().0),
        );
        Ok::<_, Error>(())
    })?;
    Ok(entries)
}

#[derive(Clone, Debug)]
enum Damage {
    Flip(Index, u8),
    Truncate(Index),
    Append(Vec<u8>),
    Replace(Vec<u8>),
}

impl Damage {
    fn apply(self, bytes: &mut Vec<u8>) {
        match self {
            Self::Flip(index, bits) => *index.get_mut(bytes) ^= bits,
            Self::Truncate(index) => bytes.truncate(index.index(bytes.len())),
            Self::Append(more) => bytes.extend(more),
            Self::Replace(other) => *bytes = other,
        }
    }
}

fn damage() -> impl Strategy<Value = Damage> {
    // Small bytes pass for counts and tags, and so get further into a decoder.
    let byte = || prop_oneof![0..4u8, any::<u8>()];
    prop_oneof![
        3 => (any::<Index>(), 1..=u8::MAX).prop_map(|(index, bits)| Damage::Flip(index, bits)),
        1 => any::<Index>().prop_map(Damage::Truncate),
        1 => vec(byte(), 1..9).prop_map(Damage::Append),
        2 => vec(byte(), 0..60).prop_map(Damage::Replace),
    ]
}

/// Under a valid checksum, other bytes may well be another tree. They must not be a panic.
fn is_answer_or_refusal<T>(result: Result<T>) -> bool {
    result.err().is_none_or(|error| {
        error.is_corruption() || matches!(error, Error::WrongType(_) | Error::NewerFormat { .. })
    })
}

proptest! {
    #![proptest_config(seeded(1024))]

    #[test]
    fn entries_and_priorities_read_back(entries in entries(0..12)) {
        prop_assert_eq!(read(&write(&entries)?)?, entries);
    }

    #[test]
    fn damage_to_an_object_is_reported_and_nothing_is_reclaimed(
        entries in entries(1..6),
        victim: Index,
        damage in damage(),
    ) {
        let mut image = write(&entries)?;
        damage.apply(&mut victim.get_mut(&mut image.objects).1);
        prop_assert!(matches!(read(&image), Err(Error::Corrupt(_))));
        let store = image.to_store()?;
        let verified = Volume::with_store(store.clone())?.verify();
        prop_assert!(matches!(verified, Err(Error::Corrupt(_))));
        prop_assert_eq!(Image::of(&store)?, image);
    }

    #[test]
    fn damage_to_the_record_is_reported(entries in entries(0..3), damage in damage()) {
        let mut image = write(&entries)?;
        damage.apply(&mut image.record);
        prop_assert!(matches!(read(&image), Err(Error::Corrupt(_))));
    }

    #[test]
    fn an_object_with_a_forged_checksum_causes_no_panic(
        entries in entries(1..6),
        victim: Index,
        damage in damage(),
    ) {
        let mut image = write(&entries)?;
        let (id, bytes) = victim.get_mut(&mut image.objects);
        damage.apply(bytes);
        seal_object(*id, bytes);
        prop_assert!(is_answer_or_refusal(read(&image)));
    }

    #[test]
    fn a_record_with_a_forged_checksum_causes_no_panic(
        entries in entries(0..3),
        damage in damage(),
    ) {
        let mut image = write(&entries)?;
        damage.apply(&mut image.record);
        seal_record(&mut image.record);
        prop_assert!(is_answer_or_refusal(read(&image)));
    }
}

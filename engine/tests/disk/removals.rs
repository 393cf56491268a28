//! A store that has filled its disk takes every removal, whatever the sizes of the disk and the values.

use treefall_engine::art::Durability;
use treefall_engine::store::FileStore;
use treefall_engine::treap::{Options, PersistentTreapMap};
use treefall_engine::{Error, Result, Volume};

use crate::escape::{Escape, Order, Then, Values};
use crate::small_disk::{KIB, MIB, Rules, SmallDisk};
use crate::support::{ENGINES, KINDS, Kind};

/// Fails unless the values took `percent` of the disk, since a store that takes nothing has nothing
/// to remove.
fn escapes(escape: Escape, capacity: u64, percent: u64) {
    let stored = escape.run(&SmallDisk::of(capacity, Rules::InPlace));
    let stored = stored.unwrap_or_else(|failure| panic!("{capacity} bytes, {failure}"));
    assert!(
        stored * 100 >= capacity * percent,
        "{escape:?}: {stored} bytes of {capacity}"
    );
}

#[test]
fn values_of_3000_bytes_on_2_mib_are_removed_whatever_followed_the_refusal() {
    for kind in KINDS {
        for then in Then::ALL {
            let escape = Escape::new(kind, Values::Of(3000));
            escapes(Escape { then, ..escape }, 2 * MIB, 20);
        }
    }
}

#[test]
fn a_disk_of_less_than_a_mib_is_filled_and_emptied() {
    for kind in ENGINES {
        for (capacity, bytes) in [(256 * KIB, 300), (600 * KIB, 3000), (1000 * KIB, 20_000)] {
            escapes(Escape::new(kind, Values::Of(bytes)), capacity, 5);
        }
    }
}

#[test]
fn values_around_the_size_of_a_segment_and_beyond_are_removed() {
    for kind in ENGINES {
        for bytes in [140_000, 270_000, 500_000] {
            for order in [Order::Ascending, Order::Random] {
                let escape = Escape::new(kind, Values::Of(bytes));
                escapes(Escape { order, ..escape }, 10 * MIB, 15);
            }
        }
    }
}

/// The average size says nothing of what a removal copies here.
#[test]
fn a_few_large_values_among_small_ones_are_removed() {
    for (values, capacity) in [
        (Values::AFewOf(40_000), 2200 * KIB),
        (Values::AFewOf(850_000), 6 * MIB),
        (Values::UpTo(700_000), 6 * MIB),
    ] {
        escapes(Escape::new(Kind::Treap, values), capacity, 15);
    }
}

#[test]
fn batches_are_removed_in_any_order() {
    for kind in ENGINES {
        for (order, then) in [
            (Order::Ascending, Then::GoOn),
            (Order::Descending, Then::RollBack),
            (Order::Random, Then::Reopen),
        ] {
            for (bytes, batch) in [(10, 200), (3000, 10)] {
                let escape = Escape {
                    puts_per_commit: batch,
                    removals_per_commit: batch as usize,
                    order,
                    then,
                    ..Escape::new(kind, Values::Of(bytes))
                };
                escapes(escape, 1900 * KIB, 3);
            }
        }
    }
}

/// The commit holds the refused entries too, so it makes the store larger.
#[test]
fn one_removal_is_taken_right_after_a_refused_batch() -> Result<()> {
    for kind in [Kind::Treap, Kind::XTree] {
        let disk = SmallDisk::of(5 * MIB, Rules::InPlace);
        let store = kind.open(&disk)?;
        let escape = Escape {
            puts_per_commit: 20,
            ..Escape::new(kind, Values::Of(2000))
        };
        let committed = escape.fill(&store)?;
        store.delete(0).and(store.commit())?;
        drop(store);
        let expected = Vec::from_iter(1..committed + 20);
        assert_eq!(kind.open(&disk)?.keys()?, expected);
    }
    Ok(())
}

/// A commit that adds less than a refused one may be a removal, but cannot be taken for one each time.
#[test]
fn ever_smaller_commits_do_not_use_up_the_reserve() -> Result<()> {
    let disk = SmallDisk::of(5 * MIB, Rules::InPlace);
    let store = Kind::Treap.open(&disk)?;
    let escape = Escape::new(Kind::Treap, Values::Of(2000));
    let next = Escape {
        then: Then::RollBack,
        ..escape
    }
    .fill(&store)?;
    let is_taken = |&step: &u32| {
        store
            .transact(&[(next + step, Some(1900 - 10 * step as usize))])
            .is_ok()
    };
    let taken = (0..100).filter(is_taken).count();
    assert!(taken < 50, "{taken}");
    Ok(())
}

/// The writer that fills the disk has never written the large values, so it finds them in the table.
#[test]
fn room_is_kept_for_large_values_of_an_earlier_opening() -> Result<()> {
    let disk = SmallDisk::of(12 * MIB, Rules::InPlace);
    let store = Kind::Treap.open(&disk)?;
    (0..4).try_for_each(|key| store.put(key, 900_000))?;
    store.commit().and(store.compact())?;
    drop(store);

    let volume = Volume::with_store(FileStore::with_options(disk.path("store"), disk.options()))?;
    let other = PersistentTreapMap::open_in(&volume, "other", Options::new())?;
    for batch in 0u32.. {
        let insert = |key| other.insert((batch, key), "v".repeat(100)).map(drop);
        match (0..100u32).try_for_each(insert).and(other.persist()) {
            Err(Error::NoSpace) => break,
            result => result?,
        }
    }
    drop((other, volume));

    let store = Kind::Treap.open(&disk)?;
    (0..4).try_for_each(|key| store.delete(key).and(store.commit()))
}

#[test]
fn segments_get_long_again_when_the_disk_has_room() -> Result<()> {
    let kind = Kind::Art(Durability::Written);
    let disk = SmallDisk::of(300 * KIB, Rules::InPlace);
    let filled = Escape::new(kind, Values::Of(1000)).fill(&kind.open(&disk)?)?;
    let segment_bytes = || {
        let file = std::fs::read(disk.path("store/frames.treefall")).unwrap();
        let manifest = u64::from_le_bytes(file[24..32].try_into().unwrap()) as usize;
        postcard::take_from_bytes::<u64>(&file[manifest..])
            .unwrap()
            .0
    };
    assert_eq!(segment_bytes(), 8 * KIB);

    disk.resize(u64::MAX);
    for key in filled..filled + 6 {
        kind.open(&disk)?.put(key, 4 << 20)?;
    }
    assert_eq!(kind.open(&disk)?.keys()?, Vec::from_iter(0..filled + 6));
    assert!(segment_bytes() >= 32 * KIB, "{}", segment_bytes());
    kind.verify(&disk.path("store"))
}

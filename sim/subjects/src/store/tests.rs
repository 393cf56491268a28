//! Each fault of the simulated store does what it says.

use std::collections::BTreeSet;

use treefall_disk::fault::{Fate, Keep, Tear};

use super::*;

const OBJECT: [u8; 200] = [7; 200];

fn opened() -> (SimStore, Injector) {
    let injector = Injector::default();
    let store = SimStore::with_injector(injector.clone());
    store.open().unwrap();
    (store, injector)
}

fn written(store: &SimStore) -> ObjectId {
    let id = store.allocate().unwrap();
    store.write(id, &OBJECT).unwrap();
    id
}

fn read(store: &SimStore, id: ObjectId) -> Option<Vec<u8>> {
    let mut bytes = Vec::new();
    store.read(id, &mut bytes).ok().map(|()| bytes)
}

fn crash(store: &SimStore, fates: &[Fate], tear: Tear) {
    let keep = Keep::Listed(fates.to_vec());
    store.lose_power(&Survival {
        keep,
        tear,
        seed: 1,
    });
}

#[test]
fn unsynced_writes_and_deletes_survive_in_any_combination() {
    for fates in [[Fate::Lost, Fate::Kept], [Fate::Kept, Fate::Lost]] {
        let (store, _) = opened();
        let [synced, deleted] = [written(&store), written(&store)];
        store.barrier().unwrap();
        let unsynced = written(&store);
        store.delete(&[deleted]).unwrap();
        crash(&store, &fates, Tear::Prefix);
        assert_eq!(read(&store, synced), Some(OBJECT.to_vec()));
        assert_eq!(read(&store, unsynced).is_some(), fates[0] == Fate::Kept);
        assert_eq!(read(&store, deleted).is_none(), fates[1] == Fate::Kept);
    }
}

#[test]
fn a_write_tears_to_a_prefix_a_suffix_or_pieces() {
    let runs = |tear| {
        let (store, _) = opened();
        let id = written(&store);
        crash(&store, &[Fate::Torn], tear);
        let mut torn = read(&store, id).unwrap();
        torn.resize(OBJECT.len(), 0);
        torn.dedup();
        torn
    };
    assert_eq!(runs(Tear::Prefix), [7, 0]);
    assert_eq!(runs(Tear::Suffix), [0, 7]);
    assert!(runs(Tear::Bytes).len() > 20);
}

#[test]
fn a_failed_sync_drops_a_write_for_good_although_it_can_still_be_read() {
    let (store, injector) = opened();
    let id = written(&store);
    injector.arm(&[Fault::new(FaultKind::SyncError)], 0);
    store.barrier().unwrap_err();
    store.barrier().unwrap();
    assert_eq!(read(&store, id), Some(OBJECT.to_vec()));
    store.drop_cache();
    assert_eq!(read(&store, id), None);
}

#[test]
fn a_delayed_delete_lands_only_when_told_to_even_after_a_crash() {
    let (store, injector) = opened();
    let id = written(&store);
    injector.arm(&[Fault::new(FaultKind::DelayedDelete)], 0);
    store.delete(&[id]).unwrap();
    store.barrier().unwrap();
    crash(&store, &[], Tear::Prefix);
    assert!(read(&store, id).is_some());
    store.write_back(0);
    assert_eq!(read(&store, id), None);
    let probes = injector.with_record(|record| record.probes.clone());
    assert_eq!(probes, BTreeSet::from([DELETE_LANDED_AFTER_CRASH.into()]));
}

#[test]
fn a_publish_that_a_crash_interrupts_lands_whole_or_not_at_all() {
    for (fate, expected) in [
        (Fate::Lost, b"old"),
        (Fate::Torn, b"new"),
        (Fate::Kept, b"new"),
    ] {
        let (store, injector) = opened();
        store.publish(b"old", &[]).unwrap();
        injector.arm(&[Fault::new(FaultKind::Crash)], 0);
        store.publish(b"new", &[]).unwrap_err();
        injector.disarm();
        crash(&store, &[fate], Tear::Prefix);
        assert_eq!(store.open().unwrap().record.unwrap(), expected);
    }
}

#[test]
fn rot_flips_one_bit_of_what_is_read_and_none_of_what_checks_see() {
    let (store, _) = opened();
    let id = written(&store);
    store.rot(99);
    let rotten = read(&store, id).unwrap();
    assert_eq!(
        rotten
            .iter()
            .map(|byte| (byte ^ 7).count_ones())
            .sum::<u32>(),
        1
    );
    assert_eq!(*store.intact().1[&id], OBJECT);
    store.heal();
    assert_eq!(read(&store, id), Some(OBJECT.to_vec()));
}

#[test]
fn a_freed_slot_comes_back_under_another_tag() {
    let (store, _) = opened();
    let old = written(&store);
    store.delete(&[old]).unwrap();
    store.barrier().unwrap();
    let new = written(&store);
    assert_eq!((new.slot(), new.tag()), (old.slot(), old.tag() + 1));
    assert_eq!(read(&store, old), None);
}

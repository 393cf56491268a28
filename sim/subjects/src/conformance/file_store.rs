//! `FileStore` alone on the disk, under every fault, against a model of its contract.
//!
//! This makes the calls that a volume seldom or never does: ids that are written long after they
//! were reserved, deletes of what is still staged, compaction in the middle of a commit.

use std::collections::{BTreeMap, BTreeSet};
use std::num::NonZeroU32;

use rand::seq::{IndexedRandom, IteratorRandom};
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use strum::VariantArray;
use treefall_disk::fault::{Call, Fault, FaultKind, Keep, Tear};
use treefall_disk::{Injector, Medium, SimDisk, probes_under};
use treefall_engine::harness::{Bug, FILE_STORE_PROBES, Hooks, hook_file_store};
use treefall_engine::store::{FileOptions, FileStore, ObjectId, ObjectStore};
use treefall_engine::{Error, Result};

use crate::copy::file::read;

const FAULTS: &[FaultKind] = &[
    FaultKind::Crash,
    FaultKind::Crash,
    FaultKind::Kill,
    FaultKind::ReadError,
    FaultKind::WriteError,
    FaultKind::ShortWrite,
    FaultKind::SyncError,
    FaultKind::NoSpace,
];

/// A record, and the objects that exist with it.
#[derive(Clone, Debug, Default, PartialEq)]
struct Commit {
    record: Option<Vec<u8>>,
    objects: BTreeMap<ObjectId, Vec<u8>>,
}

/// What one opening of the store has besides its committed state.
#[derive(Default)]
struct Session {
    reserved: Vec<ObjectId>,
    /// Published garbage that is not deleted yet.
    held: BTreeMap<ObjectId, Vec<u8>>,
}

struct Run {
    rng: ChaCha8Rng,
    injector: Injector,
    disk: SimDisk,
    options: FileOptions,
    hooks: Hooks,
    store: FileStore,
    session: Session,
    previous: Commit,
    committed: Commit,
    attempted: Option<Commit>,
    records: u32,
}

/// How the store broke its contract.
type Checked<T = ()> = std::result::Result<T, String>;

impl Run {
    fn new(seed: u64, hooks: Hooks) -> Self {
        let mut rng = ChaCha8Rng::seed_from_u64(seed);
        let injector = Injector::default();
        let disk = SimDisk::with_injector(injector.clone(), 1);
        let options = FileOptions::new()
            .segment_bytes(128 << rng.random_range(0..5))
            .block_bytes(rng.random_range(1..300))
            .page_bytes(rng.random_range(1..200))
            .journal_bytes(rng.random_range(1..3000))
            .checkpoint_bytes(rng.random_range(0..4000))
            .cache_bytes(rng.random_range(0..4000));
        Self {
            rng,
            injector,
            disk,
            options,
            hooks,
            store: FileStore::new("not opened yet"),
            session: Session::default(),
            previous: Commit::default(),
            committed: Commit::default(),
            attempted: None,
            records: 0,
        }
    }

    fn store_on(&self, disk: SimDisk) -> FileStore {
        FileStore::with_options("store", self.options.clone().vfs(disk))
    }

    fn fault(&mut self) -> Fault {
        let rng = &mut self.rng;
        let keeps = [Keep::None, Keep::All, Keep::Random, Keep::Most];
        Fault {
            on: rng.random_bool(0.3).then_some(Call::Sync),
            at: NonZeroU32::MIN.saturating_add(rng.random_range(0..3) * rng.random_range(0..5)),
            repeat: rng.random_range(0..5u8).saturating_sub(2),
            keep: keeps.choose(rng).unwrap().clone(),
            tear: *Tear::VARIANTS.choose(rng).unwrap(),
            seed: rng.random(),
            ..Fault::new(*FAULTS.choose(rng).unwrap())
        }
    }

    /// Runs `act`, perhaps under a fault. Returns `None` if the store has to be opened again.
    fn under_fault<T>(&mut self, act: impl FnOnce(&mut Self) -> Result<T>) -> Checked<Option<T>> {
        let count = self.rng.random_range(0..5u8).saturating_sub(2);
        let faults: Vec<_> = (0..count).map(|_| self.fault()).collect();
        self.injector.arm(&faults, 0);
        let result = act(self);
        let activity = self.injector.disarm();
        match (result, activity.fatal) {
            (_, Some(fatal)) if fatal.kind == FaultKind::Kill => self.disk.kill_process(),
            (_, Some(fatal)) => self.disk.lose_power(&fatal.survival()),
            (Ok(value), None) => return Ok(Some(value)),
            (Err(Error::NoSpace), None) if activity.met_capacity => {}
            (Err(error), None) if activity.call_failed && !error.is_corruption() => {}
            (Err(error), None) => return Err(format!("no fault excuses: {error}")),
        }
        Ok(None)
    }

    fn reopen(&mut self) -> Checked {
        let record = loop {
            self.store.close();
            match self.rng.random_range(0..6) {
                0 => self.disk.drop_cache(),
                1 => self.disk.write_back(self.rng.random()),
                2 => self.crash(),
                _ => {}
            }
            self.store = hook_file_store(self.store_on(self.disk.clone()), self.hooks.clone());
            if let Some(recovery) = self.under_fault(|run| run.store.open())? {
                break recovery.record;
            }
        };
        self.session = Session::default();
        if let Some(attempted) = self.attempted.take().filter(|state| state.record == record) {
            self.previous = std::mem::replace(&mut self.committed, attempted);
        }
        if record != self.committed.record {
            return Err(format!(
                "recovered {record:?}, which is not the last commit"
            ));
        }
        Ok(())
    }

    fn crash(&mut self) {
        let survival = self.fault().survival();
        self.disk.lose_power(&survival);
    }

    fn commit(&mut self) -> Result<()> {
        let mut next = self.committed.clone();
        self.records += 1;
        next.record = Some(self.records.to_string().into_bytes());
        let share = [0.0, 0.1, 0.1, 0.3, 0.9][self.rng.random_range(0..5)];
        let garbage = next
            .objects
            .extract_if(.., |_, _| self.rng.random_bool(share));
        let garbage: BTreeMap<_, _> = garbage.collect();
        let written = self.write_some(&mut next).and_then(|()| {
            self.store.barrier()?;
            self.attempted = Some(next.clone());
            let garbage = Vec::from_iter(garbage.keys().copied());
            self.store.publish(next.record.as_ref().unwrap(), &garbage)
        });
        match written {
            Ok(()) => {
                let written = |id: &ObjectId| next.objects.contains_key(id);
                self.session.reserved.retain(|id| !written(id));
                self.session.held.extend(garbage);
                self.previous = std::mem::replace(&mut self.committed, next);
            }
            Err(Error::NoSpace) => self.store.abandon(),
            Err(error) => return Err(error),
        }
        self.attempted = None;
        Ok(())
    }

    fn write_some(&mut self, next: &mut Commit) -> Result<()> {
        let count = self.rng.random_range(0..5) * self.rng.random_range(0..5);
        let run = self.store.allocate_run(count)?;
        (self.session.reserved).extend(run.into_iter().flat_map(|run| run.iter()));
        for id in self.session.reserved.clone() {
            if self.rng.random_bool(0.3) {
                continue;
            }
            let longest = if self.rng.random_bool(0.03) { 900 } else { 40 };
            let length = self.rng.random_range(0..longest);
            let object: Vec<u8> = (0..length).map(|_| self.rng.random()).collect();
            self.store.write(id, &object)?;
            next.objects.insert(id, object);
            match self.rng.random_range(0..60) {
                0 => self.store.compact()?,
                1 | 2 => {
                    self.store.delete(&[id])?;
                    self.session.reserved.retain(|&other| other != id);
                    next.objects.remove(&id);
                }
                _ => {}
            }
        }
        Ok(())
    }

    fn step(&mut self) -> Checked {
        let outcome = match self.rng.random_range(0..20) {
            0 => None,
            1 => self.under_fault(|run| match run.store.compact() {
                Err(Error::NoSpace) => Ok(()),
                result => result,
            })?,
            2..8 => self.under_fault(|run| {
                let held = std::mem::take(&mut run.session.held);
                run.store.delete(&Vec::from_iter(held.into_keys()))
            })?,
            _ => self.under_fault(Self::commit)?,
        };
        if outcome.is_none() {
            self.reopen()?;
        }
        self.injector.suspend(|| self.check())
    }

    fn check(&self) -> Checked {
        let mut objects = self.committed.objects.clone();
        objects.extend(self.session.held.clone());
        let counted = self.store.usage().map(|usage| usage.objects);
        if contents(&self.store).map_err(|error| error.to_string())? != objects
            || counted != Some(objects.len() as u64)
        {
            return Err("the open store has the wrong objects".to_owned());
        }
        let report = self.store_on(self.disk.fork()).verify();
        match report.map_err(|error| error.to_string())?.usage.objects {
            count if count == self.committed.objects.len() as u64 => Ok(()),
            count => Err(format!("the file has {count} objects")),
        }
    }

    /// Damages the file after a crash. It must then give the exact answer, a corruption error, or
    /// the commit before along with a report of that.
    fn check_damage(&mut self) -> Checked {
        self.crash();
        for _ in 0..20 {
            let disk = self.disk.fork();
            if self.rng.random() {
                (0..self.rng.random_range(1..3)).for_each(|_| disk.rot(self.rng.random()));
            } else {
                let mut bytes = disk.read("store").unwrap();
                let start = (8192..bytes.len()).choose(&mut self.rng).unwrap_or(0);
                let zeros: bool = self.rng.random();
                for byte in bytes[start..]
                    .iter_mut()
                    .take(self.rng.random_range(1..2000))
                {
                    *byte = if zeros { 0 } else { self.rng.random() };
                }
                disk.write("store", bytes).unwrap();
            }
            let store = self.store_on(disk);
            let opened = store.open().and_then(|recovery| {
                let expected = match recovery.record {
                    record if record == self.committed.record => &self.committed,
                    record if record == self.previous.record && recovery.discarded_commit => {
                        &self.previous
                    }
                    _ => return Ok(false),
                };
                Ok(contents(&store)? == expected.objects)
            });
            match opened {
                Ok(true) => {}
                Ok(false) => return Err("damage gave a wrong answer".to_owned()),
                Err(Error::Corrupt(_) | Error::Foreign) => {}
                Err(error) => return Err(format!("damage gave {error}")),
            }
        }
        Ok(())
    }

    fn play(&mut self) -> Checked {
        self.reopen()?;
        (0..60).try_for_each(|_| self.step())?;
        self.disk.set_capacity(Some(self.disk.used_bytes()));
        (0..30).try_for_each(|_| self.step())?;
        self.disk.set_capacity(None);
        self.check_damage()
    }
}

fn contents(store: &FileStore) -> Result<BTreeMap<ObjectId, Vec<u8>>> {
    let read = |id| Ok((id, read(store, id)?));
    store.list()?.into_iter().map(read).collect()
}

#[test]
fn the_file_store_keeps_its_contract_under_every_fault() {
    let hooks = Hooks::new(None);
    let mut disk_probes = BTreeSet::new();
    for seed in 0..600 {
        let mut run = Run::new(seed, hooks.clone());
        assert_eq!(run.play(), Ok(()), "seed {seed}");
        (run.injector).with_record(|record| disk_probes.append(&mut record.probes));
    }
    // That one takes a larger store than these. The campaign of `treap-file` must reach it.
    let mut expected = BTreeSet::from_iter(FILE_STORE_PROBES.iter().copied());
    expected.retain(|probe| probe.name != "manifest-in-pieces");
    assert_eq!(BTreeSet::from_iter(hooks.reached()), expected);
    assert_eq!(
        disk_probes,
        probes_under(&[FaultKind::SyncError])
            .into_iter()
            .map(Into::into)
            .collect()
    );
}

#[test]
fn both_planted_bugs_break_the_contract() {
    for bug in [Bug::MoveBeforeSync, Bug::SkipDirectorySync] {
        let fails = |seed| Run::new(seed, Hooks::new(Some(bug))).play().is_err();
        assert!((0..400).any(fails), "{bug:?} went unnoticed");
    }
}

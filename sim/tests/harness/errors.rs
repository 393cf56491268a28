//! The ways in which a correct engine may take an error, and one in which it may not.

use std::collections::BTreeMap;
use std::io;

use treefall::disk::{File, SimDisk};
use treefall::{
    Atomicity, Campaign, Engine, EngineError, Entries, Failure, Plan, Promises, Subject,
};

use crate::foreign::{child, failure_of};
use crate::support::{Place, assert_has};

/// It fails every call until it is reopened.
const REFUSES: u8 = 0;
/// It drops its uncommitted writes, as SQLite does.
const ROLLS_BACK: u8 = 1;
/// It keeps them, and the next commit writes them again.
const CARRIES_ON: u8 = 2;
/// It rolls back, unless all but the last sync was done. So it promises no retries.
const COUNTS_IT_AS_DONE: u8 = 3;
/// It is wrong, though it promises no retries: the next commit only syncs again.
const TRUSTS_A_SECOND_SYNC: u8 = 4;

pub type Map = BTreeMap<Vec<u8>, Vec<u8>>;

pub fn encode(map: &Map) -> Vec<u8> {
    serde_json::to_vec(&Vec::from_iter(map)).unwrap()
}

pub fn load(disk: &SimDisk) -> Result<Map, EngineError> {
    Ok(match disk.exists("data")? {
        true => Map::from_iter(serde_json::from_slice::<Entries>(&disk.read("data")?)?),
        false => Map::new(),
    })
}

pub fn within(map: &Map, from: &[u8], to: Option<&[u8]>) -> Entries {
    let mut entries = Entries::from_iter(map.clone());
    entries.retain(|(key, _)| &key[..] >= from && to.is_none_or(|to| &key[..] < to));
    entries
}

/// It replaces one file at each commit that has something to write.
struct Tolerant<const WAY: u8> {
    disk: SimDisk,
    live: Map,
    committed: Map,
    /// The next file, while its sync has failed and no write has come since.
    unsynced: Option<File>,
    has_failed: bool,
}

impl<const WAY: u8> Tolerant<WAY> {
    fn io(&mut self, io: impl FnOnce(&mut Self) -> io::Result<()>) -> Result<(), EngineError> {
        if WAY == REFUSES && self.has_failed {
            return Err("an earlier call failed".into());
        }
        Ok(io(self).inspect_err(|_| {
            self.has_failed = true;
            if matches!(WAY, ROLLS_BACK | COUNTS_IT_AS_DONE) {
                self.live = self.committed.clone();
            }
        })?)
    }
}

impl<const WAY: u8> Engine for Tolerant<WAY> {
    const NAME: &'static str = "tolerant";

    fn promises() -> Promises {
        Promises::new(Atomicity::Batches)
            .key_lengths(0..=8)
            .value_lengths(0..=8)
            .commit_retries(!matches!(WAY, COUNTS_IT_AS_DONE | TRUSTS_A_SECOND_SYNC))
    }

    fn open(disk: &SimDisk) -> Result<Self, EngineError> {
        let live = load(disk)?;
        Ok(Self {
            disk: disk.clone(),
            committed: live.clone(),
            live,
            unsynced: None,
            has_failed: false,
        })
    }

    fn put(&mut self, key: &[u8], value: &[u8]) -> Result<(), EngineError> {
        self.unsynced = None;
        self.io(|it| Ok(_ = it.live.insert(key.to_vec(), value.to_vec())))
    }

    fn delete(&mut self, key: &[u8]) -> Result<(), EngineError> {
        self.unsynced = None;
        self.io(|it| Ok(_ = it.live.remove(key)))
    }

    fn get(&mut self, key: &[u8]) -> Result<Option<Vec<u8>>, EngineError> {
        self.io(|_| Ok(())).map(|()| self.live.get(key).cloned())
    }

    /// Like a small cache, it makes room for reading by writing what is uncommitted.
    fn range(&mut self, from: &[u8], to: Option<&[u8]>) -> Result<Entries, EngineError> {
        self.io(|it| match it.live == it.committed {
            true => Ok(()),
            false => it.disk.write("spilled", "pages"),
        })?;
        Ok(within(&self.live, from, to))
    }

    fn commit(&mut self) -> Result<(), EngineError> {
        self.io(|it| {
            if it.live == it.committed && !(WAY == CARRIES_ON && it.has_failed) {
                return Ok(());
            }
            if WAY != TRUSTS_A_SECOND_SYNC || it.unsynced.is_none() {
                let file = it.disk.create("next")?;
                file.write_all_at(&encode(&it.live), 0)?;
                it.unsynced = Some(file);
            }
            it.unsynced.iter().try_for_each(File::sync_all)?;
            it.unsynced = None;
            it.disk.rename("next", "data")?;
            if WAY == COUNTS_IT_AS_DONE {
                it.committed = it.live.clone();
            }
            it.disk.sync_dir(".")?;
            it.committed = it.live.clone();
            Ok(())
        })
    }
}

fn run<const WAY: u8>(steps: &str) -> Result<(), Failure> {
    let text = format!("version = 1\nsubject = \"tolerant\"\nsteps = [{steps}]");
    Plan::parse(&text, &[Subject::of::<Tolerant<WAY>>()])
        .unwrap()
        .run()
}

fn campaign<const WAY: u8>(place: &Place) -> Campaign {
    Campaign::new(Subject::of::<Tolerant<WAY>>()).regressions(place.path("saved"))
}

const COMMITTED: &str = r#"{ op = "put", key = "b", value = "1" }, { op = "commit" }, { op = "put", key = "a", value = "1" }"#;

#[test]
fn each_correct_way_passes() {
    let place = Place::new();
    campaign::<REFUSES>(&place).test();
    campaign::<ROLLS_BACK>(&place).test();
    campaign::<CARRIES_ON>(&place).test();
    campaign::<COUNTS_IT_AS_DONE>(&place).test();
}

#[test]
fn a_check_does_not_meet_the_rest_of_a_lasting_fault() {
    let steps = r#"{ op = "commit", faults = [{ kind = "no-space", repeat = 1 }] },
        { op = "put", key = "c", value = "1" }, { op = "put", key = "d", value = "1" },
        { op = "commit" }, { op = "get", key = "c", absent = true }"#;
    // The fault is left for the second commit, which rolls back.
    assert_eq!(run::<ROLLS_BACK>(&format!("{COMMITTED}, {steps}")), Ok(()));
}

#[test]
fn a_failed_commit_stays_in_doubt_until_one_that_changes_something_succeeds() {
    let steps = |keep| {
        format!(
            r#"{COMMITTED}, {{ op = "commit", faults = [{{ kind = "sync-error", at = 2, keep = "{keep}" }}] }},
        {{ op = "commit" }}, {{ op = "crash" }}"#
        )
    };
    assert_eq!(run::<ROLLS_BACK>(&steps("all")), Ok(()));
    assert_eq!(run::<COUNTS_IT_AS_DONE>(&steps("none")), Ok(()));
}

#[test]
fn a_retry_that_does_io_is_held_to_its_word() {
    let steps = format!(
        r#"{COMMITTED}, {{ op = "commit", faults = [{{ kind = "sync-error" }}] }}, {{ op = "commit" }}, {{ op = "crash" }}"#
    );
    assert_eq!(run::<CARRIES_ON>(&steps), Ok(()));
    assert_eq!(
        run::<TRUSTS_A_SECOND_SYNC>(&steps).unwrap_err().check(),
        "durability"
    );
    let found = failure_of(campaign::<TRUSTS_A_SECOND_SYNC>(&Place::new()).seeds(0..2000));
    assert_has(&found, "sync-error");
}

/// After an error it fails every second read of everything, and rolls back as it does.
struct Shaky(Tolerant<ROLLS_BACK>, u32);

impl Engine for Shaky {
    const NAME: &'static str = "shaky";

    fn promises() -> Promises {
        Tolerant::<ROLLS_BACK>::promises()
    }
    fn open(disk: &SimDisk) -> Result<Self, EngineError> {
        Ok(Self(Tolerant::open(disk)?, 0))
    }
    fn put(&mut self, key: &[u8], value: &[u8]) -> Result<(), EngineError> {
        self.0.put(key, value)
    }
    fn delete(&mut self, key: &[u8]) -> Result<(), EngineError> {
        self.0.delete(key)
    }
    fn get(&mut self, key: &[u8]) -> Result<Option<Vec<u8>>, EngineError> {
        self.0.get(key)
    }
    fn range(&mut self, from: &[u8], to: Option<&[u8]>) -> Result<Entries, EngineError> {
        self.1 += u32::from(self.0.has_failed);
        if self.0.has_failed && self.1.is_multiple_of(2) {
            self.0.io(|_| Err(io::Error::other("still shaken")))?;
        }
        self.0.range(from, to)
    }
    fn commit(&mut self) -> Result<(), EngineError> {
        self.0.commit()
    }
}

#[test]
#[ignore = "another test runs it, since it prints"]
fn child_traces_a_shaky_engine() {
    let steps = r#"{ op = "commit", faults = [{ kind = "write-error" }] },
        { op = "put", key = "c", value = "1" }, { op = "get", key = "c", absent = true }"#;
    let text = format!("version = 1\nsubject = \"shaky\"\nsteps = [{COMMITTED}, {steps}]");
    std::fs::write("p.toml", text).unwrap();
    let code = treefall::main_from(
        ["shaky", "replay", "p.toml", "--trace"],
        [Subject::of::<Shaky>()],
    );
    assert_eq!(code, std::process::ExitCode::SUCCESS);
}

#[test]
fn an_error_that_a_check_gets_counts_as_a_steps_and_shows_in_the_trace() {
    let ran = child("errors::child_traces_a_shaky_engine", &[]);
    assert_eq!(ran.code, Some(0), "{ran:?}");
    assert_has(
        &ran.stdout,
        "=> ok; then a check called the engine, and got an error: still shaken",
    );
}

//! Several clients of a log that share syncs, in Rust and behind a driver.

use std::collections::BTreeMap;
use std::fs::File;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::{Arc, Mutex};

use treefall::{
    Atomicity, Campaign, Client, Engine, EngineError, Entries, Plan, Promises, Subject,
};

use crate::foreign::failure_of;
use crate::support::{Place, assert_has, repository};

const SOUND: u8 = 0;
/// It takes a sync to cover what has been written by its end.
const TRUSTS_LATE_SYNC: u8 = 1;
/// It changes its map after the sync, and so not always in the order of the log.
const APPLIES_OUT_OF_ORDER: u8 = 2;
/// A client keeps the first value that it has read of a key.
const CACHES_READS: u8 = 3;
/// It is sound, and lets a Plan fail its writes.
const TAKES_ERRORS: u8 = 4;

type Batch = Vec<(Vec<u8>, Option<Vec<u8>>)>;
type Map = BTreeMap<Vec<u8>, Option<Vec<u8>>>;

struct Shared {
    file: File,
    /// The length of the log, and a checksum of all of it.
    end: Mutex<(u64, u64)>,
    synced: Mutex<u64>,
    map: Mutex<Map>,
}

/// The engine, and each of its clients.
struct Log<const FLAW: u8> {
    shared: Arc<Shared>,
    /// The engine's uncommitted writes, or what a client has cached.
    own: Map,
}

fn checksum(earlier: u64, line: &[u8]) -> u64 {
    let mut hash = DefaultHasher::new();
    (earlier, line).hash(&mut hash);
    hash.finish()
}

impl<const FLAW: u8> Log<FLAW> {
    fn append(&self, batch: Batch) -> Result<(), EngineError> {
        let (
            Shared {
                file,
                end,
                synced,
                map,
            },
            line,
        ) = (&*self.shared, serde_json::to_string(&batch)?);
        let own_end = {
            let mut end = end.lock().unwrap();
            let sum = checksum(end.1, line.as_bytes());
            let record = format!("{sum:016x}{line}\n");
            file.write_all_at(record.as_bytes(), end.0)?;
            *end = (end.0 + record.len() as u64, sum);
            if FLAW != APPLIES_OUT_OF_ORDER {
                map.lock().unwrap().extend(batch.clone());
            }
            end.0
        };
        if FLAW == APPLIES_OUT_OF_ORDER {
            file.sync_data()?;
            map.lock().unwrap().extend(batch);
            return Ok(());
        }
        let mut synced = synced.lock().unwrap();
        if *synced < own_end {
            let covered = end.lock().unwrap().0;
            file.sync_data()?;
            *synced = if FLAW == TRUSTS_LATE_SYNC {
                end.lock().unwrap().0
            } else {
                covered
            };
        }
        Ok(())
    }

    fn value(&self, key: &[u8]) -> Option<Vec<u8>> {
        (self.own.get(key).cloned())
            .unwrap_or_else(|| self.shared.map.lock().unwrap().get(key).cloned().flatten())
    }
}

impl<const FLAW: u8> Client for Log<FLAW> {
    fn write(&mut self, entries: &[(&[u8], Option<&[u8]>)]) -> Result<(), EngineError> {
        self.append(
            entries
                .iter()
                .map(|(key, value)| (key.to_vec(), value.map(<[u8]>::to_vec)))
                .collect(),
        )
    }

    fn get(&mut self, key: &[u8]) -> Result<Option<Vec<u8>>, EngineError> {
        let value = self.value(key);
        self.own
            .extend((FLAW == CACHES_READS).then(|| (key.to_vec(), value.clone())));
        Ok(value)
    }
}

impl<const FLAW: u8> Engine<Path> for Log<FLAW> {
    const NAME: &'static str = "group-commit";

    fn promises() -> Promises {
        Promises::new(Atomicity::Batches)
            .clients(4)
            .io_errors(FLAW == TAKES_ERRORS)
            .value_lengths(0..=40)
    }

    fn open(folder: &Path) -> Result<Self, EngineError> {
        let path = folder.join("log");
        let file = File::options()
            .create(true)
            .truncate(false)
            .write(true)
            .open(&path)?;
        let (mut end, mut map) = ((0, 0), Map::new());
        for record in std::fs::read(path)?.split_inclusive(|&it| it == b'\n') {
            let Some((sum, [line @ .., b'\n'])) = record.split_at_checked(16) else {
                break;
            };
            if sum != format!("{:016x}", checksum(end.1, line)).as_bytes() {
                break;
            }
            map.extend(serde_json::from_slice::<Batch>(line)?);
            end = (end.0 + record.len() as u64, checksum(end.1, line));
        }
        file.set_len(end.0)?;
        file.sync_all()?;
        let shared = Shared {
            file,
            end: end.into(),
            synced: end.0.into(),
            map: map.into(),
        };
        Ok(Self {
            shared: shared.into(),
            own: Map::new(),
        })
    }

    fn put(&mut self, key: &[u8], value: &[u8]) -> Result<(), EngineError> {
        Ok(_ = self.own.insert(key.to_vec(), Some(value.to_vec())))
    }

    fn delete(&mut self, key: &[u8]) -> Result<(), EngineError> {
        Ok(_ = self.own.insert(key.to_vec(), None))
    }

    fn get(&mut self, key: &[u8]) -> Result<Option<Vec<u8>>, EngineError> {
        Ok(self.value(key))
    }

    fn range(&mut self, from: &[u8], to: Option<&[u8]>) -> Result<Entries, EngineError> {
        let mut map = self.shared.map.lock().unwrap().clone();
        map.extend(self.own.clone());
        map.retain(|key, _| from <= &key[..] && to.is_none_or(|to| &key[..] < to));
        Ok(map
            .into_iter()
            .filter_map(|(key, value)| Some((key, value?)))
            .collect())
    }

    fn commit(&mut self) -> Result<(), EngineError> {
        let batch = Batch::from_iter(std::mem::take(&mut self.own));
        self.append(batch)
    }

    fn client(&mut self) -> Result<Box<dyn Client>, EngineError> {
        Ok(Box::new(Self {
            shared: Arc::clone(&self.shared),
            own: Map::new(),
        }))
    }
}

fn campaign<const FLAW: u8>(place: &Place) -> Campaign {
    Campaign::new(Subject::on_files::<Log<FLAW>>())
        .regressions(place.path("saved"))
        .steps(40)
}

#[test]
fn a_sound_group_commit_passes() {
    campaign::<SOUND>(&Place::new()).seeds(0..40).test();
}

#[test]
#[ignore = "slow, so `.ci/run` runs it"]
fn a_write_that_a_sync_has_only_overlapped_is_found_lost_and_shrunk_to_a_few_calls() {
    let message = failure_of(campaign::<TRUSTS_LATE_SYNC>(&Place::new()).seeds(0..400));
    assert_has(&message, "check `durability` failed");
    assert!(
        (2..=6).contains(&message.matches(r#"op = "write""#).count()),
        "{message}"
    );
}

#[test]
#[ignore = "slow, so `.ci/run` runs it"]
fn an_order_in_memory_that_differs_from_the_logs_is_found() {
    let message = failure_of(campaign::<APPLIES_OUT_OF_ORDER>(&Place::new()).seeds(0..400));
    assert_has(&message, "check `durability` failed");
}

#[test]
fn a_stale_read_is_not_linearizable() {
    let (get, write) = (
        r#"{ op = "get", key = "a" }"#,
        r#"{ op = "write", entries = [{ key = "a", value = "1" }] }"#,
    );
    let text = |clients: &str| {
        format!(
            "version = 1\nsubject = 'group-commit'\nsteps = [{{ op = 'race', clients = [{clients}] }}]"
        )
    };
    let plan = |subject, clients: &str| Plan::parse(&text(clients), &[subject]);
    let (sound, calls) = (
        Subject::on_files::<Log<SOUND>>,
        format!("[{get}, {write}, {get}], [{get}]"),
    );
    plan(sound(), &calls).unwrap().run().unwrap();
    let failure = plan(Subject::on_files::<Log<CACHES_READS>>(), &calls)
        .unwrap()
        .run()
        .unwrap_err();
    assert_eq!(failure.check(), "linearizability");
    for (clients, why) in [
        ("[], [], [], [], []", "so many `clients`"),
        ("[{ op = 'commit' }]", "is a `get`, or a `write`"),
    ] {
        assert_has(&plan(sound(), clients).err().unwrap().to_string(), why);
    }
}

#[test]
#[ignore = "needs Python"]
fn the_same_race_is_found_behind_a_driver_and_its_page_has_the_calls() {
    let place = Place::new();
    let run = |mode: &str, seeds: &str| {
        let driver = format!(
            "exec python3 {} {mode}",
            repository("sim/tests/harness/files/group_commit.py")
        );
        place
            .command(&format!("run --seeds {seeds} --steps 40 --out {mode}"))
            .args(["--driver", &driver])
            .output()
            .unwrap()
    };
    assert_eq!(run("good", "12").status.code(), Some(0));
    let text = String::from_utf8(run("bad", "400").stdout).unwrap();
    assert_has(&text, "check `durability` failed");
    assert_has(
        &place.read("bad/report.html"),
        r#""race":[{"client":1,"began":1,"#,
    );
}

#[test]
fn a_race_can_follow_a_commit_that_failed_with_nothing_to_write() {
    let steps = "{ op = 'commit', faults = [{ kind = 'write-error' }] }, { op = 'race', clients = [[], []] }, { op = 'commit' }";
    let text = format!("version = 1\nsubject = 'group-commit'\nsteps = [{steps}]");
    let plan = Plan::parse(&text, &[Subject::on_files::<Log<TAKES_ERRORS>>()]);
    assert_eq!(plan.unwrap().run(), Ok(()));
}

//! What a diagnosis runs, and what it says of its limits.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use serde_json::{Value, json};
use treefall::disk::SimDisk;
use treefall::{Atomicity, Engine, EngineError, Entries, Plan, Promises, Subject};

use crate::support::{Place, assert_has};

/// The puts and the openings of `Unsynced<0>`.
static CALLS: [AtomicU64; 2] = [const { AtomicU64::new(0) }; 2];

/// Renames a new file over the old one without syncing it, or else syncs it and never its name, which
/// real file systems forgive. Each commit also writes `JUNK` files that do not matter.
struct Unsynced<const JUNK: usize, const RENAMES: bool = true>(SimDisk, BTreeMap<Vec<u8>, Vec<u8>>);

impl<const JUNK: usize, const RENAMES: bool> Engine for Unsynced<JUNK, RENAMES> {
    const NAME: &'static str = "unsynced";

    fn promises() -> Promises {
        Promises::new(Atomicity::Batches)
    }

    fn open(disk: &SimDisk) -> Result<Self, EngineError> {
        CALLS[1].fetch_add(u64::from(JUNK == 0), Relaxed);
        if !disk.exists("data")? {
            disk.write("data", [0])?;
        }
        Ok(Self(
            disk.clone(),
            postcard::from_bytes(&disk.read("data")?)?,
        ))
    }

    fn put(&mut self, key: &[u8], value: &[u8]) -> Result<(), EngineError> {
        CALLS[0].fetch_add(u64::from(JUNK == 0), Relaxed);
        self.1.insert(key.into(), value.into());
        Ok(())
    }

    fn delete(&mut self, key: &[u8]) -> Result<(), EngineError> {
        self.1.remove(key);
        Ok(())
    }

    fn get(&mut self, key: &[u8]) -> Result<Option<Vec<u8>>, EngineError> {
        Ok(self.1.get(key).cloned())
    }

    fn range(&mut self, from: &[u8], to: Option<&[u8]>) -> Result<Entries, EngineError> {
        let within = |(key, _): &(Vec<u8>, _)| **key >= *from && to.is_none_or(|to| **key < *to);
        Ok(self.1.clone().into_iter().filter(within).collect())
    }

    fn commit(&mut self) -> Result<(), EngineError> {
        (0..JUNK).try_for_each(|number| self.0.write(format!("junk{number}"), "junk junk"))?;
        if !RENAMES {
            self.0.remove_file("data")?;
            self.0.write("data", postcard::to_allocvec(&self.1)?)?;
            return Ok(self.0.open("data")?.sync_all()?);
        }
        self.0.write("next", postcard::to_allocvec(&self.1)?)?;
        self.0.rename("next", "data")?;
        Ok(self.0.sync_dir(".")?)
    }
}

fn text(crash: &str) -> String {
    let steps = r#"{ op = "put", key = "a", value = "1" }, { op = "commit" }"#;
    format!("version = 1\nsubject = \"unsynced\"\nsteps = [{steps}, {{ op = \"crash\"{crash} }}]")
}

/// The failure of a replay, and the text that tells of it.
fn replayed<const JUNK: usize, const RENAMES: bool>(effort: &str) -> (Value, String) {
    let place = Place::new();
    place.write("p.toml", text(""));
    let [file, out, junit] =
        ["p.toml", "out", "junit"].map(|it| place.path(it).display().to_string());
    let flags = [
        "--in-process",
        "--effort",
        effort,
        "--out",
        &out,
        "--junit",
        &junit,
    ];
    let words = ["treefall", "replay", &file].into_iter().chain(flags);
    treefall::main_from(words, [Subject::of::<Unsynced<JUNK, RENAMES>>()]);
    let page = place.read("out/replay.html");
    let mut data = serde_json::Deserializer::from_str(&page[page.find(r#"{"verdict""#).unwrap()..])
        .into_iter::<Value>();
    (
        data.next().unwrap().unwrap()["summary"]["failures"][0].take(),
        place.read("junit"),
    )
}

#[test]
fn a_diagnosis_opens_states_and_does_not_repeat_the_steps_before_the_crash() {
    let (failure, _) = replayed::<0, true>("1");
    assert_eq!(
        failure["fix"], "sync next before renaming it to data",
        "{failure}"
    );
    // One run is the replay, and the other is the one that is diagnosed. Each opens three times.
    let [puts, openings] = CALLS.each_ref().map(|it| it.load(Relaxed));
    assert!(
        puts == 2 && openings > 8,
        "{puts} puts, {openings} openings"
    );
}

#[test]
#[ignore = "slow, so `.ci/run` runs it"]
fn a_disk_that_was_not_tried_in_full_is_not_called_safe() {
    let (failure, said) = replayed::<300, false>("1");
    assert_eq!(
        (&failure["disk"], &failure["untried"]),
        (&json!("posix"), &json!(["milder-disks"]))
    );
    assert_has(&said, "not tried in full on ext4, xfs, btrfs");

    let (failure, said) = replayed::<300, false>("8");
    assert_eq!(
        (&failure["disk"], &failure["untried"]),
        (&json!("posix"), &Value::Null)
    );
    assert_has(&said, "not seen on ext4, xfs, btrfs");
}

#[test]
fn a_plan_can_name_the_very_bytes_that_survive() {
    // The write has five bytes, of which the last is the value.
    let outcome = |pieces: &str| {
        let text = text(&format!(
            r#", keep = ["lost", {{ pieces = [{pieces}], length = 5 }}]"#
        ));
        let subjects = [Subject::of::<Unsynced<1>>()];
        let printed = Plan::parse(&text, &subjects).unwrap().to_string();
        Plan::parse(&printed, &subjects)
            .unwrap()
            .run()
            .map_err(|it| it.to_string())
    };
    assert_has(
        &outcome("{ start = 0, end = 4 }").unwrap_err(),
        "found 0x00",
    );
    // This crash keeps it all, so the engine fails only in the one that closes the run.
    let whole = outcome("{ start = 3, end = 99 }, { start = 0, end = 4 }");
    assert_has(&whole.unwrap_err(), "one of those that close every run");
}

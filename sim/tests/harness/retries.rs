//! A commit that succeeds after one that failed, and what it vouches for.

use treefall::disk::SimDisk;
use treefall::{Atomicity, Campaign, Engine, EngineError, Entries, Plan, Promises, Subject};

use crate::errors::{Map, encode, load, within};
use crate::foreign::failure_of;
use crate::support::{Place, assert_has};

/// It keeps the writes of a failed commit, and the next commit saves them.
const RETRIES: u8 = 0;
/// It is wrong: it clears its dirty flag before it saves.
const CLEARS_FIRST: u8 = 1;
/// It is wrong: it saves nothing if it shows what it last saved, though a failed commit came since.
const COMPARES: u8 = 2;
/// A failed commit takes it back to the last commit of either kind.
const ROLLS_BACK: u8 = 3;
/// It is wrong: as it rolls back, it forgets that a lazy commit has yet to be saved.
const FORGETS_LAZY_COMMIT: u8 = 4;

/// It replaces one file at each commit that finds it dirty.
struct Flagged<const WAY: u8> {
    disk: SimDisk,
    live: Map,
    committed: Map,
    saved: Map,
    is_dirty: bool,
}

impl<const WAY: u8> Flagged<WAY> {
    fn save(&self) -> std::io::Result<()> {
        let file = self.disk.create("next")?;
        file.write_all_at(&encode(&self.live), 0)?;
        file.sync_all()?;
        self.disk.rename("next", "data")?;
        self.disk.sync_dir(".")
    }
}

impl<const WAY: u8> Engine for Flagged<WAY> {
    const NAME: &'static str = "flagged";

    fn promises() -> Promises {
        let promises = Promises::new(Atomicity::Batches).lazy_commits(true);
        promises.key_lengths(0..=8).value_lengths(0..=8)
    }

    fn open(disk: &SimDisk) -> Result<Self, EngineError> {
        let live = load(disk)?;
        Ok(Self {
            disk: disk.clone(),
            committed: live.clone(),
            saved: live.clone(),
            live,
            is_dirty: false,
        })
    }

    fn put(&mut self, key: &[u8], value: &[u8]) -> Result<(), EngineError> {
        self.is_dirty = true;
        Ok(_ = self.live.insert(key.to_vec(), value.to_vec()))
    }

    fn delete(&mut self, key: &[u8]) -> Result<(), EngineError> {
        self.is_dirty = true;
        Ok(_ = self.live.remove(key))
    }

    fn get(&mut self, key: &[u8]) -> Result<Option<Vec<u8>>, EngineError> {
        Ok(self.live.get(key).cloned())
    }

    fn range(&mut self, from: &[u8], to: Option<&[u8]>) -> Result<Entries, EngineError> {
        Ok(within(&self.live, from, to))
    }

    fn commit_lazily(&mut self) -> Result<(), EngineError> {
        self.committed = self.live.clone();
        Ok(())
    }

    fn commit(&mut self) -> Result<(), EngineError> {
        if !self.is_dirty || WAY == COMPARES && self.live == self.saved {
            return Ok(());
        }
        self.is_dirty = WAY != CLEARS_FIRST;
        self.save().inspect_err(|_| {
            if matches!(WAY, ROLLS_BACK | FORGETS_LAZY_COMMIT) {
                self.live = self.committed.clone();
                self.is_dirty = WAY == ROLLS_BACK && self.live != self.saved;
            }
        })?;
        (self.saved, self.is_dirty) = (self.live.clone(), false);
        self.commit_lazily()
    }
}

/// The check that `subject` fails, or "none". A bare word in `steps` is an op that has no fields.
fn verdict_on(subject: Subject, steps: &[&str]) -> String {
    let step = |step: &&str| match step.contains('=') {
        true => format!("{{ {step} }}"),
        false => format!("{{ op = '{step}' }}"),
    };
    let steps = Vec::from_iter(steps.iter().map(step)).join(",");
    let text = format!("version = 1\nsubject = 'flagged'\nsteps = [{steps}]");
    let failure = Plan::parse(&text, &[subject]).unwrap().run().err();
    failure.map_or("none".to_owned(), |it| it.check().to_owned())
}

fn verdict<const WAY: u8>(steps: &[&str]) -> String {
    verdict_on(Subject::of::<Flagged<WAY>>(), steps)
}

fn campaign<const WAY: u8>(place: &Place) -> Campaign {
    // With lazy commits, `CLEARS_FIRST` would also be caught for losing one of those.
    let lazily = |promises: Promises| promises.lazy_commits(WAY != CLEARS_FIRST);
    let subject = Subject::of::<Flagged<WAY>>().variant("flagged", lazily);
    Campaign::new(subject.unwrap()).regressions(place.path("saved"))
}

const PUT_A: &str = "op = 'put', key = 'a', value = '1'";
const PUT_B: &str = "op = 'put', key = 'b', value = '1'";
const DELETE_A: &str = "op = 'delete', key = 'a'";
const NO_SPACE: &str = "op = 'commit', faults = [{ kind = 'no-space' }]";
/// The commit fails, and is on the disk all the same.
const FAILS_LATE: &str = "op = 'commit', faults = [{ kind = 'sync-error', at = 2, keep = 'all' }]";
const CRASH_KEEPING_ALL: &str = "op = 'crash', keep = 'all'";

#[test]
fn a_commit_that_succeeds_vouches_for_all_that_the_engine_shows() {
    for steps in [
        &[PUT_A, NO_SPACE, "commit", "crash"][..],
        &[PUT_A, NO_SPACE, "commit", "kill"],
        &[PUT_A, NO_SPACE, "commit", "reopen"],
        &[PUT_A, NO_SPACE, "commit-lazily", "commit", "crash"],
        &[PUT_A, "commit", DELETE_A, NO_SPACE, "commit", "crash"],
        &[PUT_A, NO_SPACE, PUT_B, NO_SPACE, "commit", "crash"],
        &[PUT_A, FAILS_LATE, DELETE_A, NO_SPACE, "commit", "kill"],
    ] {
        assert_eq!(verdict::<CLEARS_FIRST>(steps), "durability", "{steps:?}");
        assert_eq!(verdict::<RETRIES>(steps), "none", "{steps:?}");
    }
}

#[test]
fn a_failed_commit_that_later_writes_have_undone_may_not_come_back() {
    let steps = [PUT_A, FAILS_LATE, DELETE_A, "commit", CRASH_KEEPING_ALL];
    assert_eq!(verdict::<COMPARES>(&steps), "durability");
    assert_eq!(verdict::<RETRIES>(&steps), "none");
}

#[test]
fn a_commit_that_was_rolled_back_stays_in_doubt_and_the_lazy_one_before_it_does_not() {
    let steps = [PUT_A, FAILS_LATE, "commit", CRASH_KEEPING_ALL];
    assert_eq!(verdict::<ROLLS_BACK>(&steps), "none");
    let steps = [PUT_A, "commit-lazily", PUT_B, NO_SPACE, "commit", "crash"];
    assert_eq!(verdict::<FORGETS_LAZY_COMMIT>(&steps), "durability");
    assert_eq!(verdict::<ROLLS_BACK>(&steps), "none");
}

#[test]
fn an_engine_that_promises_no_retries_is_excused_only_for_an_empty_commit() {
    let subject = Subject::of::<Flagged<CLEARS_FIRST>>();
    let declared = subject.variant("flagged", |it| it.commit_retries(false));
    let steps = [PUT_A, NO_SPACE, "commit", "crash"];
    assert_eq!(verdict_on(declared.unwrap(), &steps), "none");

    let subject = Subject::of::<Flagged<COMPARES>>();
    let declared = subject.variant("flagged", |it| it.commit_retries(false));
    let steps = [PUT_A, FAILS_LATE, DELETE_A, "commit", CRASH_KEEPING_ALL];
    assert_eq!(verdict_on(declared.unwrap(), &steps), "durability");
}

#[test]
fn a_campaign_soon_retries_a_commit() {
    for start in (0..10).map(|millions| millions * 1_000_000) {
        let found = failure_of(campaign::<CLEARS_FIRST>(&Place::new()).seeds(start..start + 20));
        assert_has(&found, "check `durability` failed");
    }
    campaign::<RETRIES>(&Place::new()).test();
    campaign::<ROLLS_BACK>(&Place::new()).test();
}

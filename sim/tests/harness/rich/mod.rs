//! Tables, snapshots, iterators, savepoints, settings and large states: a sound engine passes with each,
//! and one that is wrong in it is caught.

mod log;
mod tables;

use log::Log;
use tables::{Flaw, Tables};
use treefall::{Atomicity, Campaign, Ends, Isolation, Plan, Promises, SavepointScope, Subject};

use crate::foreign::failure_of;
use crate::support::{Place, assert_has};

fn flawed(flaw: Flaw, change: impl FnOnce(Promises) -> Promises) -> Subject {
    let change = |promises: Promises| change(promises.setting("flaw", [flaw]));
    Subject::of::<Tables>().variant("tables", change).unwrap()
}

fn campaign(subject: Subject, seeds: u64, place: &Place) -> Campaign {
    (Campaign::new(subject).seeds(0..seeds)).regressions(place.path("saved"))
}

#[track_caller]
fn assert_passes(subject: Subject, seeds: u64) {
    campaign(subject, seeds, &Place::new()).test();
}

/// Returns the report.
#[track_caller]
fn assert_caught(subject: Subject, words: &str) -> String {
    let message = failure_of(campaign(subject, 2000, &Place::new()));
    assert_has(&message, words);
    assert!(message.matches("\n  { op").count() <= 10, "{message}");
    message
}

#[track_caller]
fn assert_each_caught(flaws: &[(Flaw, &str)]) {
    for &(flaw, words) in flaws {
        assert_caught(flawed(flaw, |promises| promises), words);
    }
}

fn live(promises: Promises) -> Promises {
    promises.iterators(Isolation::Live)
}

fn parse(subject: &Subject, body: &str) -> Result<Plan, String> {
    let text = format!("version = 1\nsubject = '{}'\n{body}", subject.name());
    Plan::parse(&text, std::slice::from_ref(subject)).map_err(|error| error.to_string())
}

#[test]
fn a_sound_engine_passes_with_every_promise() {
    assert_passes(Subject::of::<Tables>(), 200);
    assert_passes(flawed(Flaw::IteratorFollowsWrites, live), 200);
    let in_transaction = |it: Promises| it.savepoints(SavepointScope::Transaction);
    assert_passes(flawed(Flaw::None, in_transaction), 100);
    assert_passes(flawed(Flaw::None, |it| it.large_states(2000)), 100);
}

#[test]
fn each_mistake_with_tables_and_ranges_is_caught() {
    assert_each_caught(&[
        (Flaw::CommitsTablesApart, "check `durability` failed"),
        (Flaw::DropKeepsKeys, "is extra"),
        (Flaw::DropIsNotSaved, "drop-table"),
        (Flaw::ClearDoesNothing, "clear-table"),
        (Flaw::RangeDeleteTakesItsEnd, "delete-range"),
        (Flaw::InvertedRangeRunsOn, "in the range, key"),
    ]);
}

#[test]
fn each_mistake_with_earlier_states_is_caught() {
    assert_each_caught(&[
        (Flaw::SnapshotFollowsCommits, "the snapshot"),
        (Flaw::MaintenanceEmptiesSnapshots, "maintain"),
        (Flaw::RestoreTakesTheOldest, "restore-savepoint"),
        (Flaw::PanicKeepsWrites, r#"{ op = "abandon" }"#),
    ]);
}

#[test]
fn each_mistake_of_an_iterator_is_caught() {
    assert_each_caught(&[
        (Flaw::IteratorFollowsWrites, "the iterator"),
        (Flaw::IteratorIgnoresExclusion, "exclude-from = true"),
        (Flaw::IteratorEndsCross, "back = true"),
        (
            Flaw::IteratorSkipsAfterError,
            "after its error, to give key",
        ),
    ]);
    let ascends = |it| live(it).iterator_ends(Ends::Front);
    assert_caught(
        flawed(Flaw::IteratorCountsPositions, ascends),
        "the iterator",
    );
}

#[test]
fn what_is_not_promised_is_not_tried() {
    type Change = fn(Promises) -> Promises;
    let cases: [(Flaw, Change); 5] = [
        (Flaw::InvertedRangeRunsOn, |it| it.inverted_bounds(false)),
        (Flaw::IteratorEndsCross, |it| it.iterator_ends(Ends::Either)),
        (Flaw::IteratorSkipsAfterError, |it| {
            it.resumable_iterators(false)
        }),
        (Flaw::PanicKeepsWrites, |it| it.abandons(false)),
        (Flaw::LosesKeysWithSmallPages, |it| {
            it.setting("page", [1024])
        }),
    ];
    for (flaw, change) in cases {
        assert_passes(flawed(flaw, change), 60);
    }
}

#[test]
fn a_plan_records_the_setting_and_the_seed_that_its_failure_needs() {
    let small = assert_caught(flawed(Flaw::LosesKeysWithSmallPages, |it| it), "expected");
    assert_has(&small, " engine = { page = 512 } }\n");
    let salted = assert_caught(flawed(Flaw::SaltOfSevenLosesKeys, |it| it), "expected");
    let settings = salted
        .lines()
        .find(|it| it.starts_with("settings"))
        .unwrap();
    assert!(
        settings.contains("seed = ") && !settings.contains("page"),
        "{settings}"
    );
}

#[test]
#[ignore = "slow, so `.ci/run` runs it"]
fn a_bug_that_needs_many_keys_is_found_and_shrunk() {
    let subject = flawed(Flaw::LosesKeysBeyond20000, |it| it.large_states(24_000));
    assert_caught(subject, "put-many");
}

#[test]
fn a_crash_may_leave_any_prefix_of_a_bulk_step_and_nothing_else() {
    let log = |reorders| {
        let promises = Promises::new(Atomicity::Prefix).io_errors(false);
        let promises = promises.value_lengths(0..=9).large_states(600);
        let promises = promises.setting("cuts_tail", [true]).setting("spill", [7]);
        let promises = promises.setting("reorders", [reorders]);
        Subject::of::<Log>().variant("log", |_| promises).unwrap()
    };
    let steps = "steps = [{ op = 'put-many', keys = { count = 99, order = 'scattered' }, length = 4, \
                 faults = [{ kind = 'kill', at = 5 }] }]";
    assert_eq!(parse(&log(false), steps).unwrap().run(), Ok(()));
    let failure = parse(&log(true), steps).unwrap().run().unwrap_err();
    assert_eq!(failure.check(), "durability");
    assert_passes(log(false), 150);
}

/// The first crash leaves the end of a record, and its recovery leaves that in the file. The second
/// leaves the start of the next record, which is the same, and the first one comes back.
#[test]
fn two_tears_that_make_one_record_are_found() {
    assert_passes(Subject::of::<Log>(), 200);
    let keeps_tail = |it: Promises| it.setting("cuts_tail", [false]);
    let subject = Subject::of::<Log>().variant("log", keeps_tail).unwrap();
    let message = assert_caught(subject, "check `durability` failed");
    assert_eq!(message.matches("of log tore").count(), 2, "{message}");
}

#[test]
fn a_plan_that_asks_too_much_is_refused_with_the_cause() {
    let (tables, log) = (Subject::of::<Tables>(), Subject::of::<Log>());
    let step = |step| format!("steps = [{{ op = {step} }}]");
    let setting = |setting| format!("settings = {{ engine = {{ {setting} }} }}\nsteps = []");
    for (subject, body, cause) in [
        (&tables, setting("pages = 512"), "did you mean `page`?"),
        (
            &tables,
            setting("page = 9"),
            "may be 4096 or 1024 or 512, and not 9",
        ),
        (&tables, setting("page = 1.5"), "a whole number or text"),
        (
            &tables,
            step("'drop-table', table = 'bleu'"),
            "did you mean `blue`?",
        ),
        (
            &tables,
            step("'delete-many', keys = { count = 0 }"),
            "`count` may be from 1",
        ),
        (
            &tables,
            step("'delete-many', keys = { count = 1 }"),
            "promise `large_states`",
        ),
        (
            &log,
            step("'open-snapshot'"),
            "log does not promise `snapshots`",
        ),
        (&log, step("'next'"), "promise `iterators`"),
        (&log, step("'delete-range'"), "promise `range_deletes`"),
    ] {
        assert_has(&parse(subject, &body).unwrap_err(), cause);
    }
    let refusal = treefall::subjects()[0]
        .variant("other", |it| it)
        .unwrap_err();
    assert_has(&refusal.to_string(), "is built in");
}

#[test]
fn every_drawn_plan_reads_back_as_it_prints() {
    let subject = [flawed(Flaw::None, |it| it.large_states(100_000))];
    for seed in 0..60 {
        let text = subject[0].plan_from_seed(seed).to_string();
        assert_eq!(Plan::parse(&text, &subject).unwrap().to_string(), text);
    }
}

#[cfg(recorder)]
#[test]
#[ignore = "slow, so `.ci/run` runs it"]
fn the_same_holds_on_real_files() {
    let on_files = |flaw| {
        let flawed = |it: Promises| it.setting("flaw", [flaw]);
        Subject::on_files::<Tables>()
            .variant("tables", flawed)
            .unwrap()
    };
    assert_passes(on_files(Flaw::None), 12);
    assert_caught(on_files(Flaw::PanicKeepsWrites), "abandon");
}

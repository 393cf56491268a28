//! An engine that takes its process down, or never returns, fails like any other.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::process::ExitCode;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use serde_json::Value;
use treefall::{Campaign, Subject};

use crate::foreign::{child, child_in, failure_of};
use crate::support::{Place, Ran, assert_has};
use crate::toy::*;

/// Each way to die, with its check and what must be said of it.
fn deaths() -> [(&'static str, Subject, &'static str, &'static [&'static str]); 6] {
    [
        (
            "abort",
            Subject::of::<Toy<ABORTS_PROCESS>>(),
            "abort",
            &["SIGABRT", "its last words: three is too many"],
        ),
        (
            "overflow",
            Subject::of::<Toy<OVERFLOWS_STACK>>(),
            "abort",
            &["found a stack overflow"],
        ),
        (
            "segfault",
            Subject::of::<Toy<SEGFAULTS>>(),
            "abort",
            &["SIGSEGV"],
        ),
        (
            "twice",
            Subject::of::<Toy<PANICS_TWICE>>(),
            "abort",
            &[": three keys", ": and again"],
        ),
        (
            "hang",
            Subject::of::<Toy<HANGS>>(),
            "hang",
            &["still running"],
        ),
        (
            "exit",
            Subject::of::<Toy<EXITS>>(),
            "abort",
            &["an exit with status 0"],
        ),
    ]
}

fn subject() -> Subject {
    match &*std::env::var("TOY").unwrap() {
        "when shrunk" => Subject::of::<Toy<ABORTS_WHEN_SHRUNK>>(),
        "fail-stop" => Subject::of::<Toy<ABORTS_ON_ANY_ERROR>>(),
        name => deaths().into_iter().find(|it| it.0 == name).unwrap().1,
    }
}

#[test]
#[ignore = "another test runs it, since it prints"]
fn child_runs_the_command_line() {
    let arguments = std::env::var("TOY_ARGUMENTS").unwrap();
    let code = treefall::main_from(["toy"].into_iter().chain(arguments.split(' ')), [subject()]);
    std::process::exit(
        (0..3)
            .find(|&it| ExitCode::from(it) == code)
            .unwrap()
            .into(),
    );
}

#[test]
#[ignore = "another test runs it, since it leaves threads behind"]
fn child_runs_two_campaigns() {
    for _ in 0..2 {
        let place = Place::new();
        let campaign = Campaign::new(subject())
            .seeds(6..50)
            .regressions(place.path("saved"));
        let campaign = campaign.step_timeout(Duration::from_secs(2));
        println!("{}", failure_of(campaign.clone()));
        assert_has(&failure_of(campaign), "the saved Plan");
    }
}

fn command_line(place: &Place, toy: &str, arguments: &str) -> Ran {
    let variables = [("TOY", toy), ("TOY_ARGUMENTS", arguments)];
    child_in(place, "deaths::child_runs_the_command_line", &variables)
}

fn summary(place: &Place) -> Value {
    serde_json::from_str(&place.read("reports/latest/summary.json")).unwrap()
}

#[test]
#[ignore = "slow, so `.ci/run` runs it"]
fn the_command_line_shrinks_each_death_and_goes_on() {
    for (toy, _, check, words) in deaths() {
        let place = Place::new();
        let ran = command_line(
            &place,
            toy,
            "run --seeds 6..9 --keep-going --step-timeout 2s",
        );
        assert_eq!(ran.code, Some(1), "{ran:?}");
        let summary = summary(&place);
        let failure = &summary["failures"][0];
        assert_eq!(
            (&summary["seeds"], &failure["check"]),
            (&3.into(), &check.into())
        );
        assert_eq!(
            (&failure["seed"], &failure["steps"]),
            (&6.into(), &3.into()),
            "{failure}"
        );
        words
            .iter()
            .for_each(|words| assert_has(&ran.stdout, words));
        let replay = "replay reports/latest/toy/6.toml --step-timeout 1s";
        assert_eq!(command_line(&place, toy, replay).code, Some(1));
    }
}

#[test]
#[ignore = "slow, so `.ci/run` runs it"]
fn a_test_shrinks_each_death_and_its_process_lives() {
    for (toy, _, check, words) in deaths() {
        let isolate = if toy == "exit" { "1" } else { "" };
        let ran = child(
            "deaths::child_runs_two_campaigns",
            &[("TOY", toy), ("TREEFALL_ISOLATE", isolate)],
        );
        assert_eq!(ran.code, Some(0), "{ran:?}");
        assert_has(&ran.stdout, "toy failed with seed 6 ");
        assert_has(&ran.stdout, &format!("check `{check}` failed at step 3"));
        words
            .iter()
            .for_each(|words| assert_has(&ran.stdout, words));
    }
}

#[test]
fn a_death_while_shrinking_takes_no_finding_with_it() {
    let place = Place::new();
    let ran = command_line(&place, "when shrunk", "run --seed 6");
    assert_eq!(ran.code, Some(1), "{ran:?}");
    assert_eq!(summary(&place)["failures"][0]["check"], "panic");
    let ran = child(
        "deaths::child_runs_two_campaigns",
        &[("TOY", "when shrunk")],
    );
    assert_has(&ran.stdout, "check `panic` failed");
}

#[test]
fn a_failure_is_printed_and_saved_before_it_is_shrunk() {
    let place = Place::new();
    let ran = command_line(&place, "when shrunk", "run --seed 6 --in-process");
    assert_eq!(ran.code, None, "{ran:?}");
    assert_has(&ran.stdout, "toy, seed 6: panicked at ");
    assert_has(
        &place.read("reports/latest/toy/6.toml"),
        "check `panic` failed",
    );
}

#[test]
fn what_an_engine_does_after_a_crash_is_no_failure_and_the_summary_says_what_that_cost() {
    let place = Place::new();
    let ran = command_line(&place, "fail-stop", "run --seeds 0..20");
    assert_eq!(ran.code, Some(0), "{ran:?}");
    assert_has(&ran.stdout, "went no further than a simulated crash");
    assert!(summary(&place)["cut_short"].as_u64().unwrap() > 5);
}

#[test]
fn an_engine_that_lives_shares_the_tests_statics() {
    let (place, before) = (Place::new(), SAVES.load(Relaxed));
    let campaign = Campaign::new(Subject::of::<Toy<COUNTS_GLOBALLY>>()).seeds(0..3);
    let _ = catch_unwind(AssertUnwindSafe(|| {
        campaign.regressions(place.path("saved")).test()
    }));
    assert!(SAVES.load(Relaxed) > before);
}

#[test]
#[ignore = "another test runs it, since it raises a signal"]
#[expect(unsafe_code)]
fn child_has_a_handler_of_its_own() {
    extern "C" fn leave(_: libc::c_int) {
        // SAFETY: it may be called from a handler.
        unsafe { libc::_exit(42) }
    }
    // SAFETY: `leave` only exits.
    unsafe { libc::signal(libc::SIGINT, leave as *const () as _) };
    treefall::main_from(["toy", "run", "--seed", "0"], [Subject::of::<Toy<SOUND>>()]);
    // SAFETY: it takes no pointer.
    unsafe { libc::raise(libc::SIGINT) };
}

#[test]
fn a_program_that_handles_ctrl_c_keeps_its_handler() {
    assert_eq!(
        child("deaths::child_has_a_handler_of_its_own", &[]).code,
        Some(42)
    );
}

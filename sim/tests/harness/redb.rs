//! The saved failures of redb 4.1.0 still fail there, and pass on redb 5.

#[path = "../../examples/redb/releases.rs"]
mod releases;

use treefall::{Campaign, Plan, Subject};

use crate::support::{Place, assert_has, files_in};

fn subject(name: &str) -> Subject {
    let mut all = releases::subjects().into_iter();
    all.find(|it| it.name() == name).unwrap()
}

#[test]
fn each_regression_fails_on_4_1_as_it_says_and_passes_on_5() {
    let [old, new] = ["redb-4.1", "redb-5"].map(subject);
    for path in files_in("sim/examples/redb/regressions") {
        let failure = Plan::load_for(&path, &old).unwrap().run().unwrap_err();
        let saved = std::fs::read_to_string(&path).unwrap();
        assert_has(&saved, failure.to_string().lines().nth(1).unwrap());
        assert_eq!(
            Plan::load_for(&path, &new).unwrap().run(),
            Ok(()),
            "{}",
            path.display()
        );
    }
}

#[test]
#[ignore = "slow, so `.ci/run` runs it"]
fn redb_5_passes_its_first_seeds() {
    for name in ["redb-5", "redb-5-all"] {
        Campaign::new(subject(name))
            .seeds(0..30)
            .regressions(Place::new().path("saved"))
            .test();
    }
}

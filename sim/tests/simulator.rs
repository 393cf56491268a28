//! The simulator alone, as cargo-mutants runs it against the treap: no shrinking and no report.

#![cfg(feature = "engines")]

use treefall::Plan;

#[test]
fn the_treap_passes_its_scenarios_and_its_first_seeds() {
    let subjects = treefall::subjects();
    let folders = ["../scenarios", "../scenarios/treap"].into_iter();
    let scenarios = folders.flat_map(|folder| std::fs::read_dir(folder).unwrap());
    let scenarios = scenarios
        .map(|entry| entry.unwrap().path())
        .filter(|path| path.is_file());
    let scenarios = scenarios.map(|path| Plan::load(path, &subjects).unwrap());
    let treap = subjects.iter().find(|it| it.name() == "treap").unwrap();
    let seeds = std::env::var("TREEFALL_SEEDS").map_or(100, |count| count.parse().unwrap());
    for plan in scenarios.chain((0..seeds).map(|seed| treap.plan_from_seed(seed))) {
        assert_eq!(plan.run(), Ok(()));
    }
}

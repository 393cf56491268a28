//! Plans as a proptest strategy.

use proptest::prelude::{Strategy, any};
use proptest::sample::subsequence;

use crate::engine::draw::schedule;
use crate::engine::plan::limits::STEPS_MAX;
use crate::{Dice, Plan, Subject};

impl Subject {
    /// Plans of up to `steps` steps, with faults. Proptest shrinks one by leaving steps out.
    ///
    /// ```
    /// # mod treefall { pub use treefall_core::engine::{Subject, map::Engine}; }
    /// # fn with<MyEngine: treefall::Engine>() {
    /// use proptest::prelude::*;
    ///
    /// proptest!(|(plan in treefall::Subject::of::<MyEngine>().plans(60))| {
    ///     plan.run()?;
    /// });
    /// # }
    /// ```
    pub fn plans(&self, steps: usize) -> impl Strategy<Value = Plan> + use<> {
        let (subject, steps) = (self.clone(), steps.min(STEPS_MAX));
        // A smaller seed is no simpler a Plan.
        any::<u64>().no_shrink().prop_flat_map(move |seed| {
            let plan = schedule(&subject, Dice::seeded(seed), Some(steps));
            let kept = subsequence(Vec::from_iter(0..plan.step_count()), 0..=plan.step_count());
            kept.prop_map(move |kept| plan.subsequence(|index| kept.binary_search(&index).is_ok()))
        })
    }
}

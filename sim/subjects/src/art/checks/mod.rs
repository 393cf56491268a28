//! The checks on a [`Survey`]. They know the documented format, and none of the engine's code.

mod counters;
mod nodes;
mod objects;
#[cfg(test)]
mod tests;

pub(super) use counters::counted_search;
pub(super) use nodes::reported_stats;
pub(super) use objects::all_reachable;

use treefall_core::{Check, Model, Residency, Tally, Violation, summarised};

use super::{Contents, Settings, Survey};

/// The checks that follow every step. The log may pass its limit by `log_excess_max` bytes.
pub(super) fn all(
    survey: &Survey,
    model: &Contents,
    settings: &Settings,
    log_excess_max: u64,
    tally: &mut Tally,
) -> Result<(), Violation> {
    tally.ran(Check::Order, order(survey))?;
    tally.ran(Check::Model, contents(survey, model))?;
    tally.ran(Check::Nodes, nodes::shapes(survey))?;
    let verdict = nodes::frame_sizes(survey, settings.frame as usize);
    tally.ran(Check::Frames, verdict)?;
    tally.ran(Check::Stats, nodes::counters(survey))?;
    tally.ran(Check::ObjectId, objects::clean_as_stored(survey))?;
    tally.ran(Check::NoDangling, objects::no_dangling(survey))?;
    tally.ran(Check::NoOrphans, objects::no_orphans(survey))?;
    tally.ran(Check::Residency, residency(survey, settings.budget.into()))?;
    tally.ran(Check::Stats, counters::memory(survey))?;
    let verdict = log_length(survey, u64::from(settings.log) + log_excess_max);
    tally.ran(Check::Space, verdict)
}

fn order(survey: &Survey) -> Result<(), Violation> {
    let mut pairs = survey.entries.windows(2);
    let Some([(first, _), (second, _)]) = pairs.find(|pair| pair[0].0 >= pair[1].0) else {
        return Ok(());
    };
    let message = format!("expected ascending keys; found {first} ahead of {second}");
    Err(Check::Order.fails("keys out of order", message))
}

fn contents(survey: &Survey, model: &Contents) -> Result<(), Violation> {
    let found = survey.entries.iter().map(|(key, value)| (key, value));
    if found.eq(model) {
        return Ok(());
    }
    let differences = model.differences(&survey.entries.iter().cloned().collect());
    Err(Check::Model.fails("contents", summarised(differences)))
}

/// The pool's accounts are right, and it holds a clean frame or an outline only within the budget.
fn residency(survey: &Survey, budget: u64) -> Result<(), Violation> {
    let (mut clean, mut dirty) = (0, 0);
    for frame in &survey.frames {
        let parent = frame.parent.map(|parent| survey.frames[parent].residency);
        if parent == Some(Residency::Evicted) && frame.residency != Residency::Evicted {
            let message = format!(
                "the frame at {} is in memory, and its parent is not",
                frame.path
            );
            return Err(Check::Residency.fails("parent evicted first", message));
        }
        match frame.residency {
            Residency::Dirty => dirty += frame.weight,
            Residency::Resident if parent.is_some() => clean += frame.weight,
            _ => {}
        }
    }
    let claimed = (survey.claims.clean_bytes, survey.claims.dirty_bytes);
    let what = "the bytes of clean and of dirty frames";
    Check::Residency.same(what, (clean, dirty), claimed)?;
    let outlines = survey.claims.outline_bytes();
    if outlines > budget / 2 {
        let message = format!("outlines take {outlines} bytes, under a budget of {budget}");
        return Err(Check::Residency.fails("too many outlines", message));
    }
    let clean = clean + outlines;
    if clean > 0 && clean + dirty > budget {
        let message = format!(
            "{} bytes are in memory, {clean} of them clean, under a budget of {budget}",
            clean + dirty
        );
        return Err(Check::Residency.fails("over budget", message));
    }
    Ok(())
}

fn log_length(survey: &Survey, allowed: u64) -> Result<(), Violation> {
    match survey.claims.log_bytes {
        bytes if bytes > allowed => {
            let message =
                format!("expected a checkpoint to keep the log to {allowed} bytes; found {bytes}");
            Err(Check::Space.fails("log too long", message))
        }
        _ => Ok(()),
    }
}

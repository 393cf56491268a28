//! How frames stand to their objects.

use std::collections::BTreeSet;

use treefall_core::{Check, Residency, Violation};
use treefall_engine::store::ObjectId;

use crate::art::Survey;

/// `object-id`
pub(super) fn clean_as_stored(survey: &Survey) -> Result<(), Violation> {
    for frame in &survey.frames {
        let parent = frame
            .parent
            .map_or(Residency::Dirty, |parent| survey.frames[parent].residency);
        let flaw = match frame.residency {
            _ if frame.strays => "is clean, and differs from its object",
            Residency::Dirty if parent != Residency::Dirty => "is dirty, and its parent is not",
            _ => continue,
        };
        return Err(Check::ObjectId.fails(flaw, format!("the frame at {} {flaw}", frame.path)));
    }
    Ok(())
}

/// The objects that the next checkpoint will keep, replace or free.
fn accounted(survey: &Survey) -> impl Iterator<Item = ObjectId> {
    let of_frames = survey.frames.iter().filter_map(|frame| frame.object);
    of_frames.chain(survey.claims.garbage.iter().copied())
}

/// `no-dangling`
pub(super) fn no_dangling(survey: &Survey) -> Result<(), Violation> {
    let mut seen = BTreeSet::new();
    for id in accounted(survey) {
        let flaw = if !survey.checkpointed.contains(&id) {
            "is not in the last checkpoint"
        } else if !seen.insert(id) {
            "has two owners, or would be freed twice"
        } else if survey.claims.queued.contains(&id) {
            "is in the last checkpoint, and queued for deletion"
        } else {
            continue;
        };
        return Err(Check::NoDangling.fails(flaw, format!("object {id} {flaw}")));
    }
    Ok(())
}

/// `no-orphans`, in memory and at the next checkpoint.
pub(super) fn no_orphans(survey: &Survey) -> Result<(), Violation> {
    let accounted: BTreeSet<_> = accounted(survey).collect();
    if let Some(id) = survey.checkpointed.difference(&accounted).next() {
        let message = format!("no frame has object {id}, and the next checkpoint will not free it");
        return Err(Check::NoOrphans.fails("forgotten object", message));
    }
    if let Some((id, _)) = (survey.claims.outlines.iter()).find(|(id, _)| !accounted.contains(id)) {
        let message = format!("object {id} is gone, and its outline is still in memory");
        return Err(Check::NoOrphans.fails("stale outline", message));
    }
    let reached = survey
        .frames
        .iter()
        .filter(|frame| frame.residency != Residency::Evicted);
    let what = "the frames in memory";
    Check::NoOrphans.same(what, reached.count(), survey.claims.frames_in_memory)
}

/// `no-orphans`, for a store that has nothing in flight.
pub(in crate::art) fn all_reachable(
    survey: &Survey,
    mut stored: impl Iterator<Item = ObjectId>,
) -> Result<(), Violation> {
    match stored.find(|id| !survey.checkpointed.contains(id)) {
        Some(id) => Err(Check::NoOrphans.fails(
            "orphan",
            format!("object {id} exists, and nothing reaches it"),
        )),
        None => Ok(()),
    }
}

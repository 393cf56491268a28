//! `no-dangling` and `no-orphans`: each object has one reason to exist.

use treefall_core::{Check, Violation};
use treefall_engine::store::ObjectId;

use super::accounting::IdMap;
use super::{Accounts, Decoder, IdSet};

/// The reason why the engine keeps an object.
#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::Display)]
pub(crate) enum Claim {
    #[strum(to_string = "reachable")]
    Reachable,
    #[strum(to_string = "freed by the next commit")]
    Superseded,
    #[strum(to_string = "queued for deletion")]
    Queued,
    #[strum(to_string = "reserved for a blob")]
    Reserved,
}

/// Each object that the engine knows of.
#[derive(Default)]
pub(crate) struct Claims(IdMap<Claim>);

impl Claims {
    pub(crate) fn clear(&mut self) {
        self.0.clear();
    }

    /// Claims `id` as reachable, and returns whether nothing had claimed it before.
    pub(crate) fn reach(&mut self, id: ObjectId) -> bool {
        self.0.insert(id, Claim::Reachable).is_none()
    }

    pub(crate) fn on(&self, id: ObjectId) -> Option<Claim> {
        self.0.get(&id).copied()
    }
}

/// That all which a tree reaches exists is found as the tree is read. This checks the queues, and
/// claims what is in them. `durable` is what the durable roots reach.
pub(crate) fn no_dangling(
    superseded: impl Iterator<Item = ObjectId>,
    (queued, reserved): (&[ObjectId], &[ObjectId]),
    durable: &IdSet,
    claims: &mut Claims,
) -> Result<(), Violation> {
    let waiting = superseded.map(|id| (id, Claim::Superseded));
    let waiting = waiting.chain(queued.iter().map(|&id| (id, Claim::Queued)));
    for (id, claim) in waiting.chain(reserved.iter().map(|&id| (id, Claim::Reserved))) {
        let (cause, also) = match claims.0.insert(id, claim) {
            Some(Claim::Reachable) => ("queued while reachable", "the tree reaches it".to_owned()),
            Some(earlier) => ("queued twice", format!("it is already {earlier}")),
            None if claim == Claim::Queued && durable.contains(&id) => (
                "queued while durable",
                "the durable root reaches it".to_owned(),
            ),
            None => continue,
        };
        return Err(Check::NoDangling.fails(cause, format!("object {id} is {claim}, but {also}")));
    }
    Ok(())
}

pub(crate) fn no_orphans<D: Decoder>(
    accounts: &Accounts<D>,
    claims: &Claims,
) -> Result<(), Violation> {
    let orphans = accounts
        .objects
        .values()
        .filter(|object| claims.on(object.id).is_none());
    let Some(orphan) = orphans.min_by_key(|object| object.id) else {
        return Ok(());
    };
    let what = D::describe(orphan.decoded());
    let message = format!(
        "expected object {} ({what}) to be reachable, pinned or awaiting deletion; found it leaked",
        orphan.id
    );
    Err(Check::NoOrphans.fails("leaked", message))
}

/// After a reopen and a commit that no fault has touched, `existing` is just what is reachable.
pub(crate) fn at_rest(
    existing: impl Iterator<Item = ObjectId>,
    durable: &IdSet,
) -> Result<(), Violation> {
    let mut reachable: Vec<_> = durable.iter().copied().collect();
    reachable.sort_unstable();
    let existing: Vec<_> = existing.collect();
    Check::NoOrphans.same_items("the objects at rest", &reachable, &existing)
}

//! What a subject draws its workload with: the dice, and one seed's keys and values.

mod dice;
mod stage;

pub(crate) use dice::{Concern, Dice, Menu};
pub(crate) use stage::Stage;

/// One of the application's threads. A subject says what each does.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Actor {
    Writer,
    Reader,
    /// Evicts, compacts, and otherwise looks after the engine without changing its contents.
    Keeper,
    Committer,
}

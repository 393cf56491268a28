//! The treaps that live in memory alone.

mod iter;
mod map;
mod set;

use std::convert::Infallible;

pub use iter::{Iter, Keys};
pub use map::TreapMap;
pub use set::TreapSet;

use super::tree::{Accounting, Bounds, Held, Mode, Node, Source};
use crate::slab::NodeBox;

/// No node has an id, so none can be evicted and no load can be asked for.
struct InMemory;

impl Mode for InMemory {
    type Id = Infallible;
    type Meta = ();
    type Error = Infallible;
}

impl Accounting<Self> for InMemory {}

impl<K, V> Source<K, V, Self> for InMemory {
    fn load(
        &self,
        id: Infallible,
        _: Bounds<'_, K>,
    ) -> Result<NodeBox<Node<K, V, Self>>, Infallible> {
        match id {}
    }
}

fn resident<K, V>(held: Held<'_, K, V, InMemory>) -> &Node<K, V, InMemory> {
    let Held::Resident(node) = held;
    node
}

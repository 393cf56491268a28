//! An inner node: up to `W` separators, and one more child than that.

use super::node::{Field, Header};
use super::place::{Nibbles, Place, Rank};
use crate::reclaim::Reclaiming;

#[repr(C, align(64))]
pub(super) struct Inner<T: Reclaiming, const W: usize> {
    pub header: Header<T>,
    /// The separators' ranks, and in the spare nibble how many there are.
    ranks: T::Word,
    /// Ascending. Those not in use are the greatest number, so a search needs no bound.
    slices: [T::Word; W],
    first_child: T::Pointer,
    /// Each is to the right of the separator with its index.
    children: [T::Pointer; W],
}

/// An inner node's contents, with room for one child more than fits.
pub(super) struct Branches {
    len: usize,
    /// Each child's link, after the separator on its left. The first has none that counts.
    items: [(Place, *mut ()); Nibbles::SPARE + 2],
}

impl Branches {
    pub(super) fn new(items: &[(Place, *mut ())]) -> Self {
        let mut branches = Self {
            len: items.len(),
            items: [(Place::FIRST, std::ptr::null_mut()); _],
        };
        branches.items[..items.len()].copy_from_slice(items);
        branches
    }

    pub(super) fn items(&self) -> &[(Place, *mut ())] {
        &self.items[..self.len]
    }

    pub(super) fn index_of(&self, child: *mut ()) -> usize {
        let index = self.items().iter().position(|&(_, link)| link == child);
        index.expect("a node's parent has it for a child")
    }

    pub(super) fn insert(&mut self, index: usize, item: (Place, *mut ())) {
        self.items.copy_within(index..self.len, index + 1);
        self.items[index] = item;
        self.len += 1;
    }

    /// The child's keys go to the child on its left, or on its right if it is the first.
    pub(super) fn remove(&mut self, index: usize) {
        self.items.copy_within(index + 1..self.len, index);
        self.len -= 1;
    }
}

impl<T: Reclaiming, const W: usize> Inner<T, W> {
    pub(super) fn new(items: &[(Place, *mut ())]) -> Self {
        let inner = Self {
            header: Header::default(),
            ranks: T::Word::default(),
            slices: std::array::from_fn(|_| T::Word::default()),
            first_child: T::Pointer::default(),
            children: std::array::from_fn(|_| T::Pointer::default()),
        };
        inner.write(items, 0);
        inner
    }

    /// The index of the child that covers `place`. While the node changes, it is any index up to `W`.
    #[inline(always)]
    pub(super) fn route(&self, place: Place) -> usize {
        let ranks = Nibbles(self.ranks.get());
        let below = |slice: &T::Word| usize::from(slice.get() <= place.slice);
        let mut index = self.slices.iter().map(below).sum::<usize>();
        index = index.min(ranks.get(Nibbles::SPARE).into());
        // Only a leaf too narrow for all the keys of one slice gives a separator a rank.
        while W < usize::from(Rank::LONG.0)
            && index > 0
            && Rank(ranks.get(index - 1)) > place.rank
            && self.slices[index - 1].get() == place.slice
        {
            index -= 1;
        }
        index
    }

    #[inline(always)]
    pub(super) fn child(&self, index: usize) -> *mut () {
        let others = self.children.get(index.wrapping_sub(1));
        others.unwrap_or(&self.first_child).get()
    }

    /// The separator on the left of the child `index`, unless that is the first.
    #[inline(always)]
    pub(super) fn separator(&self, index: usize) -> Option<Place> {
        Some(Place {
            slice: self.slices.get(index.checked_sub(1)?)?.get(),
            rank: Rank(Nibbles(self.ranks.get()).get(index - 1)),
        })
    }

    pub(super) fn child_count(&self) -> usize {
        usize::from(Nibbles(self.ranks.get()).get(Nibbles::SPARE)) + 1
    }

    /// For the holder of the lock.
    pub(super) fn read(&self) -> Branches {
        let mut branches = Branches::new(&[(Place::FIRST, self.first_child.get())]);
        let ranks = Nibbles(self.ranks.get());
        branches.len += usize::from(ranks.get(Nibbles::SPARE));
        for (index, item) in branches.items[1..branches.len].iter_mut().enumerate() {
            let (slice, rank) = (self.slices[index].get(), Rank(ranks.get(index)));
            *item = (Place { slice, rank }, self.children[index].get());
        }
        branches
    }

    /// Makes `items` the contents. The first `unchanged` of them are there already.
    pub(super) fn write(&self, items: &[(Place, *mut ())], unchanged: usize) {
        if unchanged == 0 {
            self.first_child.set(items[0].1);
        }
        let mut ranks = Nibbles::default().with(Nibbles::SPARE, items.len() as u8 - 1);
        for index in 0..W {
            let item = items.get(index + 1);
            ranks = ranks.with(index, item.map_or(0, |(place, _)| place.rank.0));
            if index + 1 >= unchanged {
                self.slices[index].set(item.map_or(u64::MAX, |(place, _)| place.slice));
                item.inspect(|(_, link)| self.children[index].set(*link));
            }
        }
        self.ranks.set(ranks.0);
    }
}

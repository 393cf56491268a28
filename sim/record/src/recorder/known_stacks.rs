//! The stacks that one thread has had, so that only a new one has to be unwound.
//!
//! A call from the same instruction, at the same depth and with the same return addresses in the same
//! places, has the same stack. Checking that takes one read of the thread's memory.

use std::collections::HashMap;

use super::sys::Tid;

/// A stack that reaches further is unwound each time.
const SPAN_BYTES_MAX: u64 = 64 << 10;
/// So many are remembered for one place, and so many places, before all are forgotten.
const STACKS_PER_PLACE_MAX: usize = 8;
const PLACES_MAX: usize = 4096;

/// Where a thread has stopped.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct Place {
    pub instruction: u64,
    pub stack_pointer: u64,
}

/// A word on the stack.
#[derive(Clone, Copy)]
pub(super) struct Word {
    pub address: u64,
    pub value: u64,
}

pub(super) struct KnownStacks<T> {
    by_place: HashMap<Place, Vec<(Vec<Word>, T)>>,
    buffer: Vec<u8>,
}

impl<T> Default for KnownStacks<T> {
    fn default() -> Self {
        Self {
            by_place: HashMap::new(),
            buffer: Vec::new(),
        }
    }
}

impl<T> KnownStacks<T> {
    /// What was noted of the stack that `tid` has now.
    pub(super) fn find(&mut self, tid: Tid, place: Place) -> Option<&T> {
        let known = self.by_place.get(&place)?;
        let offset = |word: &Word| (word.address - place.stack_pointer) as usize;
        let outermost = known.iter().filter_map(|(words, _)| words.last());
        self.buffer.resize(outermost.map(offset).max()? + 8, 0);
        let count = tid.read_memory(place.stack_pointer, &mut self.buffer);
        let is_there = |word: &Word| {
            self.buffer[..count].get(offset(word)..offset(word) + 8)
                == Some(&word.value.to_ne_bytes())
        };
        let (_, noted) = known.iter().find(|(words, _)| words.iter().all(is_there))?;
        Some(noted)
    }

    /// `return_addresses` are all those of the stack, innermost first.
    pub(super) fn note(&mut self, place: Place, return_addresses: Vec<Word>, noted: T) {
        let span = place.stack_pointer..place.stack_pointer.saturating_add(SPAN_BYTES_MAX);
        if return_addresses.is_empty()
            || !return_addresses.is_sorted_by_key(|word| word.address)
            || !return_addresses.iter().all(|it| span.contains(&it.address))
        {
            return;
        }
        if self.by_place.len() == PLACES_MAX {
            self.by_place.clear();
        }
        let known = self.by_place.entry(place).or_default();
        if known.len() == STACKS_PER_PLACE_MAX {
            known.clear();
        }
        known.push((return_addresses, noted));
    }
}

//! Hands out places of one size from chunks, and gives a chunk back once it is empty.

use std::alloc::Layout;
use std::collections::BTreeMap;
use std::ptr::NonNull;
use std::sync::{Mutex, MutexGuard, PoisonError};

use super::chunk::{CHUNK_BYTES, Chunk};

const LINE_BYTES: usize = 64;
/// A larger node has a page to itself anyway.
const NODE_BYTES_MAX: usize = 4 << 10;

pub(super) struct Pool {
    layout: Layout,
    stride: usize,
    chunks: Mutex<Chunks>,
}

/// Each by the address of its start.
#[derive(Default)]
struct Chunks {
    /// Places come from the first, so that the later ones can drain.
    with_room: BTreeMap<usize, Shelf>,
    full: BTreeMap<usize, Shelf>,
}

/// A chunk, and which of its places are free.
struct Shelf {
    chunk: Chunk,
    taken: usize,
    /// The offset of the place that was freed last. Each free place begins with that of the next,
    /// and the last of them with that of the first place that has never been used.
    next: usize,
    /// The offset of that place.
    unused: usize,
}

impl Pool {
    /// `None` for nodes that are better left to the heap.
    pub(super) fn new(layout: Layout) -> Option<Self> {
        let (size, in_lines) = (layout.size(), layout.size().next_multiple_of(LINE_BYTES));
        let suits = (size_of::<usize>()..=NODE_BYTES_MAX).contains(&size)
            && layout.align() >= align_of::<usize>();
        suits.then(|| Self {
            layout,
            // What a search reads of a node then lies in the fewest cache lines.
            stride: if in_lines - size <= size / 6 {
                in_lines
            } else {
                size
            },
            chunks: Mutex::default(),
        })
    }

    /// A place for a value of `layout`, unless this pool is for another, or there is no memory.
    pub(super) fn take(&self, layout: Layout) -> Option<NonNull<u8>> {
        if layout != self.layout {
            return None;
        }
        let chunks = &mut *self.lock();
        if chunks.with_room.is_empty() {
            let shelf = Shelf {
                chunk: Chunk::new()?,
                taken: 0,
                next: 0,
                unused: 0,
            };
            (chunks.with_room).insert(shelf.chunk.start().addr().get(), shelf);
        }
        let mut entry = chunks.with_room.first_entry()?;
        let shelf = entry.get_mut();
        // SAFETY: A chunk that has room has a whole place at `next`.
        let place = unsafe { shelf.chunk.start().add(shelf.next) };
        if shelf.next == shelf.unused {
            shelf.unused += self.stride;
            shelf.next = shelf.unused;
        } else {
            // SAFETY: `give_back` wrote this.
            shelf.next = unsafe { place.cast::<usize>().read() };
        }
        shelf.taken += 1;
        if shelf.next + self.stride > CHUNK_BYTES {
            chunks.full.extend([entry.remove_entry()]);
        }
        Some(place)
    }

    /// # Safety
    /// `place` came from this pool's [`take`](Self::take), and is not used again.
    pub(super) unsafe fn give_back(&self, place: NonNull<u8>) {
        let offset = place.addr().get() % CHUNK_BYTES;
        let start = place.addr().get() - offset;
        let Chunks { with_room, full } = &mut *self.lock();
        let was_full = || full.remove(&start).expect("a place in use has its chunk");
        let shelf = with_room.entry(start).or_insert_with(was_full);
        // SAFETY: The place is free now, and can hold a `usize`.
        unsafe { place.cast::<usize>().write(shelf.next) };
        shelf.next = offset;
        shelf.taken -= 1;
        // The last room is kept, or a node that comes and goes would map a chunk each time.
        if shelf.taken == 0 && with_room.len() > 1 {
            with_room.remove(&start);
        }
    }

    #[cfg(test)]
    pub(super) fn chunk_count(&self) -> usize {
        let chunks = self.lock();
        chunks.with_room.len() + chunks.full.len()
    }

    fn lock(&self) -> MutexGuard<'_, Chunks> {
        self.chunks.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

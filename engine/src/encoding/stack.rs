//! Stops a decoder, which recurses as deeply as its bytes say, before it overflows the stack.
//!
//! Reading has no fixed limit on depth, because a store may hold values from before writing had one.
//! Those read on any thread whose stack is large enough.

#![allow(unsafe_code)]

use std::cell::{Cell, OnceCell};
use std::ops::Range;

/// A decoder may take this much without asking how much there is.
const UNCHECKED_BYTES: usize = 32 << 10;
/// It stops when this much is left.
const SPARE_BYTES: usize = 64 << 10;
/// A value that takes no more than this reads on a spawned thread, which has twice as much.
const ORDINARY_BYTES_MAX: usize = 1 << 20;

/// How much stack a decoder has taken at most.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum StackUse {
    #[default]
    Ordinary,
    /// More than a spawned thread can be trusted to have.
    Large,
    /// More than this thread has.
    Exhausted,
}

pub(crate) struct Stack {
    start: usize,
    peak: Cell<StackUse>,
}

#[inline(always)]
fn position() -> usize {
    let marker = 0u8;
    (&raw const marker).addr()
}

impl Stack {
    #[inline(always)]
    pub(crate) fn here() -> Self {
        Self {
            start: position(),
            peak: Cell::default(),
        }
    }

    /// Whether the decoder may go a level deeper.
    #[inline(always)]
    pub(crate) fn has_room(&self) -> bool {
        self.start.abs_diff(position()) < UNCHECKED_BYTES || self.measure()
    }

    #[cold]
    #[inline(never)]
    fn measure(&self) -> bool {
        let is_large = self.start.abs_diff(position()) > ORDINARY_BYTES_MAX;
        let now = match (remaining(), is_large) {
            (Some(..SPARE_BYTES), _) | (None, true) => StackUse::Exhausted,
            (_, true) => StackUse::Large,
            (_, false) => StackUse::Ordinary,
        };
        self.peak.set(self.peak.get().max(now));
        now != StackUse::Exhausted
    }

    pub(super) fn peak(&self) -> StackUse {
        self.peak.get()
    }
}

/// What is left of this thread's stack. It is unknown on another stack, such as a coroutine's.
fn remaining() -> Option<usize> {
    thread_local!(static EXTENT: OnceCell<Option<Range<usize>>> = const { OnceCell::new() });
    let stack = EXTENT.with(|known| known.get_or_init(extent).clone())?;
    stack
        .contains(&position())
        .then(|| position() - stack.start)
}

#[cfg(target_os = "linux")]
fn extent() -> Option<Range<usize>> {
    let mut attributes = std::mem::MaybeUninit::uninit();
    let (mut start, mut size) = (std::ptr::null_mut(), 0);
    // SAFETY: The attributes are used only if the first call has filled them in.
    unsafe {
        if libc::pthread_getattr_np(libc::pthread_self(), attributes.as_mut_ptr()) != 0 {
            return None;
        }
        libc::pthread_attr_getstack(attributes.as_ptr(), &mut start, &mut size);
        libc::pthread_attr_destroy(attributes.as_mut_ptr());
    }
    Some(start.addr()..start.addr() + size)
}

#[cfg(target_os = "macos")]
fn extent() -> Option<Range<usize>> {
    // SAFETY: Each call only describes the calling thread.
    unsafe {
        let end = libc::pthread_get_stackaddr_np(libc::pthread_self()).addr();
        Some(end - libc::pthread_get_stacksize_np(libc::pthread_self())..end)
    }
}

#[cfg(windows)]
fn extent() -> Option<Range<usize>> {
    unsafe extern "system" {
        safe fn GetCurrentThreadStackLimits(start: &mut usize, end: &mut usize);
    }
    let (mut start, mut end) = (0, 0);
    GetCurrentThreadStackLimits(&mut start, &mut end);
    Some(start..end)
}

#[cfg(not(any(target_os = "linux", target_os = "macos", windows)))]
fn extent() -> Option<Range<usize>> {
    None
}

//! The bytes of one file: sparse, and copied on write.

use std::borrow::Cow;
use std::ops::Range;
use std::sync::{Arc, OnceLock};

use xxhash_rust::xxh3::xxh3_128_with_seed;

use crate::blocks::Blocks;
use crate::bytes::{Bytes, Spill};
use crate::mode::Mode;

pub const PAGE_BYTES: usize = 4096;
const FAN_OUT_BITS: u32 = 5;
const FAN_OUT: usize = 1 << FAN_OUT_BITS;
static ZEROS: [u8; PAGE_BYTES] = [0; PAGE_BYTES];

/// A radix tree of pages. A clone shares all of it, and a write copies only the path to its page.
///
/// Every byte at or beyond `length` is zero.
#[derive(Clone, Default)]
pub struct Image {
    pub mode: Mode,
    length: u64,
    /// How many levels of branches lie above the pages.
    height: u32,
    root: Node,
    blocks: Blocks,
}

#[derive(Clone, Default)]
enum Node {
    #[default]
    Zeros,
    Page(Arc<[u8]>),
    /// A page of which the first `count` bytes are at `at` in the spill. The rest is zeros.
    Spilled {
        spill: Arc<Spill>,
        at: u64,
        count: u16,
    },
    Branch(Arc<Branch>),
}

#[derive(Clone, Default)]
struct Branch {
    children: [Node; FAN_OUT],
    digest: OnceLock<u128>,
}

impl Branch {
    fn children_mut(self: &mut Arc<Self>) -> &mut [Node; FAN_OUT] {
        let branch = Arc::make_mut(self);
        branch.digest.take();
        &mut branch.children
    }
}

impl Image {
    pub fn holding(bytes: &[u8], mode: Mode) -> Self {
        let mut image = Self {
            mode,
            ..Self::default()
        };
        image.write(bytes, 0);
        image
    }

    pub fn to_vec(&self) -> Vec<u8> {
        let mut bytes = vec![0; self.length as usize];
        self.read(&mut bytes, 0);
        bytes
    }

    /// The same for equal bytes. It costs in proportion to what has changed since it was last asked.
    ///
    /// Kept crash states hold these, so it must stay the same from release to release.
    pub fn digest(&self) -> u128 {
        xxh3_128_with_seed(&self.root.digest(0, self.height).to_le_bytes(), self.length)
    }

    /// The same for files of which a read of `span` returns the same.
    pub(super) fn digest_of(&self, span: &Range<u64>) -> u128 {
        let end = self.length.clamp(span.start, span.end);
        let pages = self
            .root
            .digest_of(0, self.height, &(span.start..end), self.length);
        xxh3_128_with_seed(&pages.to_le_bytes(), end)
    }

    /// Calls `visit` with the offset and the bytes of each page that may differ from that of `other`.
    pub fn pages_unlike(&self, other: &Self, visit: &mut dyn FnMut(u64, &[u8])) {
        let height = self.height.max(other.height);
        let raised = |image: &Self| {
            let mut image = image.clone();
            image.raise_to(height);
            image.root
        };
        raised(self).unlike(&raised(other), 0, height, &mut |offset, page| {
            let count = self.length.saturating_sub(offset).min(PAGE_BYTES as u64);
            if count > 0 {
                visit(offset, &page[..count as usize]);
            }
        });
    }

    /// The stretches that have been written. All else is zeros.
    pub fn written(&self) -> impl Iterator<Item = Range<u64>> {
        self.blocks.runs()
    }

    pub fn length(&self) -> u64 {
        self.length
    }

    pub(super) fn blocks(&self) -> &Blocks {
        &self.blocks
    }

    /// Reads as much as there is, and returns how much that was.
    pub fn read(&self, buffer: &mut [u8], offset: u64) -> usize {
        let count = self.length.saturating_sub(offset).min(buffer.len() as u64) as usize;
        for (page, within, part) in spans(offset, count) {
            buffer[part].copy_from_slice(&self.page(page).bytes()[within]);
        }
        count
    }

    /// As [`write`](Self::write), but it copies no whole page that it can point to.
    pub fn write_shared(&mut self, bytes: &Bytes, offset: u64) {
        let end = offset + bytes.length();
        match bytes {
            Bytes::Held(bytes)
                if bytes.len() == PAGE_BYTES && offset.is_multiple_of(PAGE_BYTES as u64) =>
            {
                *self.leaf(offset / PAGE_BYTES as u64) = Node::Page(Arc::clone(bytes));
            }
            Bytes::Held(bytes) => return self.write(bytes, offset),
            Bytes::Spilled(spill, span) => {
                let ends_file = end >= self.length;
                for (page, within, part) in spans(offset, bytes.length() as usize) {
                    let at = span.start + part.start as u64;
                    match within.start == 0 && (within.end == PAGE_BYTES || ends_file) {
                        true => {
                            let (spill, count) = (Arc::clone(spill), within.end as u16);
                            *self.leaf(page) = Node::Spilled { spill, at, count };
                        }
                        false => spill.read(&mut self.leaf(page).bytes_mut()[within], at),
                    }
                }
            }
        }
        self.note_written(offset..end);
    }

    pub fn write(&mut self, bytes: &[u8], offset: u64) {
        for (page, within, part) in spans(offset, bytes.len()) {
            self.leaf(page).bytes_mut()[within].copy_from_slice(&bytes[part]);
        }
        self.note_written(offset..offset + bytes.len() as u64);
    }

    fn note_written(&mut self, bytes: Range<u64>) {
        self.length = self.length.max(bytes.end);
        self.blocks.fill(bytes);
    }

    pub fn set_length(&mut self, length: u64) {
        if length < self.length {
            self.root.clear_from(length, self.height);
            self.blocks.cut(length);
        }
        self.length = length;
    }

    fn covers(&self, page: u64) -> bool {
        page >> (self.height * FAN_OUT_BITS) == 0
    }

    fn page(&self, page: u64) -> &Node {
        let root = if self.covers(page) {
            &self.root
        } else {
            &Node::Zeros
        };
        (0..self.height)
            .rev()
            .fold(root, |node, level| node.child(child_index(page, level)))
    }

    fn raise_to(&mut self, height: u32) {
        while self.height < height {
            let below = std::mem::take(&mut self.root);
            self.root.children()[0] = below;
            self.height += 1;
        }
    }

    fn leaf(&mut self, page: u64) -> &mut Node {
        while !self.covers(page) {
            self.raise_to(self.height + 1);
        }
        let levels = (0..self.height).rev();
        levels.fold(&mut self.root, |node, level| {
            &mut node.children()[child_index(page, level)]
        })
    }
}

impl Node {
    /// Of a page.
    fn bytes(&self) -> Cow<'_, [u8]> {
        match self {
            Self::Page(page) => Cow::Borrowed(page),
            Self::Spilled { spill, at, count } => {
                let mut page = vec![0; PAGE_BYTES];
                spill.read(&mut page[..usize::from(*count)], *at);
                page.into()
            }
            Self::Zeros | Self::Branch(_) => Cow::Borrowed(&ZEROS),
        }
    }

    fn bytes_mut(&mut self) -> &mut [u8] {
        match self {
            Self::Page(page) => Arc::make_mut(page),
            _ => {
                *self = Self::Page(self.bytes().into());
                self.bytes_mut()
            }
        }
    }

    fn children(&mut self) -> &mut [Node; FAN_OUT] {
        if let Self::Zeros = self {
            *self = Self::Branch(Arc::default());
        }
        match self {
            Self::Branch(branch) => branch.children_mut(),
            _ => unreachable!("pages lie only at the bottom of the tree"),
        }
    }

    /// The sum over its pages that are not all zeros. It begins at `offset` in its file.
    fn digest(&self, offset: u64, height: u32) -> u128 {
        match self {
            Self::Zeros => 0,
            Self::Page(_) | Self::Spilled { .. } => page_digest(&self.bytes(), offset),
            Self::Branch(branch) => *branch.digest.get_or_init(|| {
                let children = branch.children.iter().zip(child_offsets(offset, height));
                let digests = children.map(|(child, offset)| child.digest(offset, height - 1));
                digests.fold(0, u128::wrapping_add)
            }),
        }
    }

    /// As [`digest`](Self::digest), with zeros for all that is outside `span`. The file has `length`.
    fn digest_of(&self, offset: u64, height: u32, span: &Range<u64>, length: u64) -> u128 {
        let end =
            offset.saturating_add((PAGE_BYTES as u64).saturating_mul(1 << (height * FAN_OUT_BITS)));
        let end = end.min(length);
        let (first, after) = (span.start.max(offset), span.end.min(end));
        match self {
            _ if first >= after => 0,
            _ if (first, after) == (offset, end) => self.digest(offset, height),
            Self::Zeros => 0,
            Self::Branch(branch) => (branch.children.iter().zip(child_offsets(offset, height)))
                .map(|(child, offset)| child.digest_of(offset, height - 1, span, length))
                .fold(0, u128::wrapping_add),
            _ => {
                let (mut page, within) =
                    (ZEROS, (first - offset) as usize..(after - offset) as usize);
                page[within.clone()].copy_from_slice(&self.bytes()[within]);
                page_digest(&page, offset)
            }
        }
    }

    fn unlike(&self, other: &Self, offset: u64, height: u32, visit: &mut dyn FnMut(u64, &[u8])) {
        match (self, other) {
            (Self::Zeros, Self::Zeros) => {}
            (Self::Page(this), Self::Page(other)) if Arc::ptr_eq(this, other) || this == other => {}
            (Self::Branch(this), Self::Branch(other)) if Arc::ptr_eq(this, other) => {}
            (
                Self::Spilled { spill, at, count },
                Self::Spilled {
                    spill: its,
                    at: its_at,
                    count: its_count,
                },
            ) if Arc::ptr_eq(spill, its) && (at, count) == (its_at, its_count) => {}
            _ if height == 0 => visit(offset, &self.bytes()),
            _ => {
                for (index, offset) in child_offsets(offset, height).enumerate() {
                    (self.child(index)).unlike(other.child(index), offset, height - 1, visit);
                }
            }
        }
    }

    fn child(&self, index: usize) -> &Self {
        match self {
            Self::Branch(branch) => &branch.children[index],
            _ => &Self::Zeros,
        }
    }

    /// Zeroes all from `offset` on, counting from this node's first byte.
    fn clear_from(&mut self, offset: u64, height: u32) {
        match self {
            _ if offset == 0 => *self = Self::Zeros,
            Self::Zeros => {}
            Self::Page(_) | Self::Spilled { .. } if offset >= PAGE_BYTES as u64 => {}
            Self::Page(_) | Self::Spilled { .. } => self.bytes_mut()[offset as usize..].fill(0),
            Self::Branch(branch) => {
                let child_bytes = child_bytes(height);
                for (index, child) in (0u64..).zip(branch.children_mut()) {
                    let start = index.saturating_mul(child_bytes);
                    if start.saturating_add(child_bytes) > offset {
                        child.clear_from(offset.saturating_sub(start), height - 1);
                    }
                }
            }
        }
    }
}

fn page_digest(page: &[u8], offset: u64) -> u128 {
    match *page == ZEROS {
        true => 0,
        false => xxh3_128_with_seed(page, offset),
    }
}

fn child_bytes(height: u32) -> u64 {
    (PAGE_BYTES as u64) << ((height - 1) * FAN_OUT_BITS)
}

fn child_offsets(offset: u64, height: u32) -> impl Iterator<Item = u64> {
    let start = move |index: u64| offset.saturating_add(index.saturating_mul(child_bytes(height)));
    (0..FAN_OUT as u64).map(start)
}

fn child_index(page: u64, level: u32) -> usize {
    (page >> (level * FAN_OUT_BITS)) as usize % FAN_OUT
}

/// Splits a transfer by page: the page's number, the bytes within it, and the caller's bytes.
fn spans(offset: u64, count: usize) -> impl Iterator<Item = (u64, Range<usize>, Range<usize>)> {
    let mut done = 0;
    std::iter::from_fn(move || {
        let at = offset + done as u64;
        let start = (at % PAGE_BYTES as u64) as usize;
        let step = (PAGE_BYTES - start).min(count - done);
        done += step;
        let page = at / PAGE_BYTES as u64;
        (step > 0).then_some((page, start..start + step, done - step..done))
    })
}

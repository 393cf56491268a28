//! One node, as it lies in a frame.
//!
//! ```text
//! header: u64 | prefix | index | cells: u32 … | value
//! ```
//!
//! Any node but a link can hold a value, which belongs to the key that ends with its prefix. So one
//! key can be a prefix of another, and no byte has to serve as a terminator.

use std::ops::RangeInclusive;

use super::search;

pub(super) const HEADER_BYTES: usize = 8;
pub(super) const CELL_BYTES: usize = 4;
/// Fills the unused parts of an index, and unused cells.
pub(super) const VACANT: u8 = 0xff;

/// The shape of a node. The numbers are part of the format.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// A value, and no children.
    Leaf = 0,
    /// Up to 4 children, under sorted bytes.
    Node4 = 1,
    /// Up to 16 children, under sorted bytes.
    Node16 = 2,
    /// Up to 48 children, under a table from byte to cell.
    Node48 = 3,
    /// A cell for each byte.
    Node256 = 4,
    /// Stands for another frame. Its one cell is a place in the frame's list of links.
    Link = 5,
}

impl Kind {
    pub(crate) const COUNT: usize = 6;

    /// How many children it may have. The ranges overlap, so that a node does not flap between two.
    pub(super) fn children(self) -> RangeInclusive<usize> {
        match self {
            Self::Leaf | Self::Link => 0..=0,
            Self::Node4 => 1..=4,
            Self::Node16 => 4..=16,
            Self::Node48 => 13..=48,
            Self::Node256 => 38..=256,
        }
    }

    /// The smallest kind with room for `children`.
    pub(super) fn holding(children: usize) -> Self {
        match children {
            0 => Self::Leaf,
            1..=4 => Self::Node4,
            5..=16 => Self::Node16,
            17..=48 => Self::Node48,
            _ => Self::Node256,
        }
    }

    #[inline(always)]
    fn index_bytes(self) -> usize {
        [0, 4, 16, 256, 0, 0][self as usize]
    }

    #[inline(always)]
    fn cells(self) -> usize {
        [0, 4, 16, 48, 256, 1][self as usize]
    }
}

/// Where a node starts in its frame.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Offset(pub(super) u32);

impl Offset {
    pub(super) fn at(position: usize) -> Self {
        Self(position as u32)
    }

    #[inline(always)]
    pub(super) fn get(self) -> usize {
        self.0 as usize
    }
}

/// Where a cell starts in its frame.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Cell(pub usize);

impl Cell {
    #[inline(always)]
    pub(super) fn read(self, frame: &[u8]) -> u32 {
        u32::from_le_bytes(array(frame, self.0))
    }

    pub(super) fn write(self, frame: &mut [u8], number: u32) {
        frame[self.0..][..CELL_BYTES].copy_from_slice(&number.to_le_bytes());
    }

    #[inline(always)]
    pub(super) fn is_vacant(self, frame: &[u8]) -> bool {
        self.read(frame) == u32::MAX
    }
}

/// From the lowest bit: kind (3), has a value (1), children (12), prefix (24), value (24).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Header(u64);

impl Header {
    pub(super) fn new(kind: Kind, children: usize, prefix: usize, value: Option<usize>) -> Self {
        let value = value.map_or(0, |bytes| 1 << 3 | (bytes as u64) << 40);
        Self(kind as u64 | (children as u64) << 4 | (prefix as u64) << 16 | value)
    }

    /// The header at the start of bytes that nothing vouches for, if it is one.
    #[inline(always)]
    pub(super) fn parse(bytes: &[u8]) -> Option<Self> {
        let header = Self(u64::from_le_bytes(*bytes.first_chunk()?));
        let (kind, children, value) = (header.kind(), header.children(), header.value_bytes());
        (header == Self::new(kind, children, header.prefix_bytes(), value)).then_some(header)
    }

    /// As [`parse`](Self::parse), if it is that of a leaf with a value.
    #[inline(always)]
    pub(super) fn parse_leaf(bytes: &[u8]) -> Option<Self> {
        let bits = u64::from_le_bytes(*bytes.first_chunk()?);
        (bits & 0xffff == Self::new(Kind::Leaf, 0, 0, Some(0)).0).then_some(Self(bits))
    }

    pub(super) fn write(self, frame: &mut [u8], at: Offset) {
        frame[at.get()..][..HEADER_BYTES].copy_from_slice(&self.0.to_le_bytes());
    }

    #[inline(always)]
    pub(super) fn kind(self) -> Kind {
        match self.0 & 7 {
            0 => Kind::Leaf,
            1 => Kind::Node4,
            2 => Kind::Node16,
            3 => Kind::Node48,
            4 => Kind::Node256,
            _ => Kind::Link,
        }
    }

    #[inline(always)]
    pub(super) fn children(self) -> usize {
        (self.0 >> 4 & 0xfff) as usize
    }

    #[inline(always)]
    pub(super) fn prefix_bytes(self) -> usize {
        (self.0 >> 16 & 0xff_ffff) as usize
    }

    #[inline(always)]
    pub(super) fn value_bytes(self) -> Option<usize> {
        (self.0 & 1 << 3 != 0).then_some((self.0 >> 40) as usize)
    }

    /// The size of the whole node.
    #[inline(always)]
    pub(super) fn node_bytes(self) -> usize {
        let body = self.kind().index_bytes() + self.kind().cells() * CELL_BYTES;
        HEADER_BYTES + self.prefix_bytes() + body + self.value_bytes().unwrap_or(0)
    }

    pub(super) fn with_children(self, children: usize) -> Self {
        Self(self.0 & !0xfff0 | (children as u64) << 4)
    }

    pub(super) fn with_prefix(self, bytes: usize) -> Self {
        Self::new(self.kind(), self.children(), bytes, self.value_bytes())
    }
}

/// Where the parts of one node are.
#[derive(Clone, Copy)]
pub(super) struct Layout {
    pub at: Offset,
    pub header: Header,
}

impl Layout {
    #[inline(always)]
    fn index_start(self) -> usize {
        self.at.get() + HEADER_BYTES + self.header.prefix_bytes()
    }

    #[inline(always)]
    fn cell(self, number: usize) -> Cell {
        Cell(self.index_start() + self.header.kind().index_bytes() + number * CELL_BYTES)
    }

    pub(super) fn cells(self) -> impl Iterator<Item = Cell> {
        (0..self.header.kind().cells()).map(move |number| self.cell(number))
    }

    #[inline(always)]
    pub(super) fn value_start(self) -> usize {
        self.cell(self.header.kind().cells()).0
    }

    /// Adds a child to a node that has room for it, and none under `byte`.
    pub(super) fn add_child(&mut self, frame: &mut [u8], byte: u8, child: Offset) {
        let (index, count) = (self.index_start(), self.header.children());
        let number = match self.header.kind() {
            Kind::Node4 | Kind::Node16 => {
                let rank = frame[index..][..count].partition_point(|&other| other < byte);
                frame.copy_within(index + rank..index + count, index + rank + 1);
                frame.copy_within(self.cell(rank).0..self.cell(count).0, self.cell(rank + 1).0);
                frame[index + rank] = byte;
                rank
            }
            Kind::Node48 => {
                let vacant = self.cells().position(|cell| cell.is_vacant(frame));
                let number = vacant.expect("a node with room has a vacant cell");
                frame[index + usize::from(byte)] = number as u8;
                number
            }
            Kind::Node256 => usize::from(byte),
            Kind::Leaf | Kind::Link => unreachable!("only an inner node has room for a child"),
        };
        self.cell(number).write(frame, child.0);
        self.header = self.header.with_children(count + 1);
        self.header.write(frame, self.at);
    }

    /// Removes the child that is under `byte`.
    pub(super) fn remove_child(&mut self, frame: &mut [u8], byte: u8) {
        let (index, count) = (self.index_start(), self.header.children());
        let number = match self.header.kind() {
            Kind::Node4 | Kind::Node16 => {
                let rank = frame[index..][..count].partition_point(|&other| other < byte);
                frame.copy_within(index + rank + 1..index + count, index + rank);
                frame.copy_within(self.cell(rank + 1).0..self.cell(count).0, self.cell(rank).0);
                frame[index + count - 1] = VACANT;
                count - 1
            }
            Kind::Node48 => std::mem::replace(&mut frame[index + usize::from(byte)], VACANT).into(),
            Kind::Node256 => usize::from(byte),
            Kind::Leaf | Kind::Link => unreachable!("only an inner node has a child"),
        };
        self.cell(number).write(frame, u32::MAX);
        self.header = self.header.with_children(count - 1);
        self.header.write(frame, self.at);
    }

    /// Appends a node that has no children yet.
    pub(super) fn append(
        frame: &mut Vec<u8>,
        kind: Kind,
        prefix: &[u8],
        value: Option<&[u8]>,
    ) -> Self {
        let node = Self {
            at: Offset::at(frame.len()),
            header: Header::new(kind, 0, prefix.len(), value.map(<[u8]>::len)),
        };
        frame.reserve_exact(node.header.node_bytes());
        frame.extend(node.header.0.to_le_bytes());
        frame.extend_from_slice(prefix);
        frame.resize(node.value_start(), VACANT);
        frame.extend_from_slice(value.unwrap_or_default());
        node
    }
}

/// A node, for reading.
#[derive(Clone, Copy)]
pub(super) struct Node<'a> {
    frame: &'a [u8],
    pub layout: Layout,
}

impl<'a> Node<'a> {
    #[inline(always)]
    pub(super) fn new(frame: &'a [u8], at: Offset) -> Self {
        let header = Header(u64::from_le_bytes(array(frame, at.get())));
        let layout = Layout { at, header };
        Self { frame, layout }
    }

    #[inline(always)]
    pub(super) fn kind(self) -> Kind {
        self.layout.header.kind()
    }

    pub(super) fn child_count(self) -> usize {
        self.layout.header.children()
    }

    #[inline(always)]
    pub(super) fn bytes(self) -> &'a [u8] {
        &self.frame[self.layout.at.get()..][..self.layout.header.node_bytes()]
    }

    #[inline(always)]
    pub(super) fn prefix(self) -> &'a [u8] {
        &self.frame[self.layout.at.get() + HEADER_BYTES..self.layout.index_start()]
    }

    #[inline(always)]
    pub(super) fn value(self) -> Option<&'a [u8]> {
        let length = self.layout.header.value_bytes()?;
        Some(&self.frame[self.layout.value_start()..][..length])
    }

    pub(super) fn index(self) -> &'a [u8] {
        &self.frame[self.layout.index_start()..][..self.kind().index_bytes()]
    }

    /// The cell of a link.
    #[inline(always)]
    pub(super) fn link_cell(self) -> Cell {
        Cell(self.layout.index_start())
    }

    /// The cell of the child under `byte`.
    #[inline(always)]
    pub(super) fn find(self, byte: u8) -> Option<Cell> {
        let (index, count) = (self.layout.index_start(), self.child_count());
        let number = match self.kind() {
            Kind::Node4 => search::among_4(array(self.frame, index), count, byte)?,
            Kind::Node16 => search::among_16(array(self.frame, index), count, byte)?,
            Kind::Node48 => match self.frame[index + usize::from(byte)] {
                VACANT => return None,
                number => usize::from(number),
            },
            Kind::Node256 => {
                let cell = self.layout.cell(byte.into());
                return (!cell.is_vacant(self.frame)).then_some(cell);
            }
            Kind::Leaf | Kind::Link => return None,
        };
        Some(self.layout.cell(number))
    }

    /// Where the children of a node with a sorted index are, ascending.
    #[inline(always)]
    pub(super) fn sorted_children(self) -> impl DoubleEndedIterator<Item = Offset> {
        let cells = &self.frame[self.layout.cell(0).0..][..self.child_count() * CELL_BYTES];
        (cells.as_chunks().0.iter()).map(|cell| Offset(u32::from_le_bytes(*cell)))
    }

    /// The children, ascending.
    pub(super) fn children(self) -> Children<'a> {
        self.children_from(0)
    }

    /// The children under `byte` and the bytes above it, ascending.
    #[inline]
    pub(super) fn children_from(self, byte: u8) -> Children<'a> {
        let (next, end) = match self.kind() {
            Kind::Node4 | Kind::Node16 => {
                let bytes = &self.index()[..self.child_count()];
                let below = bytes.iter().take_while(|&&other| other < byte);
                (below.count(), bytes.len())
            }
            Kind::Node48 | Kind::Node256 => (byte.into(), 256),
            Kind::Leaf | Kind::Link => (0, 0),
        };
        Children {
            node: self,
            remaining: next..end,
        }
    }
}

/// One child of a node.
#[derive(Clone, Copy)]
pub(super) struct Child {
    pub byte: u8,
    pub cell: Cell,
    pub at: Offset,
}

pub(super) struct Children<'a> {
    node: Node<'a>,
    /// Ranks in a sorted index, and bytes otherwise.
    remaining: std::ops::Range<usize>,
}

impl Iterator for Children<'_> {
    type Item = Child;

    #[inline(always)]
    fn next(&mut self) -> Option<Child> {
        let Node { frame, layout } = self.node;
        let (byte, cell) = match self.node.kind() {
            Kind::Node4 | Kind::Node16 => {
                let rank = self.remaining.next()?;
                (frame[layout.index_start() + rank], layout.cell(rank))
            }
            _ => {
                (self.remaining).find_map(|byte| Some((byte as u8, self.node.find(byte as u8)?)))?
            }
        };
        let at = Offset(cell.read(frame));
        Some(Child { byte, cell, at })
    }
}

#[inline(always)]
fn array<const N: usize>(bytes: &[u8], start: usize) -> [u8; N] {
    let bytes = bytes[start..start + N].try_into();
    bytes.expect("the slice has N bytes")
}

//! Works out from a trace how large each part of a type is on a 64-bit platform.
//!
//! `size_of` would differ between platforms, and a value alone does not show it: an enum is as large
//! as its largest variant, and `None` as large as `Some`.

use super::probe::{Head, LastMember};
use super::shape::{Kind, Link, PartId};
use crate::encoding::footprint::{PartSizes, STRING_BYTES, Sizes, UNTRACED_BYTES};

/// Parts that lie deeper than this within one allocation count as untraced.
const DEPTH_MAX: usize = 64;

type Member = (Link, LastMember);

#[derive(Clone, Copy)]
struct Layout {
    size: u64,
    align: u64,
}

impl Layout {
    const EMPTY: Self = Self { size: 0, align: 1 };

    const fn scalar(size: u64) -> Self {
        Self { size, align: size }
    }

    const fn words(size: u64) -> Self {
        Self { size, align: 8 }
    }

    /// The compiler orders fields so that only the end needs padding.
    fn padded(self) -> Self {
        let size = self.size.next_multiple_of(self.align);
        Self { size, ..self }
    }

    fn combine(self, other: Self, size: fn(u64, u64) -> u64) -> Self {
        Self {
            size: size(self.size, other.size),
            align: self.align.max(other.align),
        }
    }
}

struct Measure<'a> {
    heads: &'a [Head],
    members: &'a [Vec<Member>],
    known: Vec<Option<Layout>>,
}

/// `members` has those of each of `heads`.
pub(super) fn measure(heads: &[Head], members: &[Vec<Member>], top: Member) -> Sizes {
    let known = vec![None; heads.len()];
    let mut measure = Measure {
        heads,
        members,
        known,
    };
    let mut parts = Vec::from_iter(heads.iter().enumerate().map(|(index, head)| {
        let own = measure.part(index, 0).size;
        let member = |at: usize| members[index].get(at).copied();
        let sizes = PartSizes {
            own,
            members: [0, 1].map(|at| member(at).map_or(0, |it| measure.member(it, 0).size)),
            holds_pointer: member(0).is_some_and(|(_, first)| first.is_pointer),
        };
        (head.visitor, sizes)
    }));
    parts.sort_by_key(|&(visitor, _)| visitor);
    parts.dedup_by_key(|&mut (visitor, _)| visitor);
    let top = measure.member(top, 0).size;
    Sizes { top, parts }
}

impl Measure<'_> {
    fn member(&mut self, (link, member): Member, depth: usize) -> Layout {
        let is_unsized = match link {
            Link::Part(PartId(index)) => self.heads[index].kind == Kind::Sequence,
            _ => matches!(link, Link::Text | Link::Bytes),
        };
        match link {
            _ if member.is_pointer => Layout::words(if is_unsized { 16 } else { 8 }),
            Link::Part(PartId(index)) => self.part(index, depth + 1),
            Link::Unseen | Link::Opaque | Link::Any => Layout::words(UNTRACED_BYTES),
            Link::Bool | Link::U8 | Link::I8 => Layout::scalar(1),
            Link::U16 | Link::I16 => Layout::scalar(2),
            Link::U32 | Link::I32 | Link::F32 | Link::Char => Layout::scalar(4),
            Link::U64 | Link::I64 | Link::F64 | Link::Blob => Layout::scalar(8),
            Link::U128 | Link::I128 => Layout::scalar(16),
            Link::Text | Link::Bytes => Layout::words(STRING_BYTES),
        }
    }

    fn part(&mut self, index: usize, depth: usize) -> Layout {
        if let Some(known) = self.known[index] {
            return known;
        }
        let untraced = Layout::words(UNTRACED_BYTES);
        if depth > DEPTH_MAX {
            return untraced;
        }
        // This stands in if the part contains itself, behind a pointer that the trace did not know.
        self.known[index] = Some(untraced);
        let (head, mut members) = (self.heads[index], self.members[index].clone());
        if let (true, Some(&first)) = (head.is_array, members.first()) {
            members.fill(first);
        }
        // The aliases of a field are listed beside it, with its tag.
        members.dedup_by(|(_, this), (_, that)| this.tag.is_some() && this.tag == that.tag);
        let holds_only_a_pointer = matches!(members[..], [(_, only)] if only.is_pointer);
        let mut fold = |size: fn(u64, u64) -> u64| {
            let layouts = members.iter().map(|&member| self.member(member, depth));
            layouts.fold(Layout::EMPTY, |all, it| all.combine(it, size))
        };
        let layout = match head.kind {
            // The largest in the standard library: a `VecDeque`, and a `HashMap`.
            Kind::Sequence => Layout::words(32),
            Kind::Set | Kind::Map => Layout::words(48),
            Kind::Option if holds_only_a_pointer => fold(u64::max),
            Kind::Option | Kind::Enum => {
                let tag = Layout::scalar(if head.len > 256 { 4 } else { 1 });
                fold(u64::max).combine(tag, u64::saturating_add)
            }
            Kind::Newtype | Kind::Tuple | Kind::Struct | Kind::Reversed => {
                fold(u64::saturating_add)
            }
        };
        *self.known[index].insert(layout.padded())
    }
}

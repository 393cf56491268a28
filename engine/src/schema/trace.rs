//! Finds the shape of a type, with one [pass](super::probe) for each member of each of its parts.

use std::any::TypeId;
use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::panic::{AssertUnwindSafe, catch_unwind};

use serde::de::DeserializeOwned;

use super::filler::Choices;
use super::probe::{Found, Head, LastMember, Pass};
use super::samples::Samples;
use super::shape::{Link, Member, Part, PartId, Shape, Slot};
use super::sizes;
use crate::Encoding;
use crate::encoding::footprint::Sizes;

/// A visitor that keeps state could make up new parts for ever.
const PARTS_MAX: usize = 1 << 16;

/// Reaching an element of a tuple means filling in all before it, so the cost is quadratic.
const ELEMENTS_TRACED_MAX: usize = 256;

/// What a type is traced as.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Role {
    Key,
    Payload(Encoding),
}

impl Role {
    pub(super) fn encoding(self) -> Encoding {
        match self {
            Self::Key => Encoding::Compact,
            Self::Payload(encoding) => encoding,
        }
    }
}

/// The shape and the sizes of `T`. The types of which a sample would show more of it are added to `wanted`.
pub(super) fn trace<T: DeserializeOwned>(
    role: Role,
    samples: &Samples,
    wanted: &mut BTreeSet<TypeId>,
) -> (Shape, Sizes) {
    let mut choices = Choices::default();
    explore(&mut |path| {
        loop {
            let mut pass = Pass::new(role, samples, &mut choices);
            // A hand-written visitor may panic at an element that was made up for it.
            let _ = catch_unwind(AssertUnwindSafe(|| pass.run::<T>(path)));
            let (found, last) = (pass.found, pass.last);
            match found {
                Found::Leaf(Link::Opaque) | Found::Blocked(_) if choices.take_advanced() => {}
                Found::Blocked(blocker) => {
                    wanted.insert(blocker);
                    return (found, last);
                }
                _ => return (found, last),
            }
        }
    })
}

/// Makes a pass along a path of members, and returns what is at its end.
type Follow<'a> = &'a mut dyn FnMut(&[usize]) -> (Found, LastMember);

#[derive(Default)]
struct Draft {
    heads: Vec<Head>,
    /// For each part, the path to it and what is known of each name that its head lists.
    paths: Vec<Vec<usize>>,
    members: Vec<Vec<(Link, LastMember)>>,
    ids: BTreeMap<Head, PartId>,
    pending: VecDeque<Slot>,
}

fn explore(follow: Follow<'_>) -> (Shape, Sizes) {
    let mut draft = Draft::default();
    let (found, whole) = follow(&[]);
    let top = draft.link(found, &[]);
    let mut path = Vec::new();
    while let Some((PartId(part), member)) = draft.pending.pop_front() {
        path.clone_from(&draft.paths[part]);
        path.push(member);
        let (found, last) = follow(&path);
        draft.members[part][member] = (draft.link(found, &path), last);
    }
    let parts = draft.heads.iter().zip(&draft.members);
    let parts = parts.map(|(head, members)| finish(head, members)).collect();
    let sizes = sizes::measure(&draft.heads, &draft.members, (top, whole));
    (Shape { top, parts }, sizes)
}

impl Draft {
    fn link(&mut self, found: Found, path: &[usize]) -> Link {
        let head = match found {
            Found::Leaf(link) => return link,
            Found::Blocked(_) => return Link::Unseen,
            Found::Part(head) => head,
        };
        if let Some(&id) = self.ids.get(&head) {
            return Link::Part(id);
        }
        if self.heads.len() == PARTS_MAX {
            return Link::Opaque;
        }
        let id = PartId(self.heads.len());
        let traced = match head.names {
            [] if head.is_array => head.len.min(1),
            [] => head.len.min(ELEMENTS_TRACED_MAX),
            _ => head.len,
        };
        self.pending.extend((0..traced).map(|member| (id, member)));
        self.ids.insert(head, id);
        self.heads.push(head);
        self.paths.push(path.to_vec());
        // A hand-written visitor may claim any length, and read only as much as it needs.
        let len = if head.is_array { head.len } else { traced };
        self.members
            .push(vec![(Link::Opaque, LastMember::default()); len]);
        Link::Part(id)
    }
}

/// Serde lists the aliases of a member beside its name. Those that select the same tag are one.
fn finish(head: &Head, traced: &[(Link, LastMember)]) -> Part {
    let mut members = Vec::<Member>::with_capacity(traced.len());
    let mut last_tag = None;
    for (index, &(link, LastMember { tag, .. })) in traced.iter().enumerate() {
        let name = head.names.get(index).map(|&name| name.to_owned());
        match members.last_mut() {
            Some(member) if tag.is_some() && tag == last_tag => member.names.extend(name),
            _ => members.push(Member {
                names: Vec::from_iter(name),
                link: if head.is_array { traced[0].0 } else { link },
            }),
        }
        last_tag = tag;
    }
    Part {
        kind: head.kind,
        name: head.name.to_owned(),
        members,
    }
}

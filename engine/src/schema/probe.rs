//! One pass of a trace: a deserializer that follows a path into a type, notes what the type asks
//! for at its end, and stops.
//!
//! A pass makes no value of the type. It enters a derived struct at the field that it wants, as if
//! that had come first in a map, and a map at the value. Only in a tuple must it get past the
//! elements before, with a [`Filler`] or with a [sample](super::samples).

use std::any::{TypeId, type_name};
use std::hash::{Hash, Hasher};
use std::marker::PhantomData;

use serde::de::value::{BorrowedStrDeserializer, U32Deserializer};
use serde::de::{self, DeserializeOwned, DeserializeSeed, Deserializer, Visitor};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::filler::{Choices, Filler};
use super::origin::Origin;
use super::samples::Samples;
use super::shape::{Kind, Link};
use super::stop::Stop;
use super::trace::Role;
use crate::encoding::footprint;
use crate::{BlobId, Encoding};

type Name = &'static str;
type Names = &'static [Name];

const REVERSE: &str = "core::cmp::Reverse<";
const SETS: [&str; 2] = [
    "alloc::collections::btree::set::BTreeSet<",
    "std::collections::hash::set::HashSet<",
];

/// What is at the end of a path.
#[derive(Clone, Copy)]
pub(super) enum Found {
    Leaf(Link),
    Part(Head),
    /// A sample of this type would let the pass through.
    Blocked(TypeId),
}

/// A part without its members. Equal heads are one part, which is how a trace meets itself.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Head {
    /// It tells `Pair<u8>` from `Pair<i8>`, as the name does not.
    pub visitor: TypeId,
    pub kind: Kind,
    pub name: Name,
    pub names: Names,
    pub len: usize,
    pub is_array: bool,
}

/// Which field or variant a derived visitor took a name for.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct Tag(u64);

impl Hasher for Tag {
    fn write(&mut self, bytes: &[u8]) {
        self.0 = xxh3_64_with_seed(bytes, self.0);
    }

    fn finish(&self) -> u64 {
        self.0
    }
}

/// What a pass has learnt of the last member on its path.
#[derive(Clone, Copy, Default)]
pub(super) struct LastMember {
    pub tag: Option<Tag>,
    /// Whether it is a `Box`, an `Rc` or an `Arc` of what was found.
    pub is_pointer: bool,
}

pub(super) struct Pass<'de> {
    role: Role,
    samples: &'de Samples,
    choices: &'de mut Choices,
    pub found: Found,
    pub last: LastMember,
}

impl<'de> Pass<'de> {
    pub(super) fn new(role: Role, samples: &'de Samples, choices: &'de mut Choices) -> Self {
        Self {
            role,
            samples,
            choices,
            found: Found::Leaf(Link::Opaque),
            last: LastMember::default(),
        }
    }

    pub(super) fn run<T: DeserializeOwned>(&mut self, path: &[usize]) {
        let _ = Probe { pass: self, path }.enter(PhantomData::<T>);
    }

    fn end<T>(&mut self, found: Found) -> Result<T, Stop> {
        self.found = found;
        Err(Stop)
    }

    /// Makes an element that comes before the one wanted, for a visitor of this `origin`.
    fn get_past<S: DeserializeSeed<'de>>(
        &mut self,
        seed: S,
        origin: Origin,
    ) -> Result<S::Value, Stop> {
        // A real value could steer a hand-written visitor, and the shape must not depend on one.
        if origin == Origin::HandWritten || self.role.encoding() != Encoding::Compact {
            return Filler::fill(seed, self.choices);
        }
        let id = typeid::of::<S>();
        if let Some(sample) = self.samples.get(&id) {
            let mut sample = postcard::Deserializer::from_bytes(sample);
            return seed.deserialize(&mut sample).map_err(|_| Stop);
        }
        // This stands if the filler fails, by a panic too.
        self.found = Found::Blocked(id);
        Filler::fill(seed, self.choices).inspect(|_| self.found = Found::Leaf(Link::Opaque))
    }
}

struct Probe<'a, 'de> {
    pass: &'a mut Pass<'de>,
    path: &'a [usize],
}

impl<'a, 'de> Probe<'a, 'de> {
    fn enter<S: DeserializeSeed<'de>>(self, seed: S) -> Result<S::Value, Stop> {
        let name = type_name::<S::Value>();
        self.pass.last.is_pointer = footprint::is_pointer(name);
        seed.deserialize(self.past_reverse::<S>(name)?)
    }

    /// `Reverse` leaves no mark on what is read, so only the name of the type gives it away.
    fn past_reverse<T>(self, type_name: &str) -> Result<Self, Stop> {
        if self.pass.role == Role::Key && type_name.starts_with(REVERSE) {
            return Ok(self.step::<T>(Kind::Reversed, "", &[], 1)?.probe);
        }
        Ok(self)
    }

    /// Ends the pass at this part, if the path does, or else goes on to one of its members.
    fn step<V>(
        self,
        kind: Kind,
        name: Name,
        names: Names,
        len: usize,
    ) -> Result<Members<'a, 'de>, Stop> {
        let Some((&index, path)) = self.path.split_first() else {
            return self.pass.end(Found::Part(Head {
                visitor: typeid::of::<V>(),
                kind,
                name,
                names,
                len,
                is_array: false,
            }));
        };
        self.pass.last = LastMember::default();
        Ok(Members {
            probe: Self { path, ..self },
            origin: Origin::of::<V>(),
            name: names.get(index).copied(),
            before: index,
            len,
        })
    }
}

macro_rules! leaves {
    ($($link:ident: $($method:ident)+;)+) => {$($(
        fn $method<V: Visitor<'de>>(self, _: V) -> Result<V::Value, Stop> {
            self.pass.end(Found::Leaf(Link::$link))
        }
    )+)+};
}

impl<'de> Deserializer<'de> for Probe<'_, 'de> {
    type Error = Stop;

    leaves! {
        Bool: deserialize_bool;
        U8: deserialize_u8;
        U16: deserialize_u16;
        U32: deserialize_u32;
        U64: deserialize_u64;
        U128: deserialize_u128;
        I8: deserialize_i8;
        I16: deserialize_i16;
        I32: deserialize_i32;
        I64: deserialize_i64;
        I128: deserialize_i128;
        F32: deserialize_f32;
        F64: deserialize_f64;
        Char: deserialize_char;
        Text: deserialize_str deserialize_string;
        Bytes: deserialize_bytes deserialize_byte_buf;
        Any: deserialize_any deserialize_identifier deserialize_ignored_any;
    }

    fn is_human_readable(&self) -> bool {
        self.pass.role.encoding() == Encoding::SelfDescribing
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Stop> {
        let probe = self.step::<V>(Kind::Option, "", &[], 1)?.probe;
        let inner = type_name::<V::Value>().strip_prefix("core::option::Option<");
        probe.pass.last.is_pointer = inner.is_some_and(footprint::is_pointer);
        visitor.visit_some(probe.past_reverse::<V>(inner.unwrap_or_default())?)
    }

    fn deserialize_unit<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Stop> {
        self.deserialize_tuple(0, visitor)
    }

    fn deserialize_unit_struct<V: Visitor<'de>>(
        self,
        name: Name,
        visitor: V,
    ) -> Result<V::Value, Stop> {
        self.deserialize_tuple_struct(name, 0, visitor)
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(
        self,
        name: Name,
        visitor: V,
    ) -> Result<V::Value, Stop> {
        if typeid::of::<V::Value>() == TypeId::of::<BlobId>() {
            return self.pass.end(Found::Leaf(Link::Blob));
        }
        let members = self.step::<V>(Kind::Newtype, name, &[], 1)?;
        match members.origin {
            // Only as an element does the inner type show its name.
            Origin::Derived => visitor.visit_seq(members),
            _ => visitor.visit_newtype_struct(members.probe),
        }
    }

    fn deserialize_seq<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Stop> {
        let name = type_name::<V::Value>();
        let is_set = SETS.iter().any(|set| name.starts_with(set));
        let kind = if is_set { Kind::Set } else { Kind::Sequence };
        visitor.visit_seq(self.step::<V>(kind, "", &[], 1)?)
    }

    fn deserialize_tuple<V: Visitor<'de>>(self, len: usize, visitor: V) -> Result<V::Value, Stop> {
        if self.path.is_empty() && type_name::<V::Value>().starts_with('[') {
            return self.pass.end(Found::Part(Head {
                visitor: typeid::of::<V>(),
                kind: Kind::Tuple,
                name: "",
                names: &[],
                len,
                is_array: true,
            }));
        }
        self.deserialize_tuple_struct("", len, visitor)
    }

    fn deserialize_tuple_struct<V: Visitor<'de>>(
        self,
        name: Name,
        len: usize,
        visitor: V,
    ) -> Result<V::Value, Stop> {
        visitor.visit_seq(self.step::<V>(Kind::Tuple, name, &[], len)?)
    }

    fn deserialize_map<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Stop> {
        // A struct with a flattened field asks for a map, and does not list its fields.
        if Origin::of::<V>() == Origin::Derived {
            return self.deserialize_any(visitor);
        }
        visitor.visit_map(self.step::<V>(Kind::Map, "", &[], 2)?)
    }

    fn deserialize_struct<V: Visitor<'de>>(
        self,
        name: Name,
        fields: Names,
        visitor: V,
    ) -> Result<V::Value, Stop> {
        let members = self.step::<V>(Kind::Struct, name, fields, fields.len())?;
        match members.origin {
            Origin::Derived => visitor.visit_map(members),
            _ => visitor.visit_seq(members),
        }
    }

    fn deserialize_enum<V: Visitor<'de>>(
        self,
        name: Name,
        variants: Names,
        visitor: V,
    ) -> Result<V::Value, Stop> {
        visitor.visit_enum(self.step::<V>(Kind::Enum, name, variants, variants.len())?)
    }
}

/// The members of a part, of which one is wanted.
struct Members<'a, 'de> {
    /// For the one that is wanted.
    probe: Probe<'a, 'de>,
    name: Option<Name>,
    origin: Origin,
    before: usize,
    len: usize,
}

impl<'de> Members<'_, 'de> {
    fn enter<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<S::Value, Stop> {
        let Probe { pass, path } = &mut self.probe;
        Probe { pass, path }.enter(seed)
    }

    fn next<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<S::Value, Stop> {
        if self.before == 0 {
            return self.enter(seed);
        }
        self.before -= 1;
        self.probe.pass.get_past(seed, self.origin)
    }

    /// Gives a derived visitor the name. It parses that into an enum with a variant for each member.
    fn identify<S: DeserializeSeed<'de>>(&mut self, seed: S, name: Name) -> Result<S::Value, Stop> {
        let identifier = seed.deserialize(BorrowedStrDeserializer::<Stop>::new(name))?;
        std::mem::discriminant(&identifier).hash(self.probe.pass.last.tag.insert(Tag::default()));
        Ok(identifier)
    }
}

impl<'de> de::SeqAccess<'de> for Members<'_, 'de> {
    type Error = Stop;

    fn next_element_seed<S: DeserializeSeed<'de>>(
        &mut self,
        seed: S,
    ) -> Result<Option<S::Value>, Stop> {
        // A visitor that ignores errors must still come to an end.
        let Some(len) = self.len.checked_sub(1) else {
            return Ok(None);
        };
        self.len = len;
        self.next(seed).map(Some)
    }

    fn size_hint(&self) -> Option<usize> {
        Some(self.len)
    }
}

impl<'de> de::MapAccess<'de> for Members<'_, 'de> {
    type Error = Stop;

    fn next_key_seed<S: DeserializeSeed<'de>>(
        &mut self,
        seed: S,
    ) -> Result<Option<S::Value>, Stop> {
        match self.name {
            _ if std::mem::take(&mut self.len) == 0 => Ok(None),
            Some(name) => self.identify(seed, name).map(Some),
            None => self.next(seed).map(Some),
        }
    }

    fn next_value_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<S::Value, Stop> {
        self.enter(seed)
    }

    fn next_entry_seed<K: DeserializeSeed<'de>, V: DeserializeSeed<'de>>(
        &mut self,
        key: K,
        value: V,
    ) -> Result<Option<(K::Value, V::Value)>, Stop> {
        match self.before {
            _ if std::mem::take(&mut self.len) == 0 => Ok(None),
            0 => self.enter(key).and(Err(Stop)),
            _ => self.enter(value).and(Err(Stop)),
        }
    }
}

impl<'a, 'de> de::EnumAccess<'de> for Members<'a, 'de> {
    type Error = Stop;
    type Variant = Probe<'a, 'de>;

    fn variant_seed<S: DeserializeSeed<'de>>(
        mut self,
        seed: S,
    ) -> Result<(S::Value, Self::Variant), Stop> {
        let variant = match (self.origin, self.name) {
            (Origin::Derived, Some(name)) => self.identify(seed, name)?,
            _ => seed.deserialize(U32Deserializer::<Stop>::new(self.before as u32))?,
        };
        Ok((variant, self.probe))
    }
}

impl<'de> de::VariantAccess<'de> for Probe<'_, 'de> {
    type Error = Stop;

    fn unit_variant(self) -> Result<(), Stop> {
        self.enter(PhantomData::<()>)
    }

    fn newtype_variant_seed<S: DeserializeSeed<'de>>(self, seed: S) -> Result<S::Value, Stop> {
        self.enter(seed)
    }

    fn tuple_variant<V: Visitor<'de>>(self, len: usize, visitor: V) -> Result<V::Value, Stop> {
        self.deserialize_tuple_struct("", len, visitor)
    }

    fn struct_variant<V: Visitor<'de>>(self, fields: Names, visitor: V) -> Result<V::Value, Stop> {
        self.deserialize_struct("", fields, visitor)
    }
}

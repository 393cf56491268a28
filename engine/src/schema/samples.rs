//! Takes from real entries the values that a trace may not make up.
//!
//! A sample lets a trace get past its type in a tuple. Samples stay in memory, and are never stored.

use std::any::TypeId;
use std::collections::{BTreeMap, BTreeSet};
use std::marker::PhantomData;

use serde::Deserialize;
use serde::de::value::U32Deserializer;
use serde::de::{self, DeserializeOwned, DeserializeSeed, Deserializer, Visitor};

use super::stop::Stop;
use crate::encoding::Stack;

/// The compact encoding of one value for each type of seed.
pub(super) type Samples = BTreeMap<TypeId, Vec<u8>>;

/// Reads the compact encoding as postcard does, and notes the bytes of each element that is wanted.
pub(super) struct Sampler<'de> {
    rest: &'de [u8],
    wanted: &'de BTreeSet<TypeId>,
    pub found: Samples,
    stack: Stack,
}

impl<'de> Sampler<'de> {
    pub(super) fn new(bytes: &'de [u8], wanted: &'de BTreeSet<TypeId>) -> Self {
        Self {
            rest: bytes,
            wanted,
            found: Samples::new(),
            stack: Stack::here(),
        }
    }

    /// Reads the next value.
    pub(super) fn read<T: DeserializeOwned>(&mut self) -> Result<(), Stop> {
        self.element(PhantomData::<T>).map(drop)
    }

    fn element<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<S::Value, Stop> {
        let (start, id) = (self.rest, typeid::of::<S>());
        let value = seed.deserialize(&mut *self)?;
        if self.wanted.contains(&id) {
            let bytes = &start[..start.len() - self.rest.len()];
            self.found.entry(id).or_insert_with(|| bytes.to_vec());
        }
        Ok(value)
    }

    fn take<T: Deserialize<'de>>(&mut self) -> Result<T, Stop> {
        if !self.stack.has_room() {
            return Err(Stop);
        }
        let (value, rest) = postcard::take_from_bytes(self.rest).map_err(|_| Stop)?;
        self.rest = rest;
        Ok(value)
    }
}

macro_rules! scalars {
    ($($visit:ident: $($method:ident)+;)+) => {$($(
        fn $method<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Stop> {
            visitor.$visit(self.take()?)
        }
    )+)+};
}

impl<'de> Deserializer<'de> for &mut Sampler<'de> {
    type Error = Stop;

    scalars! {
        visit_bool: deserialize_bool;
        visit_u8: deserialize_u8;
        visit_u16: deserialize_u16;
        visit_u32: deserialize_u32;
        visit_u64: deserialize_u64;
        visit_u128: deserialize_u128;
        visit_i8: deserialize_i8;
        visit_i16: deserialize_i16;
        visit_i32: deserialize_i32;
        visit_i64: deserialize_i64;
        visit_i128: deserialize_i128;
        visit_f32: deserialize_f32;
        visit_f64: deserialize_f64;
        visit_char: deserialize_char;
        visit_borrowed_str: deserialize_str deserialize_string;
        visit_borrowed_bytes: deserialize_bytes deserialize_byte_buf;
    }

    serde::forward_to_deserialize_any!(identifier ignored_any);

    fn is_human_readable(&self) -> bool {
        false
    }

    fn deserialize_any<V: Visitor<'de>>(self, _: V) -> Result<V::Value, Stop> {
        Err(Stop)
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Stop> {
        match self.take()? {
            true => visitor.visit_some(self),
            false => visitor.visit_none(),
        }
    }

    fn deserialize_unit<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Stop> {
        visitor.visit_unit()
    }

    fn deserialize_unit_struct<V: Visitor<'de>>(
        self,
        _: &str,
        visitor: V,
    ) -> Result<V::Value, Stop> {
        visitor.visit_unit()
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(
        self,
        _: &str,
        visitor: V,
    ) -> Result<V::Value, Stop> {
        visitor.visit_newtype_struct(self)
    }

    fn deserialize_seq<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Stop> {
        let len = self.take()?;
        self.deserialize_tuple(len, visitor)
    }

    fn deserialize_map<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Stop> {
        let len = self.take()?;
        visitor.visit_map(Elements(self, len))
    }

    fn deserialize_tuple<V: Visitor<'de>>(self, len: usize, visitor: V) -> Result<V::Value, Stop> {
        visitor.visit_seq(Elements(self, len))
    }

    fn deserialize_tuple_struct<V: Visitor<'de>>(
        self,
        _: &str,
        len: usize,
        visitor: V,
    ) -> Result<V::Value, Stop> {
        self.deserialize_tuple(len, visitor)
    }

    fn deserialize_struct<V: Visitor<'de>>(
        self,
        _: &str,
        fields: &[&str],
        visitor: V,
    ) -> Result<V::Value, Stop> {
        self.deserialize_tuple(fields.len(), visitor)
    }

    fn deserialize_enum<V: Visitor<'de>>(
        self,
        _: &str,
        _: &[&str],
        visitor: V,
    ) -> Result<V::Value, Stop> {
        visitor.visit_enum(self)
    }
}

struct Elements<'a, 'de>(&'a mut Sampler<'de>, usize);

impl<'de> de::SeqAccess<'de> for Elements<'_, 'de> {
    type Error = Stop;

    fn next_element_seed<S: DeserializeSeed<'de>>(
        &mut self,
        seed: S,
    ) -> Result<Option<S::Value>, Stop> {
        let Some(left) = self.1.checked_sub(1) else {
            return Ok(None);
        };
        self.1 = left;
        self.0.element(seed).map(Some)
    }

    fn size_hint(&self) -> Option<usize> {
        (self.1 <= self.0.rest.len()).then_some(self.1)
    }
}

impl<'de> de::MapAccess<'de> for Elements<'_, 'de> {
    type Error = Stop;

    fn next_key_seed<S: DeserializeSeed<'de>>(
        &mut self,
        seed: S,
    ) -> Result<Option<S::Value>, Stop> {
        de::SeqAccess::next_element_seed(self, seed)
    }

    fn next_value_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<S::Value, Stop> {
        self.0.element(seed)
    }

    fn size_hint(&self) -> Option<usize> {
        de::SeqAccess::size_hint(self)
    }
}

impl<'de> de::EnumAccess<'de> for &mut Sampler<'de> {
    type Error = Stop;
    type Variant = Self;

    fn variant_seed<S: DeserializeSeed<'de>>(self, seed: S) -> Result<(S::Value, Self), Stop> {
        let variant = seed.deserialize(U32Deserializer::<Stop>::new(self.take()?))?;
        Ok((variant, self))
    }
}

impl<'de> de::VariantAccess<'de> for &mut Sampler<'de> {
    type Error = Stop;

    fn unit_variant(self) -> Result<(), Stop> {
        Ok(())
    }

    fn newtype_variant_seed<S: DeserializeSeed<'de>>(self, seed: S) -> Result<S::Value, Stop> {
        self.element(seed)
    }

    fn tuple_variant<V: Visitor<'de>>(self, len: usize, visitor: V) -> Result<V::Value, Stop> {
        self.deserialize_tuple(len, visitor)
    }

    fn struct_variant<V: Visitor<'de>>(
        self,
        fields: &[&str],
        visitor: V,
    ) -> Result<V::Value, Stop> {
        self.deserialize_tuple(fields.len(), visitor)
    }
}

//! Stands between a decoder and the type that it decodes. It adds up the value's
//! [footprint](super::footprint), and watches the [stack](super::stack).

use std::any::{TypeId, type_name};
use std::cell::Cell;
use std::fmt;
use std::marker::PhantomData;

use serde::de::{
    self, DeserializeOwned, DeserializeSeed, Deserializer, EnumAccess, MapAccess, SeqAccess,
    VariantAccess, Visitor,
};

use super::footprint::{self, Collection, STRING_BYTES, Sizes, UNTRACED_BYTES};
use super::stack::Stack;

type Name = &'static str;
type Names = &'static [Name];

pub(super) struct Meter<'a> {
    sizes: &'a Sizes,
    bytes: Cell<u64>,
    pub stack: Stack,
}

/// The traced size of a `T`. Its real size is larger only if it hides something from serde, as a
/// skipped field or an untagged enum does, and then that has to serve.
#[inline]
fn at_least_real<T>(traced: u64) -> u64 {
    traced.max(size_of::<T>() as u64)
}

impl<'a> Meter<'a> {
    #[inline]
    pub(super) fn new(sizes: &'a Sizes) -> Self {
        Self {
            sizes,
            bytes: Cell::new(0),
            stack: Stack::here(),
        }
    }

    #[inline]
    pub(super) fn deserialize<'de, T: DeserializeOwned, D: Deserializer<'de>>(
        &self,
        deserializer: D,
    ) -> Result<T, D::Error> {
        self.add(at_least_real::<T>(self.sizes.top));
        Metered(PhantomData, self).deserialize(deserializer)
    }

    /// The footprint of what has been decoded.
    pub(super) fn bytes(&self) -> u64 {
        self.bytes.get()
    }

    #[inline]
    fn add(&self, bytes: u64) {
        self.bytes.set(self.bytes.get().saturating_add(bytes));
    }

    #[cold]
    fn add_pointee(&self, visitor: TypeId, real_bytes: usize) {
        let traced = self.sizes.of_visitor(visitor).map(|part| part.own);
        let bytes = traced.unwrap_or(UNTRACED_BYTES).max(real_bytes as u64);
        self.add(footprint::pointee(bytes));
    }

    /// The traced sizes of the members of the collection that `V` builds.
    #[inline]
    fn members<V>(&self, untraced: [u64; 2]) -> [u64; 2] {
        let part = self.sizes.of_visitor(typeid::of::<V>());
        part.map_or(untraced, |part| part.members)
    }

    #[inline]
    fn descend<E: de::Error>(&self) -> Result<(), E> {
        match self.stack.has_room() {
            true => Ok(()),
            false => Err(E::custom("the stack is full")),
        }
    }
}

/// A seed, an enum or a variant whose contents go through the meter.
struct Metered<'m, T>(T, &'m Meter<'m>);

impl<'de, S: DeserializeSeed<'de>> DeserializeSeed<'de> for Metered<'_, S> {
    type Value = S::Value;

    #[inline]
    fn deserialize<D: Deserializer<'de>>(self, inner: D) -> Result<S::Value, D::Error> {
        self.0.deserialize(Decoder {
            inner,
            meter: self.1,
            is_behind_pointer: footprint::is_pointer(type_name::<S::Value>()),
        })
    }
}

struct Decoder<'m, D> {
    inner: D,
    meter: &'m Meter<'m>,
    is_behind_pointer: bool,
}

impl<'de, D: Deserializer<'de>> Decoder<'_, D> {
    #[inline]
    fn count_pointee<V: Visitor<'de>>(&self) {
        if self.is_behind_pointer {
            (self.meter).add_pointee(typeid::of::<V>(), size_of::<V::Value>());
        }
    }
}

/// Passes each call on, with what `$wrap` makes of its visitor.
macro_rules! forward {
    ($wrap:expr; $($method:ident($($argument:ident: $type:ty),*))+) => {$(
        #[inline]
        fn $method<V: Visitor<'de>>(
            self,
            $($argument: $type,)*
            visitor: V,
        ) -> Result<V::Value, D::Error> {
            self.count_pointee::<V>();
            self.inner.$method($($argument,)* $wrap(visitor, self.meter))
        }
    )+};
}

impl<'de, D: Deserializer<'de>> Deserializer<'de> for Decoder<'_, D> {
    type Error = D::Error;

    forward! {
        |visitor, _| visitor;
        deserialize_bool() deserialize_char() deserialize_f32() deserialize_f64()
        deserialize_i8() deserialize_i16() deserialize_i32() deserialize_i64() deserialize_i128()
        deserialize_u8() deserialize_u16() deserialize_u32() deserialize_u64() deserialize_u128()
        deserialize_unit() deserialize_unit_struct(name: Name) deserialize_ignored_any()
    }

    forward! {
        Visit::<V, ON_HEAP>;
        deserialize_any() deserialize_identifier() deserialize_str() deserialize_string()
        deserialize_bytes() deserialize_byte_buf() deserialize_seq() deserialize_map()
    }

    forward! {
        Visit::<V, IN_PLACE>;
        deserialize_option() deserialize_newtype_struct(name: Name) deserialize_tuple(len: usize)
        deserialize_tuple_struct(name: Name, len: usize)
        deserialize_struct(name: Name, fields: Names) deserialize_enum(name: Name, variants: Names)
    }

    #[inline]
    fn is_human_readable(&self) -> bool {
        self.inner.is_human_readable()
    }
}

/// The visitor keeps the text or the members that it is shown on the heap, as a collection does.
const ON_HEAP: bool = true;
/// It keeps them within its own value, as a struct does.
const IN_PLACE: bool = false;

struct Visit<'m, V, const KEPT: bool>(V, &'m Meter<'m>);

macro_rules! scalars {
    ($($method:ident($($type:ty)?))+) => {$(
        scalars!(@one $method $(value: $type)?);
    )+};
    (@one $method:ident $($value:ident: $type:ty)?) => {
        #[inline]
        fn $method<E: de::Error>(self, $($value: $type)?) -> Result<V::Value, E> {
            self.0.$method($($value)?)
        }
    };
}

macro_rules! strings {
    ($($method:ident($type:ty))+) => {$(
        #[inline]
        fn $method<E: de::Error>(self, value: $type) -> Result<V::Value, E> {
            self.1.add(footprint::allocation(value.len() as u64));
            self.0.$method(value)
        }
    )+};
}

impl<'de, V: Visitor<'de>, const KEPT: bool> Visitor<'de> for Visit<'_, V, KEPT> {
    type Value = V::Value;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.expecting(f)
    }

    scalars! {
        visit_bool(bool) visit_char(char) visit_f32(f32) visit_f64(f64) visit_none() visit_unit()
        visit_i8(i8) visit_i16(i16) visit_i32(i32) visit_i64(i64) visit_i128(i128)
        visit_u8(u8) visit_u16(u16) visit_u32(u32) visit_u64(u64) visit_u128(u128)
    }

    strings! {
        visit_str(&str) visit_borrowed_str(&'de str) visit_string(String)
        visit_bytes(&[u8]) visit_borrowed_bytes(&'de [u8]) visit_byte_buf(Vec<u8>)
    }

    #[inline]
    fn visit_some<D: Deserializer<'de>>(self, inner: D) -> Result<V::Value, D::Error> {
        self.1.descend()?;
        self.0.visit_some(Decoder {
            inner,
            meter: self.1,
            is_behind_pointer: footprint::is_optional_pointer(type_name::<V::Value>()),
        })
    }

    #[inline]
    fn visit_newtype_struct<D: Deserializer<'de>>(self, inner: D) -> Result<V::Value, D::Error> {
        self.1.descend()?;
        let part = self.1.sizes.of_visitor(typeid::of::<V>());
        self.0.visit_newtype_struct(Decoder {
            inner,
            meter: self.1,
            is_behind_pointer: part.is_some_and(|part| part.holds_pointer),
        })
    }

    #[inline]
    fn visit_enum<A: EnumAccess<'de>>(self, access: A) -> Result<V::Value, A::Error> {
        self.1.descend()?;
        self.0.visit_enum(Metered(access, self.1))
    }

    #[inline]
    fn visit_seq<A: SeqAccess<'de>>(self, access: A) -> Result<V::Value, A::Error> {
        let Self(visitor, meter) = self;
        meter.descend()?;
        let mut seen = Seen::default();
        let value = visitor.visit_seq(Members::<A, KEPT>(access, meter, &mut seen));
        if KEPT {
            let [element, _] = seen.sizes(meter.members::<V>([UNTRACED_BYTES, 0]));
            meter.add(Collection::of::<V::Value>().heap_bytes(seen.len, element));
        }
        value
    }

    #[inline]
    fn visit_map<A: MapAccess<'de>>(self, access: A) -> Result<V::Value, A::Error> {
        let Self(visitor, meter) = self;
        meter.descend()?;
        let mut seen = Seen::default();
        let value = visitor.visit_map(Members::<A, KEPT>(access, meter, &mut seen));
        if KEPT {
            let [key, value] = seen.sizes(meter.members::<V>([STRING_BYTES, UNTRACED_BYTES]));
            meter.add(Collection::of::<V::Value>().map_heap_bytes(seen.len, key, value));
        }
        value
    }
}

/// What a visitor has taken from a sequence or a map.
#[derive(Default)]
struct Seen {
    len: u64,
    /// The real size of an element or a key, and that of a value.
    real_bytes: [usize; 2],
}

impl Seen {
    /// See [`at_least_real`].
    #[inline]
    fn sizes(&self, [first, second]: [u64; 2]) -> [u64; 2] {
        let [real_first, real_second] = self.real_bytes;
        [first.max(real_first as u64), second.max(real_second as u64)]
    }

    #[inline]
    fn note<T, E>(&mut self, taken: &Result<Option<T>, E>) {
        self.len += u64::from(matches!(taken, Ok(Some(_))));
        self.real_bytes[0] = size_of::<T>();
    }
}

struct Members<'m, A, const KEPT: bool>(A, &'m Meter<'m>, &'m mut Seen);

impl<'de, A: SeqAccess<'de>, const KEPT: bool> SeqAccess<'de> for Members<'_, A, KEPT> {
    type Error = A::Error;

    #[inline]
    fn next_element_seed<S: DeserializeSeed<'de>>(
        &mut self,
        seed: S,
    ) -> Result<Option<S::Value>, A::Error> {
        let element = self.0.next_element_seed(Metered(seed, self.1));
        if KEPT {
            self.2.note(&element);
        }
        element
    }

    #[inline]
    fn size_hint(&self) -> Option<usize> {
        self.0.size_hint()
    }
}

impl<'de, A: MapAccess<'de>, const KEPT: bool> MapAccess<'de> for Members<'_, A, KEPT> {
    type Error = A::Error;

    #[inline]
    fn next_key_seed<S: DeserializeSeed<'de>>(
        &mut self,
        seed: S,
    ) -> Result<Option<S::Value>, A::Error> {
        if !KEPT {
            // It is the name of a field, which is not kept.
            return self.0.next_key_seed(seed);
        }
        let key = self.0.next_key_seed(Metered(seed, self.1));
        self.2.note(&key);
        key
    }

    #[inline]
    fn next_value_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<S::Value, A::Error> {
        self.2.real_bytes[1] = size_of::<S::Value>();
        self.0.next_value_seed(Metered(seed, self.1))
    }

    #[inline]
    fn size_hint(&self) -> Option<usize> {
        self.0.size_hint()
    }
}

impl<'de, 'm, A: EnumAccess<'de>> EnumAccess<'de> for Metered<'m, A> {
    type Error = A::Error;
    type Variant = Metered<'m, A::Variant>;

    #[inline]
    fn variant_seed<S: DeserializeSeed<'de>>(
        self,
        seed: S,
    ) -> Result<(S::Value, Self::Variant), A::Error> {
        let (name, variant) = self.0.variant_seed(seed)?;
        Ok((name, Metered(variant, self.1)))
    }
}

impl<'de, A: VariantAccess<'de>> VariantAccess<'de> for Metered<'_, A> {
    type Error = A::Error;

    #[inline]
    fn unit_variant(self) -> Result<(), A::Error> {
        self.0.unit_variant()
    }

    #[inline]
    fn newtype_variant_seed<S: DeserializeSeed<'de>>(self, seed: S) -> Result<S::Value, A::Error> {
        self.0.newtype_variant_seed(Metered(seed, self.1))
    }

    #[inline]
    fn tuple_variant<V: Visitor<'de>>(self, len: usize, visitor: V) -> Result<V::Value, A::Error> {
        (self.0).tuple_variant(len, Visit::<V, IN_PLACE>(visitor, self.1))
    }

    #[inline]
    fn struct_variant<V: Visitor<'de>>(
        self,
        fields: Names,
        visitor: V,
    ) -> Result<V::Value, A::Error> {
        (self.0).struct_variant(fields, Visit::<V, IN_PLACE>(visitor, self.1))
    }
}

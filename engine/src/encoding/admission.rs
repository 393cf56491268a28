//! Looks at a value before it is encoded, and refuses one that would not read back as itself.
//!
//! - A value that is nested too deeply would overflow the stack of its reader.
//! - Postcard stores no names, so it would read what follows a skipped field in that field's place.
//!   Serde announces the skip of a named field. A tuple struct that skips one is just shorter.
//! - MessagePack writes `Some(x)` as `x` and `None` as nil, so `Some(None)` would come back as `None`.

use serde::de::value::Error;
use serde::ser::{self, Error as _, Serialize, Serializer};

use super::Encoding;

/// Each struct, tuple, collection, `Some` or variant with contents is a level.
const DEPTH_MAX: u32 = 256;
/// MessagePack has a lower limit of its own, in which a `Some` or a newtype is no level. This one only
/// protects the stack of the writer.
const DEPTH_MAX_SELF_DESCRIBING: u32 = 1024;

type Walked = Result<(), Error>;
type Name = &'static str;

/// How many fields a tuple struct, or a tuple variant, reads.
pub(crate) struct Arity {
    pub name: String,
    pub variant: Option<String>,
    pub fields: usize,
}

#[inline]
pub(super) fn check<T: Serialize>(value: &T, encoding: Encoding, arities: &[Arity]) -> Walked {
    value.serialize(Walk {
        encoding,
        arities,
        depth: 0,
        is_in_some: false,
    })
}

/// A serializer that writes nothing.
#[derive(Clone, Copy)]
struct Walk<'a> {
    encoding: Encoding,
    arities: &'a [Arity],
    depth: u32,
    /// Whether only newtypes lie between this place and a `Some`.
    is_in_some: bool,
}

impl Walk<'_> {
    #[inline(always)]
    fn deeper(self, is_in_some: bool) -> Result<Self, Error> {
        let limit = match self.encoding {
            Encoding::Compact => DEPTH_MAX,
            Encoding::SelfDescribing => DEPTH_MAX_SELF_DESCRIBING,
        };
        if self.depth == limit {
            return Err(too_deep(self.encoding));
        }
        Ok(Self {
            depth: self.depth + 1,
            is_in_some,
            ..self
        })
    }

    fn tuple(self, name: Name, variant: Option<Name>, fields: usize) -> Result<Self, Error> {
        // Two types may have one name.
        let named =
            (self.arities.iter()).filter(|it| it.name == name && it.variant.as_deref() == variant);
        match named.map(|it| it.fields).min() {
            Some(least) if fields < least && self.encoding == Encoding::Compact => {
                Err(Error::custom(format_args!(
                    "it skips a field of `{}`, and so would not read back",
                    variant.unwrap_or(name)
                )))
            }
            _ => self.deeper(false),
        }
    }

    fn skip(self, field: Name) -> Walked {
        match self.encoding {
            Encoding::Compact => Err(Error::custom(format_args!(
                "it skips the field `{field}`, and so would not read back"
            ))),
            Encoding::SelfDescribing => Ok(()),
        }
    }
}

#[cold]
fn too_deep(encoding: Encoding) -> Error {
    let limit = match encoding {
        Encoding::Compact => DEPTH_MAX as usize,
        Encoding::SelfDescribing => super::message_pack::DEPTH_MAX,
    };
    Error::custom(format_args!("it is nested more than {limit} levels deep"))
}

macro_rules! accept {
    ($output:ty = $result:expr; $($method:ident($($argument:ty),*))+) => {$(
        #[inline(always)]
        fn $method(self, $(_: $argument),*) -> Result<$output, Error> {
            $result(self)
        }
    )+};
}

impl Serializer for Walk<'_> {
    type Ok = ();
    type Error = Error;
    type SerializeSeq = Self;
    type SerializeTuple = Self;
    type SerializeTupleStruct = Self;
    type SerializeTupleVariant = Self;
    type SerializeMap = Self;
    type SerializeStruct = Self;
    type SerializeStructVariant = Self;

    accept! {
        () = |_| Ok(());
        serialize_bool(bool) serialize_char(char) serialize_f32(f32) serialize_f64(f64)
        serialize_i8(i8) serialize_i16(i16) serialize_i32(i32) serialize_i64(i64)
        serialize_u8(u8) serialize_u16(u16) serialize_u32(u32) serialize_u64(u64)
        serialize_i128(i128) serialize_u128(u128) serialize_str(&str) serialize_bytes(&[u8])
        serialize_unit_struct(Name) serialize_unit_variant(Name, u32, Name)
    }

    accept! {
        Self = |walk: Self| walk.deeper(false);
        serialize_seq(Option<usize>) serialize_map(Option<usize>) serialize_tuple(usize)
        serialize_struct(Name, usize) serialize_struct_variant(Name, u32, Name, usize)
    }

    fn is_human_readable(&self) -> bool {
        self.encoding == Encoding::SelfDescribing
    }

    fn serialize_tuple_struct(self, name: Name, len: usize) -> Result<Self, Error> {
        self.tuple(name, None, len)
    }

    fn serialize_tuple_variant(
        self,
        name: Name,
        _: u32,
        variant: Name,
        len: usize,
    ) -> Result<Self, Error> {
        self.tuple(name, Some(variant), len)
    }

    #[inline]
    fn serialize_unit(self) -> Walked {
        if self.is_in_some && self.encoding == Encoding::SelfDescribing {
            let cause = "it has a `Some` of a null, which would read back as `None`";
            return Err(Error::custom(cause));
        }
        Ok(())
    }

    #[inline]
    fn serialize_none(self) -> Walked {
        self.serialize_unit()
    }

    fn serialize_some<T: Serialize + ?Sized>(self, value: &T) -> Walked {
        value.serialize(self.deeper(true)?)
    }

    fn serialize_newtype_struct<T: Serialize + ?Sized>(self, _: Name, value: &T) -> Walked {
        value.serialize(self.deeper(self.is_in_some)?)
    }

    fn serialize_newtype_variant<T: Serialize + ?Sized>(
        self,
        _: Name,
        _: u32,
        _: Name,
        value: &T,
    ) -> Walked {
        value.serialize(self.deeper(false)?)
    }
}

macro_rules! compounds {
    ($($trait:ident: $($method:ident($($argument:ty)?))+ $(, $skip:ident)?;)+) => {$(
        impl ser::$trait for Walk<'_> {
            type Ok = ();
            type Error = Error;

            $(#[inline(always)]
            fn $method<T: Serialize + ?Sized>(&mut self, $(_: $argument,)? value: &T) -> Walked {
                value.serialize(*self)
            })+

            $(fn $skip(&mut self, field: Name) -> Walked {
                self.skip(field)
            })?

            #[inline(always)]
            fn end(self) -> Walked {
                Ok(())
            }
        }
    )+};
}

compounds! {
    SerializeSeq: serialize_element();
    SerializeTuple: serialize_element();
    SerializeTupleStruct: serialize_field();
    SerializeTupleVariant: serialize_field();
    SerializeMap: serialize_key() serialize_value();
    SerializeStruct: serialize_field(Name), skip_field;
    SerializeStructVariant: serialize_field(Name), skip_field;
}

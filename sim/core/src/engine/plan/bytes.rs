//! A key or a value, and the ways in which a Plan writes one.

use std::borrow::Borrow;
use std::fmt;
use std::ops::Deref;
use std::sync::Arc;

use serde::de::{self, MapAccess, Visitor};
use serde::ser::SerializeMap;
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::limits::DATUM_BYTES_MAX;

/// Anything longer than this is written as a repeated pattern if it is one, and shown cut short.
const SHORT: usize = 32;
const PATTERN_BYTES_MAX: usize = 16;

/// An immutable byte string that is cheap to clone.
#[derive(Clone, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Bytes(Arc<[u8]>);

/// The most readable way to write some bytes.
enum Form<'a> {
    Text(&'a str),
    Integer(i64),
    Hex(&'a [u8]),
    Repeated(&'a [u8]),
    Noise(u64),
}

impl Bytes {
    /// `pattern` over and over, cut off at `length` bytes.
    pub fn repeated(pattern: &[u8], length: usize) -> Self {
        let mut bytes = pattern.repeat(length.div_ceil(pattern.len().max(1)));
        bytes.truncate(length);
        bytes.into()
    }

    /// Bytes that do not compress. They begin with `number`, by which they are known again.
    pub(crate) fn noise(number: u64, length: usize) -> Self {
        let mut bytes = Vec::with_capacity(length + 8);
        bytes.extend(number.to_le_bytes());
        while bytes.len() < length {
            let word = xxh3_64_with_seed(&(bytes.len() as u64).to_le_bytes(), number);
            bytes.extend(word.to_le_bytes());
        }
        bytes[..length].into()
    }

    pub fn integer(number: u64) -> Self {
        number.to_be_bytes()[..].into()
    }

    fn form(&self) -> Form<'_> {
        let repeats = |&period: &usize| self[period..] == self[..self.len() - period];
        if self.len() > SHORT
            && let Some(period) = (1..=PATTERN_BYTES_MAX).find(repeats)
        {
            return Form::Repeated(&self[..period]);
        }
        if let Some(number) = self.first_chunk().copied().map(u64::from_le_bytes)
            && self.len() > size_of::<u64>()
            && i64::try_from(number).is_ok()
            && *self == Self::noise(number, self.len())
        {
            return Form::Noise(number);
        }
        match (str::from_utf8(self), <[u8; 8]>::try_from(&self[..])) {
            (Ok(text), _) if !text.chars().any(char::is_control) => Form::Text(text),
            (_, Ok(word @ [0, ..])) => Form::Integer(i64::from_be_bytes(word)),
            _ => Form::Hex(self),
        }
    }
}

impl Deref for Bytes {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.0
    }
}

impl Borrow<[u8]> for Bytes {
    fn borrow(&self) -> &[u8] {
        self
    }
}

impl From<&[u8]> for Bytes {
    fn from(bytes: &[u8]) -> Self {
        Self(bytes.into())
    }
}

impl From<Vec<u8>> for Bytes {
    fn from(bytes: Vec<u8>) -> Self {
        Self(bytes.into())
    }
}

impl From<&str> for Bytes {
    fn from(text: &str) -> Self {
        text.as_bytes().into()
    }
}

/// For messages and traces. A long string is cut short in the middle.
impl fmt::Display for Bytes {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.form() {
            Form::Repeated(pattern) => write!(f, "{}…({} bytes)", Self::from(pattern), self.len()),
            Form::Noise(number) => write!(f, "noise {number}({} bytes)", self.len()),
            _ if self.len() > SHORT => {
                let [head, tail] = [&self[..10], &self[self.len() - 10..]].map(Self::from);
                write!(f, "{head}…{tail}({} bytes)", self.len())
            }
            Form::Text(text) => write!(f, "{text:?}"),
            Form::Integer(number) => write!(f, "{number}"),
            Form::Hex(bytes) => write!(f, "0x{}", hex(bytes)),
        }
    }
}

impl fmt::Debug for Bytes {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl Serialize for Bytes {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match self.form() {
            Form::Text(text) => serializer.serialize_str(text),
            Form::Integer(number) => serializer.serialize_i64(number),
            Form::Hex(bytes) => serializer.collect_map([("hex", hex(bytes))]),
            Form::Repeated(pattern) => {
                let mut table = serializer.serialize_map(Some(2))?;
                table.serialize_entry("repeat", &Self::from(pattern))?;
                table.serialize_entry("length", &self.len())?;
                table.end()
            }
            Form::Noise(number) => {
                serializer.collect_map([("noise", number), ("length", self.len() as u64)])
            }
        }
    }
}

impl<'de> Deserialize<'de> for Bytes {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(BytesVisitor)
    }
}

struct BytesVisitor;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Spelled {
    hex: Option<String>,
    repeat: Option<Bytes>,
    noise: Option<u64>,
    length: Option<usize>,
}

impl<'de> Visitor<'de> for BytesVisitor {
    type Value = Bytes;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(
            r#"text, an integer from 0 up, { hex = "6100" }, { repeat = "ab", length = 100 } or { noise = 1, length = 100 }"#,
        )
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<Bytes, E> {
        within_limit(text.len()).map(|()| text.into())
    }

    fn visit_u64<E: de::Error>(self, number: u64) -> Result<Bytes, E> {
        Ok(Bytes::integer(number))
    }

    fn visit_i64<E: de::Error>(self, number: i64) -> Result<Bytes, E> {
        let negative = |_| E::invalid_value(de::Unexpected::Signed(number), &self);
        u64::try_from(number).map(Bytes::integer).map_err(negative)
    }

    fn visit_map<A: MapAccess<'de>>(self, table: A) -> Result<Bytes, A::Error> {
        let spelled = Spelled::deserialize(de::value::MapAccessDeserializer::new(table))?;
        match (spelled.hex, spelled.repeat, spelled.noise, spelled.length) {
            (Some(digits), None, None, None) => {
                within_limit(digits.len() / 2)?;
                let refusal = || de::Error::custom("`hex` takes pairs of the digits 0-9 and a-f");
                unhex(&digits).map(Bytes::from).ok_or_else(refusal)
            }
            (None, Some(pattern), None, Some(_)) if pattern.is_empty() => {
                Err(de::Error::custom("`repeat` cannot be empty"))
            }
            (None, None, Some(number), Some(length)) => {
                within_limit(length).map(|()| Bytes::noise(number, length))
            }
            (None, Some(pattern), None, Some(length)) => {
                within_limit(length).map(|()| Bytes::repeated(&pattern, length))
            }
            _ => Err(de::Error::invalid_value(de::Unexpected::Map, &self)),
        }
    }
}

fn within_limit<E: de::Error>(length: usize) -> Result<(), E> {
    if length > DATUM_BYTES_MAX {
        return Err(E::custom(format_args!(
            "a key or value has {length} bytes, and the limit is {DATUM_BYTES_MAX}"
        )));
    }
    super::limits::spend(length).map_err(E::custom)
}

pub(crate) fn hex(bytes: &[u8]) -> String {
    let digits = bytes.iter().flat_map(|byte| [byte >> 4, byte & 15]);
    digits
        .map(|digit| char::from(b"0123456789abcdef"[usize::from(digit)]))
        .collect()
}

pub(crate) fn unhex(digits: &str) -> Option<Vec<u8>> {
    let digit = |byte: u8| char::from(byte).to_digit(16);
    let (pairs, rest) = digits.as_bytes().as_chunks();
    let bytes = pairs
        .iter()
        .map(|&[high, low]| Some((digit(high)? << 4 | digit(low)?) as u8));
    rest.is_empty().then(|| bytes.collect())?
}

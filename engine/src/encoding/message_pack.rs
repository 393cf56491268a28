//! The self-describing encoding: MessagePack, with the names of fields and variants.
//!
//! Types take their human-readable forms. Serde asks for those whenever it has buffered a value, as
//! it does for `flatten` and `untagged`, so an `IpAddr` there would not read back in its other form.

use rmp::Marker;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::meter::Meter;

/// Of arrays and maps. It also bounds what serde buffers, which it reads without the meter.
pub(super) const DEPTH_MAX: usize = 128;

#[inline(never)]
pub(super) fn append<T: Serialize>(
    out: &mut Vec<u8>,
    value: &T,
) -> Result<(), rmp_serde::encode::Error> {
    let serializer = rmp_serde::Serializer::new(out).with_struct_map();
    value.serialize(&mut serializer.with_human_readable())
}

#[inline(never)]
pub(super) fn take<'a, T: DeserializeOwned>(
    bytes: &'a [u8],
    meter: &Meter<'_>,
) -> Result<(T, &'a [u8]), String> {
    let rest = skip_value(bytes).map_err(|flaw| flaw.to_string())?;
    let value = &bytes[..bytes.len() - rest.len()];
    let mut deserializer = rmp_serde::Deserializer::from_read_ref(value).with_human_readable();
    let value = meter
        .deserialize(&mut deserializer)
        .map_err(|cause| cause.to_string())?;
    Ok((value, rest))
}

#[derive(Debug, thiserror::Error)]
enum Flaw {
    #[error("it is nested more than {DEPTH_MAX} levels deep")]
    TooDeep,
    #[error("it is not well-formed MessagePack")]
    Malformed,
}

/// What follows the first value. The decoder's own limit on depth does not count enums, and it
/// passes on any length that the bytes claim, so both are checked here first.
fn skip_value(mut bytes: &[u8]) -> Result<&[u8], Flaw> {
    // How many values the innermost array or map has left, and each one around it.
    let (mut left, mut outer) = (1, Vec::new());
    loop {
        while left == 0 {
            match outer.pop() {
                Some(next) => left = next,
                None => return Ok(bytes),
            }
        }
        left -= 1;
        if let Some(values) = skip_head(&mut bytes).ok_or(Flaw::Malformed)? {
            if outer.len() == DEPTH_MAX {
                return Err(Flaw::TooDeep);
            }
            outer.push(std::mem::replace(&mut left, values));
        }
    }
}

/// Skips a scalar, or the header of an array or a map, for which it gives the count of values.
fn skip_head(bytes: &mut &[u8]) -> Option<Option<u64>> {
    use Marker::*;

    let marker = Marker::from_u8(*bytes.split_off_first()?);
    let mut number = |width| {
        let digits = bytes.split_off(..width)?.iter();
        Some(digits.fold(0, |sum, &digit| sum << 8 | u64::from(digit)))
    };
    let length = match marker {
        FixArray(count) => return Some(Some(count.into())),
        Array16 => return Some(Some(number(2)?)),
        Array32 => return Some(Some(number(4)?)),
        FixMap(count) => return Some(Some(2 * u64::from(count))),
        Map16 => return Some(Some(2 * number(2)?)),
        Map32 => return Some(Some(2 * number(4)?)),
        Null | True | False | FixPos(_) | FixNeg(_) => 0,
        U8 | I8 => 1,
        U16 | I16 | FixExt1 => 2,
        FixExt2 => 3,
        U32 | I32 | F32 => 4,
        FixExt4 => 5,
        U64 | I64 | F64 => 8,
        FixExt8 => 9,
        FixExt16 => 17,
        FixStr(length) => length.into(),
        Str8 | Bin8 => number(1)?,
        Str16 | Bin16 => number(2)?,
        Str32 | Bin32 => number(4)?,
        Ext8 => number(1)? + 1,
        Ext16 => number(2)? + 1,
        Ext32 => number(4)? + 1,
        Reserved => return None,
    };
    bytes.split_off(..usize::try_from(length).ok()?)?;
    Some(None)
}

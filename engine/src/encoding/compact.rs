//! The compact encoding: postcard.

use postcard::de_flavors::{Flavor, Slice};
use serde::de::DeserializeOwned;

use super::meter::Meter;
use super::stack::Stack;

#[inline]
pub(super) fn take<'a, T: DeserializeOwned>(
    bytes: &'a [u8],
    meter: &Meter<'_>,
) -> Result<(T, &'a [u8]), String> {
    let mut deserializer = postcard::Deserializer::from_bytes(bytes);
    let value = meter.deserialize(&mut deserializer).map_err(explain)?;
    Ok((value, deserializer.finalize().map_err(explain)?))
}

/// As [`take`], with no meter's calls on the stack, so that the deepest values fit.
#[cold]
#[inline(never)]
pub(super) fn take_unmetered<'a, T: DeserializeOwned>(
    bytes: &'a [u8],
    stack: &'a Stack,
) -> Option<(T, usize)> {
    let mut deserializer = postcard::Deserializer::from_flavor(Guarded(Slice::new(bytes), stack));
    let value = T::deserialize(&mut deserializer).ok()?;
    Some((value, bytes.len() - deserializer.finalize().ok()?.len()))
}

#[cold]
fn explain(error: postcard::Error) -> String {
    match error {
        postcard::Error::WontImplement => "the type needs a self-describing encoding".to_owned(),
        error => error.to_string(),
    }
}

/// Each level of a recursive value begins with a tag or a length, which is read a byte at a time.
struct Guarded<'de>(Slice<'de>, &'de Stack);

impl<'de> Flavor<'de> for Guarded<'de> {
    type Remainder = &'de [u8];
    type Source = &'de [u8];

    #[inline(never)]
    fn pop(&mut self) -> postcard::Result<u8> {
        match self.1.has_room() {
            true => self.0.pop(),
            false => Err(postcard::Error::SerdeDeCustom),
        }
    }

    fn size_hint(&self) -> Option<usize> {
        self.0.size_hint()
    }

    fn try_take_n(&mut self, count: usize) -> postcard::Result<&'de [u8]> {
        self.0.try_take_n(count)
    }

    fn finalize(self) -> postcard::Result<&'de [u8]> {
        self.0.finalize()
    }
}

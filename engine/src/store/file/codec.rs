//! The pieces that every structure in the file is made of.

use xxhash_rust::xxh3::xxh3_64;

/// Appends a varint: seven bits to a byte, lowest first, the top bit set in all but the last.
#[inline]
pub(super) fn put(out: &mut Vec<u8>, mut number: u64) {
    while number >= 0x80 {
        out.push(number as u8 | 0x80);
        number >>= 7;
    }
    out.push(number as u8);
}

/// The length of a varint.
pub(super) fn number_bytes(number: u64) -> u64 {
    u64::from(number.max(1).ilog2() / 7 + 1)
}

pub(super) fn put_bytes(out: &mut Vec<u8>, bytes: &[u8]) {
    put(out, bytes.len() as u64);
    out.extend_from_slice(bytes);
}

pub(super) fn put_list<T>(out: &mut Vec<u8>, items: &[T], put_item: impl Fn(&T, &mut Vec<u8>)) {
    put(out, items.len() as u64);
    for item in items {
        put_item(item, out);
    }
}

/// Takes values off the front of some bytes. Each method returns `None` for malformed ones.
#[derive(Clone)]
pub(super) struct Reader<'a>(pub &'a [u8]);

impl<'a> Reader<'a> {
    /// Decodes a value that takes up all of `bytes`.
    pub(super) fn whole<T>(
        bytes: &'a [u8],
        decode: impl FnOnce(&mut Self) -> Option<T>,
    ) -> Option<T> {
        let mut reader = Self(bytes);
        decode(&mut reader).filter(|_| reader.is_empty())
    }

    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Finding an object in its block is mostly this, on numbers of one byte or two.
    #[inline(always)]
    pub(super) fn number(&mut self) -> Option<u64> {
        let (number, rest) = match *self.0 {
            [low @ ..0x80, ref rest @ ..] => (low.into(), rest),
            [low, high @ ..0x80, ref rest @ ..] => {
                (u64::from(high) << 7 | u64::from(low & 0x7f), rest)
            }
            _ => return self.long_number(),
        };
        self.0 = rest;
        Some(number)
    }

    fn long_number(&mut self) -> Option<u64> {
        let (mut number, mut shift) = (0, 0);
        loop {
            let byte = *self.0.split_off_first()?;
            number |= u64::from(byte & 0x7f).checked_shl(shift)?;
            if byte < 0x80 {
                return Some(number);
            }
            shift += 7;
        }
    }

    /// Eight bytes, little-endian.
    pub(super) fn word(&mut self) -> Option<u64> {
        let (word, rest) = self.0.split_first_chunk()?;
        self.0 = rest;
        Some(u64::from_le_bytes(*word))
    }

    #[inline(always)]
    pub(super) fn bytes(&mut self) -> Option<&'a [u8]> {
        let length = usize::try_from(self.number()?).ok()?;
        self.0.split_off(..length)
    }

    /// The list grows as its items decode, so a false count allocates nothing.
    pub(super) fn list<T>(&mut self, item: impl Fn(&mut Self) -> Option<T>) -> Option<Vec<T>> {
        (0..self.number()?).map(|_| item(self)).collect()
    }
}

/// Some bytes of the file, and their checksum. Whatever refers to bytes vouches for them, so bytes
/// that are stale or in the wrong place fail as surely as bytes that are damaged.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct Extent {
    pub offset: u64,
    pub length: u64,
    pub checksum: u64,
}

impl Extent {
    pub(super) fn of(bytes: &[u8], offset: u64) -> Self {
        Self {
            offset,
            length: bytes.len() as u64,
            checksum: xxh3_64(bytes),
        }
    }

    pub(super) fn end(&self) -> u64 {
        self.offset.saturating_add(self.length)
    }

    pub(super) fn span(&self) -> std::ops::Range<u64> {
        self.offset..self.end()
    }

    pub(super) fn encode(&self, out: &mut Vec<u8>) {
        put(out, self.offset);
        put(out, self.length);
        out.extend(self.checksum.to_le_bytes());
    }

    pub(super) fn decode(reader: &mut Reader<'_>) -> Option<Self> {
        let extent = Self {
            offset: reader.number()?,
            length: reader.number()?,
            checksum: reader.word()?,
        };
        (extent.offset >= super::header::DATA_START && extent.length > 0).then_some(extent)
    }
}

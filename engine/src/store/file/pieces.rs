//! Where a manifest is stored: whole, or in a chain of pieces if a full disk has no room for that.
//!
//! ```text
//! piece: list of no or one extent, that of the next piece | the next bytes of the manifest
//! ```
//!
//! The free segments of a full disk may all lie apart. Nothing could ever be freed again if a
//! checkpoint needed two of them side by side.

use super::codec::{Extent, Reader, put_list};
use super::device::{Device, damaged};
use super::header::{Header, Version};
use super::space::{Appender, Stream};
use super::table::Manifest;
use crate::Result;

const WHAT: &str = "the manifest";
/// A count, and an extent in a file of any size.
const LINK_BYTES_MAX: u64 = 1 + 10 + 4 + 8;

/// Returns where the manifest went, first piece first.
pub(super) fn append(
    appender: &mut Appender<'_>,
    manifest: &Manifest,
    stream: Stream,
) -> Result<Vec<Extent>> {
    let bytes = manifest.encode();
    if appender.make_room_in_one_piece(bytes.len() as u64)? {
        return Ok(vec![appender.append(&bytes, stream)?]);
    }
    let mut pieces = Vec::new();
    let share = manifest.geometry.segment_bytes() - LINK_BYTES_MAX;
    for part in bytes.chunks(share as usize).rev() {
        let mut piece = Vec::new();
        put_list(
            &mut piece,
            pieces.last().copied().as_slice(),
            Extent::encode,
        );
        piece.extend_from_slice(part);
        pieces.push(appender.append(&piece, stream)?);
    }
    pieces.reverse();
    Ok(pieces)
}

/// The header of a manifest that is in `pieces`.
pub(super) fn header(generation: u64, pieces: &[Extent]) -> Header {
    Header {
        version: match pieces {
            [_] => Version::WholeManifest,
            _ => Version::ManifestInPieces,
        },
        generation,
        manifest: pieces[0],
    }
}

/// The manifest that `header` names, and where it is.
pub(super) fn load(device: &Device, header: &Header) -> Result<(Manifest, Vec<Extent>)> {
    let first = header.manifest;
    if header.version == Version::WholeManifest {
        return Ok((device.decode(first, WHAT, Manifest::decode)?, vec![first]));
    }
    let malformed = || damaged(WHAT, first.offset, "is malformed");
    let (mut bytes, mut pieces, mut next) = (Vec::new(), Vec::new(), Some(first));
    let mut unread_bytes = device.length();
    while let Some(extent) = next {
        let piece = device.load(extent, WHAT)?;
        // So a chain that leads back into itself ends.
        unread_bytes = unread_bytes
            .checked_sub(extent.length)
            .ok_or_else(malformed)?;
        let mut reader = Reader(&piece);
        next = reader.list(Extent::decode).ok_or_else(malformed)?.pop();
        bytes.extend_from_slice(reader.0);
        pieces.push(extent);
    }
    let manifest = Reader::whole(&bytes, Manifest::decode).ok_or_else(malformed)?;
    Ok((manifest, pieces))
}

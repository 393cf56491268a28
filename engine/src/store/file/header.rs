//! The two copies of the header, which name the current checkpoint.
//!
//! ```text
//! magic: 8 bytes | version: u64 | generation: u64 | manifest: 3 × u64 | 0: u64 | checksum: u64
//! ```
//!
//! The magic, the version and the checksum keep their places in every version.

use xxhash_rust::xxh3::xxh3_64;

use super::codec::Extent;
use super::device::Device;
use crate::{Error, Result};

const MAGIC: [u8; 8] = *b"Treefall";
const HEADER_BYTES: usize = 64;

/// Where the copies are, in the order in which they are written. Each has a page to itself.
pub(super) const COPIES: [u64; 2] = [0, 4096];
/// Where the first segment starts.
pub(super) const DATA_START: u64 = 8192;

/// A header has the lowest version that can say what it must.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Version {
    /// The extent holds the manifest.
    #[default]
    WholeManifest = 1,
    /// The extent holds the first piece of the manifest.
    ManifestInPieces = 2,
}

impl Version {
    const ALL: [Self; 2] = [Self::WholeManifest, Self::ManifestInPieces];
    const LATEST: u64 = Self::ManifestInPieces as u64;
}

/// The default is the header of a store that has had no checkpoint, and so has no manifest.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Header {
    pub version: Version,
    /// Counts checkpoints.
    pub generation: u64,
    pub manifest: Extent,
}

/// What the start of a file holds.
pub(super) struct Headers {
    pub newest: Header,
    /// Both copies are that header.
    pub agree: bool,
    /// There is no copy yet, since the file is empty or its creation was interrupted.
    pub is_blank: bool,
}

impl Header {
    pub(super) fn is_initial(&self) -> bool {
        self.generation == 0
    }

    pub(super) fn encode(&self) -> Vec<u8> {
        let Extent {
            offset,
            length,
            checksum,
        } = self.manifest;
        let version = self.version as u64;
        let words = [version, self.generation, offset, length, checksum, 0];
        let mut bytes = [&MAGIC, words.map(u64::to_le_bytes).as_flattened()].concat();
        bytes.extend(xxh3_64(&bytes).to_le_bytes());
        bytes
    }
}

/// One copy, whatever state it is in.
struct Slot<'a>(&'a [u8]);

impl Slot<'_> {
    fn word(&self, index: usize) -> u64 {
        let word = self.0.as_chunks().0.get(index);
        word.map_or(0, |word| u64::from_le_bytes(*word))
    }

    /// The version, if the copy is intact.
    fn version(&self) -> Option<u64> {
        let (covered, _) = self.0.split_at_checked(HEADER_BYTES - 8)?;
        (covered.starts_with(&MAGIC) && xxh3_64(covered) == self.word(7)).then(|| self.word(1))
    }

    /// Whether it starts as a header does, but for a few damaged bytes or an early end.
    fn is_recognisable(&self) -> bool {
        let signature = [MAGIC, 1u64.to_le_bytes()].concat();
        let pairs = self.0.iter().zip(&signature);
        let alike = pairs.filter(|(found, expected)| found == expected).count();
        alike > 12 || (alike > 0 && alike == self.0.len())
    }

    fn decode(&self) -> Option<Header> {
        let found = self.version()?;
        Some(Header {
            version: Version::ALL.into_iter().find(|&it| it as u64 == found)?,
            generation: self.word(2),
            manifest: Extent {
                offset: self.word(3),
                length: self.word(4),
                checksum: self.word(5),
            },
        })
    }
}

impl Headers {
    pub(super) fn read(device: &Device) -> Result<Self> {
        let start = device.read(0, device.length().min(DATA_START), "the header")?;
        let copies = COPIES.map(|offset| {
            let rest = start.get(offset as usize..).unwrap_or_default();
            Slot(&rest[..rest.len().min(HEADER_BYTES)])
        });
        if let Some(found) = copies
            .iter()
            .filter_map(Slot::version)
            .find(|&v| v > Version::LATEST)
        {
            return Err(Error::NewerFormat {
                part: "the file",
                found: found.try_into().unwrap_or(u32::MAX),
                supported: Version::LATEST as u32,
            });
        }
        let headers = [copies[0].decode(), copies[1].decode()];
        if let Some(newest) = headers.into_iter().flatten().max_by_key(|h| h.generation) {
            device.require(DATA_START, "the header")?;
            let agree = headers[0] == headers[1];
            return Ok(Self {
                newest,
                agree,
                is_blank: false,
            });
        }
        if device.length() == 0 || device.length() == DATA_START && is_being_created(&start) {
            return Ok(Self {
                newest: Header::default(),
                agree: false,
                is_blank: true,
            });
        }
        if !copies.iter().any(Slot::is_recognisable) {
            return Err(Error::Foreign);
        }
        device.require(DATA_START, "the header")?;
        let cause = "both copies of the header fail their checksums";
        Err(Error::Corrupt(cause.to_owned()))
    }
}

/// Whether `start` is zeros with some part of the first header that a store ever gets.
fn is_being_created(start: &[u8]) -> bool {
    let initial = Header::default().encode().into_iter();
    let mut pairs = start.iter().zip(initial.chain(std::iter::repeat(0)));
    pairs.all(|(&found, expected)| found == 0 || found == expected)
}

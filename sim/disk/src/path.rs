//! Paths, which may hold any bytes and always print as text.

use std::fmt::{self, Write};
use std::io::{self, ErrorKind};
use std::path::{Component, Path};
use std::sync::Arc;

use serde::{Deserialize, Serialize};

/// A path from the root, with `/` between its parts on every platform. The root is empty.
///
/// A directory sorts ahead of all that is in it.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(from = "TextOrBytes", into = "TextOrBytes")]
pub struct Name(Arc<[u8]>);

/// Any bytes in JSON: as text if they are UTF-8, and otherwise as numbers.
#[derive(Clone, Serialize, Deserialize)]
#[serde(untagged)]
pub enum TextOrBytes {
    Text(String),
    Bytes(Vec<u8>),
}

impl TextOrBytes {
    pub fn of(bytes: &[u8]) -> Self {
        String::from_utf8(bytes.to_vec())
            .map_or_else(|error| Self::Bytes(error.into_bytes()), Self::Text)
    }

    pub fn bytes(&self) -> &[u8] {
        match self {
            Self::Text(text) => text.as_bytes(),
            Self::Bytes(bytes) => bytes,
        }
    }
}

impl From<TextOrBytes> for Name {
    fn from(spelling: TextOrBytes) -> Self {
        Self(spelling.bytes().into())
    }
}

impl From<Name> for TextOrBytes {
    fn from(name: Name) -> Self {
        Self::of(&name.0)
    }
}

impl Name {
    /// The working directory is the root, and `..` undoes the part before it.
    pub fn new(path: &Path) -> io::Result<Self> {
        let mut name = Self::default();
        for component in path.components() {
            match component {
                Component::Normal(part) => {
                    name = name.join(part.to_str().ok_or(ErrorKind::InvalidFilename)?.as_bytes());
                }
                Component::ParentDir => name = name.parent(),
                Component::Prefix(_) | Component::RootDir | Component::CurDir => {}
            }
        }
        Ok(name)
    }

    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }

    pub fn is_root(&self) -> bool {
        self.0.is_empty()
    }

    pub fn parts(&self) -> impl Iterator<Item = &[u8]> {
        let parts = self.0.split(|&byte| byte == b'/');
        parts.filter(|part| !part.is_empty())
    }

    pub fn last(&self) -> &[u8] {
        self.parts().last().unwrap_or_default()
    }

    pub fn parent(&self) -> Self {
        let end = self.0.iter().rposition(|&byte| byte == b'/');
        Self(self.0[..end.unwrap_or(0)].into())
    }

    pub fn join(&self, part: &[u8]) -> Self {
        match self.is_root() {
            true => Self(part.into()),
            false => Self([&self.0, part].join(&b'/').into()),
        }
    }

    /// Where a symbolic link of this name leads, if it holds `target`.
    pub(super) fn through(&self, target: &[u8]) -> Self {
        let start = match target {
            [b'/', ..] => Self::default(),
            _ => self.parent(),
        };
        let parts = target.split(|&byte| byte == b'/');
        parts.fold(start, |name, part| match part {
            b"" | b"." => name,
            b".." => name.parent(),
            part => name.join(part),
        })
    }

    /// The rest of it, if it is at any depth below `directory`.
    pub fn below(&self, directory: &Self) -> Option<&[u8]> {
        match directory.is_root() {
            true => (!self.is_root()).then_some(&self.0),
            false => self.0.strip_prefix(&*directory.0)?.strip_prefix(b"/"),
        }
    }
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        Text(if self.is_root() { b"." } else { &self.0 }).fmt(f)
    }
}

/// Bytes on one line, with `\xNN` for each that is no printable character.
pub struct Text<'a>(pub &'a [u8]);

impl fmt::Display for Text<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let escape = |f: &mut fmt::Formatter<'_>, bytes: &[u8]| {
            bytes.iter().try_for_each(|byte| write!(f, "\\x{byte:02x}"))
        };
        for chunk in self.0.utf8_chunks() {
            for character in chunk.valid().chars() {
                match character.is_control() {
                    true => escape(f, character.encode_utf8(&mut [0; 4]).as_bytes())?,
                    false => f.write_char(character)?,
                }
            }
            escape(f, chunk.invalid())?;
        }
        Ok(())
    }
}

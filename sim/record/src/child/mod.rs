//! Child processes that answer requests: a campaign's workers, engines on real files, and drivers.
//!
//! A [`Forker`] makes copies of this process, and a [`Connection`] talks to a copy or to a command.

mod connection;
mod forker;

use std::io::{self, Read};

pub use connection::{Connection, Received};
pub use forker::Forker;

/// A copy's messages each come after their length, in this form.
type Header = [u8; size_of::<u64>()];

pub fn framed(message: &[u8]) -> Vec<u8> {
    [&(message.len() as u64).to_le_bytes(), message].concat()
}

/// For a copy: waits for the next request.
pub fn read_message(from: &mut impl Read) -> io::Result<Vec<u8>> {
    let mut header = Header::default();
    from.read_exact(&mut header)?;
    let mut message = vec![0; u64::from_le_bytes(header) as usize];
    from.read_exact(&mut message).map(|()| message)
}

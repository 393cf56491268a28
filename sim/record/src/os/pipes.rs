//! Listening to other processes, and telling how one has ended.

#![allow(unsafe_code)]

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::os::unix::process::ExitStatusExt;
use std::process::ExitStatus;
use std::time::Duration;

use sendfd::RecvWithFd;

use crate::os::Tail;
use crate::os::tail::OVERFLOW;

#[derive(Clone, Copy)]
#[repr(i16)]
pub(crate) enum Interest {
    Read = libc::POLLIN,
    Write = libc::POLLOUT,
}

fn polled(file: Option<(BorrowedFd<'_>, Interest)>) -> libc::pollfd {
    let (fd, events) = file.map_or((-1, 0), |(file, interest)| {
        (file.as_raw_fd(), interest as i16)
    });
    libc::pollfd {
        fd,
        events,
        revents: 0,
    }
}

fn poll(files: &mut [libc::pollfd], patience: Duration) {
    let millis = patience.as_micros().div_ceil(1000) as libc::c_int;
    // SAFETY: the pointer and the count are those of a slice.
    unsafe { libc::poll(files.as_mut_ptr(), files.len() as libc::nfds_t, millis) };
}

/// The first of `files` on which a read would return, having waited up to `patience` for one.
pub(crate) fn first_readable(files: &[BorrowedFd<'_>], patience: Duration) -> Option<usize> {
    let mut files = Vec::from_iter(files.iter().map(|&it| polled(Some((it, Interest::Read)))));
    poll(&mut files, patience);
    files.iter().position(|file| file.revents != 0)
}

/// On which of `files` the call would return, having waited up to `patience` for one.
pub(crate) fn ready<const N: usize>(
    files: [Option<(BorrowedFd<'_>, Interest)>; N],
    patience: Duration,
) -> [bool; N] {
    let mut files = files.map(polled);
    poll(&mut files, patience);
    files.map(|file| file.revents != 0)
}

/// From now on a call on `file` that would wait fails.
pub(crate) fn stop_blocking(file: &impl AsRawFd) {
    // SAFETY: it takes no pointer.
    unsafe { libc::fcntl(file.as_raw_fd(), libc::F_SETFL, libc::O_NONBLOCK) };
}

/// Waits for a number, and takes the files that have been sent with it.
pub(crate) fn receive(socket: &UnixStream) -> io::Result<(i32, Vec<OwnedFd>)> {
    let (mut number, mut files) = ([0; 4], [0; 2]);
    match socket.recv_with_fd(&mut number, &mut files) {
        Err(error) if error.kind() == io::ErrorKind::Interrupted => receive(socket),
        Err(error) => Err(error),
        Ok((0, _)) => Err(io::ErrorKind::UnexpectedEof.into()),
        Ok((_, count)) => {
            // SAFETY: the kernel has just opened each for this process.
            let own = |&file| unsafe { OwnedFd::from_raw_fd(file) };
            Ok((
                i32::from_le_bytes(number),
                files[..count].iter().map(own).collect(),
            ))
        }
    }
}

/// Describes the end of a process, given the last that the process wrote to standard error.
pub fn how_it_ended(status: ExitStatus, words: &Tail) -> String {
    match (status.signal(), status.code()) {
        _ if String::from_utf8_lossy(words.bytes()).contains(OVERFLOW) => {
            "a stack overflow".to_owned()
        }
        (Some(signal), _) => super::signals::signal_name(signal),
        (None, code) => format!("an exit with status {}", code.unwrap_or_default()),
    }
}

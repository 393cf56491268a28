//! A small copy of this process that is under the filter already, and that makes copies of itself.
//!
//! To copy a process that has a disk model in it, and to compile the filter for that, takes longer than
//! most engines do to open.

use std::io::{self, ErrorKind};
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::thread;

use super::filter::filter;
use super::sys::{self, Tid};
use super::tracer::{Launch, explained};
use crate::os::{self, Pid};

/// A copy goes on with the stack of the thread that it was made from.
const STACK_BYTES: usize = 16 << 20;

pub struct Forker {
    socket: UnixStream,
    process: Pid,
}

impl Forker {
    /// Each copy runs `run` with the socket that it is given, and must change no file until it hears from that.
    pub fn new(run: impl Fn(UnixStream) + Send) -> io::Result<Self> {
        let (socket, far_end) = UnixStream::pair()?;
        let start = move || os::fork(|| _ = make_copies(far_end, run));
        let builder = thread::Builder::new()
            .name("engine".to_owned())
            .stack_size(STACK_BYTES);
        let started =
            thread::scope(|scope| builder.spawn_scoped(scope, start).map(|it| it.join()))?;
        let process = started.unwrap_or_else(|it| std::panic::resume_unwind(it))?;
        Ok(Self { socket, process })
    }

    /// Makes a copy that has `socket`, and that prints to `output`.
    pub fn fork(&self, socket: UnixStream, output: OwnedFd) -> io::Result<Launch> {
        sys::send(&self.socket, 0, &[socket.as_fd(), output.as_fd()])?;
        match sys::receive(&self.socket)?.0 {
            id @ 1.. => Ok(Launch::Copy(id)),
            code => Err(explained(io::Error::from_raw_os_error(-code))),
        }
    }
}

impl Drop for Forker {
    fn drop(&mut self) {
        Tid(self.process.0).signal(libc::SIGKILL);
        let _ = self.process.wait();
    }
}

/// It has no tracer, so it makes none of the calls that the filter stops.
fn make_copies(socket: UnixStream, run: impl Fn(UnixStream)) -> io::Result<()> {
    let _ = os::release_files(&socket);
    let confined = sys::confine(&filter()).map_err(|it| it.raw_os_error());
    sys::reap_children(true);
    loop {
        let files = <[OwnedFd; 2]>::try_from(sys::receive(&socket)?.1);
        let [theirs, output] = files.map_err(|_| ErrorKind::InvalidData)?;
        let copy = || {
            sys::reap_children(false);
            sys::heed_signals();
            os::redirect_stdout(&output);
            os::redirect_stderr(&output);
            run(theirs.into());
        };
        let forked = confined.and_then(|()| os::fork(copy).map_err(|it| it.raw_os_error()));
        sys::send(
            &socket,
            forked.map_or_else(|code| -code.unwrap_or(libc::EIO), |it| it.0),
            &[],
        )?;
    }
}

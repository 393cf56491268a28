//! A small copy of this process that does nothing but make copies of itself, one at a time.
//!
//! The forker runs no engine, so it is still sound when a copy has died, and has no other thread that
//! could hold a lock. It is also far quicker to copy than a process that has a disk model in it.

use std::io::{self, ErrorKind};
use std::net::Shutdown;
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixStream;
use std::os::unix::process::ExitStatusExt;
use std::process::ExitStatus;
use std::thread;

use sendfd::SendWithFd;

use super::Connection;
use crate::os::{self, Pid};

pub struct Forker {
    socket: UnixStream,
    process: Pid,
}

impl Forker {
    /// The forker calls `prepare` once, and `clean_up` after each copy has ended. A copy calls `serve`
    /// with the far end of its [`Connection`].
    pub fn new(
        prepare: fn() -> io::Result<()>,
        serve: impl Fn(UnixStream) + Send,
        clean_up: fn(Pid),
    ) -> io::Result<Self> {
        let (socket, far_end) = UnixStream::pair()?;
        let start = move || {
            os::fork(move || {
                // Without `/dev/fd` they stay open, which can only hold others up.
                let _ = os::release_files(&far_end);
                make_copies(&far_end, prepare(), &serve, clean_up);
            })
        };
        // A copy goes on with the stack of the thread that it was made from.
        let builder = thread::Builder::new()
            .name("subject".to_owned())
            .stack_size(os::STACK_BYTES);
        let started = os::on_bare_thread(|| {
            thread::scope(|scope| builder.spawn_scoped(scope, start).ok()?.join().ok())
        });
        let process = started.flatten().ok_or(ErrorKind::OutOfMemory)??;
        Ok(Self { socket, process })
    }

    /// Ends the last copy, and makes another. The connection has what that writes to standard error.
    pub fn fork(&self) -> io::Result<(Pid, Connection)> {
        let ((socket, far_end), (stderr, stderr_writer)) = (UnixStream::pair()?, io::pipe()?);
        let files = [far_end.as_raw_fd(), stderr_writer.as_raw_fd()];
        self.socket.send_with_fd(&[0; 4], &files)?;
        match os::receive(&self.socket)?.0 {
            id @ 1.. => Ok((Pid(id), Connection::to_copy(socket, stderr)?)),
            code => Err(io::Error::from_raw_os_error(-code)),
        }
    }

    /// Kills the last copy, unless it has ended. Returns how it did end.
    pub fn end(&self) -> io::Result<ExitStatus> {
        self.socket.send_with_fd(&[0; 4], &[])?;
        Ok(ExitStatus::from_raw(os::receive(&self.socket)?.0))
    }
}

impl Drop for Forker {
    fn drop(&mut self) {
        let _ = self.socket.shutdown(Shutdown::Both);
        let _ = self.process.wait();
    }
}

/// Answers until the other end of `socket` is closed, as it also is when that process is killed.
fn make_copies(
    socket: &UnixStream,
    prepared: io::Result<()>,
    serve: &dyn Fn(UnixStream),
    clean_up: fn(Pid),
) {
    let code = |error: &io::Error| -error.raw_os_error().unwrap_or(libc::EIO);
    let mut last: Option<Pid> = None;
    loop {
        let request = os::receive(socket);
        let status = last.take().and_then(|copy| {
            copy.kill();
            copy.wait().inspect(|_| clean_up(copy)).ok()
        });
        let reply = match (
            request.map(|(_, files)| <[_; 2]>::try_from(files)),
            &prepared,
        ) {
            (Err(_), _) => return,
            (Ok(Err(_)), _) => status.map_or(0, ExitStatus::into_raw),
            (_, Err(error)) => code(error),
            (Ok(Ok([theirs, stderr])), Ok(())) => {
                let forked = os::fork(|| {
                    os::redirect_stderr(&stderr);
                    // Unlike the one that was received, a duplicate is closed when a program is run.
                    let duplicate = theirs.try_clone();
                    drop((theirs, stderr));
                    duplicate.into_iter().for_each(|it| serve(it.into()));
                });
                last = forked.as_ref().ok().copied();
                forked.map_or_else(|error| code(&error), |copy| copy.0)
            }
        };
        let _ = socket.send_with_fd(&reply.to_le_bytes(), &[]);
    }
}

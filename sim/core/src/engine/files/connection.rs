//! This end of the pipes to an engine's process. Nothing here blocks for longer than it is told to.

use std::fs::File;
use std::io::{self, ErrorKind, PipeReader, Read, Write};
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::time::Duration;

use treefall_record::os::{self, Interest, Tail};
use treefall_record::recorder::Launch;

use super::protocol::Encoding;
use super::{EngineProgram, serve};
use crate::engine::map::request::Request;

const CHUNK_BYTES: usize = 64 << 10;
/// A driver that prints more than this with no line break is not going to stop.
const MESSAGE_BYTES_MAX: usize = 1 << 30;

pub(super) struct Connection {
    pub encoding: Encoding,
    /// The last that it has written to standard error.
    words: Tail,
    requests: File,
    replies: File,
    stderr: Option<PipeReader>,
    /// The request under way, and how much of it has been sent.
    outgoing: (Vec<u8>, usize),
    /// What has come, and how much of it is known to hold no whole message.
    incoming: (Vec<u8>, usize),
    chunk: Box<[u8]>,
}

/// What a wait has come to.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Received {
    Something,
    Nothing,
    /// No reply can come any more.
    End,
}

impl Connection {
    /// With what is to be at its other end.
    pub(super) fn to(program: &EngineProgram) -> io::Result<(Self, Launch)> {
        let (stderr, words) = io::pipe()?;
        let (encoding, requests, replies, launch): (_, OwnedFd, OwnedFd, _) = match program {
            &EngineProgram::Rust(open) => {
                let (socket, far_end) = UnixStream::pair()?;
                let run = serve::launch(open, far_end, words)?;
                (
                    Encoding::Postcard,
                    socket.try_clone()?.into(),
                    socket.into(),
                    run,
                )
            }
            EngineProgram::Driver { command, .. } => {
                let ((stdin, requests), (replies, stdout)) = (io::pipe()?, io::pipe()?);
                let mut shell = Command::new("/bin/sh");
                shell
                    .arg0("sh")
                    .arg("-c")
                    .arg(command)
                    .stdin(stdin)
                    .stdout(stdout)
                    .stderr(words);
                (
                    Encoding::Json,
                    requests.into(),
                    replies.into(),
                    Launch::Command(shell),
                )
            }
        };
        os::stop_blocking(&requests);
        let line = Self {
            encoding,
            words: Tail::default(),
            requests: requests.into(),
            replies: replies.into(),
            stderr: Some(stderr),
            outgoing: Default::default(),
            incoming: Default::default(),
            chunk: vec![0; CHUNK_BYTES].into(),
        };
        Ok((line, launch))
    }

    /// What does not fit in the pipe goes as [`wait`](Self::wait) finds room for it.
    pub(super) fn send(&mut self, request: &Request) {
        self.outgoing = (self.encoding.encode(request), 0);
        self.send_more();
    }

    fn send_more(&mut self) {
        let (bytes, sent) = &mut self.outgoing;
        *sent += match self.requests.write(&bytes[*sent..]) {
            Ok(count) => count,
            Err(error)
                if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) =>
            {
                0
            }
            // That it has ended shows in its output.
            Err(_) => bytes.len() - *sent,
        };
    }

    /// The next whole message, if one has come. Empty lines are none.
    pub(super) fn message(&mut self) -> Option<Vec<u8>> {
        let (bytes, searched) = &mut self.incoming;
        let length = self
            .encoding
            .message_length(bytes, std::mem::replace(searched, bytes.len()));
        let length = length.or((bytes.len() > MESSAGE_BYTES_MAX).then_some(bytes.len()))?;
        let rest = bytes.split_off(length);
        let (message, _) = std::mem::replace(&mut self.incoming, (rest, 0));
        match self.encoding == Encoding::Json && message.trim_ascii().is_empty() {
            true => self.message(),
            false => Some(message),
        }
    }

    /// What has come of a message that is not whole.
    pub(super) fn fragment(&self) -> &[u8] {
        match self.encoding {
            Encoding::Json => &self.incoming.0,
            Encoding::Postcard => &[],
        }
    }

    pub(super) fn wait(&mut self, patience: Duration) -> Received {
        let is_sending = self.outgoing.1 < self.outgoing.0.len();
        let files = [
            Some((self.replies.as_fd(), Interest::Read)),
            self.stderr.as_ref().map(|it| (it.as_fd(), Interest::Read)),
            is_sending.then(|| (self.requests.as_fd(), Interest::Write)),
        ];
        let [has_reply, has_words, has_room] = os::ready(files, patience);
        if has_room {
            self.send_more();
        }
        if has_words {
            self.take_words();
        }
        match has_reply.then(|| self.replies.read(&mut self.chunk).unwrap_or(0)) {
            Some(0) => return Received::End,
            Some(count) => self.incoming.0.extend(&self.chunk[..count]),
            None if !has_room && !has_words => return Received::Nothing,
            None => {}
        }
        Received::Something
    }

    /// For when its processes are gone, and so write no more.
    pub(super) fn last_words(&mut self) -> Tail {
        while let Some(stderr) = &self.stderr
            && os::first_readable(&[stderr.as_fd()], Duration::ZERO).is_some()
        {
            self.take_words();
        }
        self.words.clone()
    }

    fn take_words(&mut self) {
        match self
            .stderr
            .as_mut()
            .and_then(|it| it.read(&mut self.chunk).ok())
        {
            Some(count @ 1..) => self.words.push(&self.chunk[..count]),
            _ => self.stderr = None,
        }
    }
}

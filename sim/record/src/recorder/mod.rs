//! The recorder: runs a program as it is, and turns its system calls into operations on the disk model.
//!
//! A seccomp filter stops the program at each call that can change a file, and `ptrace` lets this
//! process look. Only one such call is in the kernel at a time, so their order is known. The real
//! folder plays the kernel's cache, and at the end it must equal the model.

mod arch;
mod core_pin;
mod filter;
mod folder;
mod follow;
mod leftovers;
mod live;
mod mappings;
mod mirror;
mod observer;
mod ports;
mod sockets;
mod spawn;
mod spiller;
mod stacks;
mod symbols;
mod sys;
mod syscall;
mod task;
mod tracer;
mod watcher;

use std::collections::BTreeSet;
use std::io::{self, Read};
use std::num::NonZeroU32;
use std::os::fd::{AsFd, OwnedFd};
use std::path::{Path, PathBuf};
use std::process::ExitStatus;
use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant};
use std::{fs, panic, thread};

use mirror::Mirror;
use observer::{CallLog, Observer};
use treefall_disk::fault::{self, Fault};
use treefall_disk::model::{DiskState, Log, Tree};
use treefall_disk::{DiskKind, Error, Event, Injector, Text, Verb};

use crate::os::{self, Tail};

pub use folder::{Ownership, path_in, read_tree};
pub use leftovers::Leftovers;
pub use spawn::{Alias, Script};
pub(crate) use {
    folder::Identity, follow::follow, ports::Ports, spawn::spawn, sys::own_owner, tracer::Tracees,
    watcher::Watcher,
};

pub use live::Live;
pub use observer::ModelOptions;
pub use stacks::{StackId, Stacks};
pub use tracer::{Launch, explained, traceable_copies};

/// The limits of a recording: what it writes and prints, the part of that which has to stay in memory,
/// and its operations.
const BYTES_MAX: u64 = 16 << 30;
const HELD_BYTES_MAX: u64 = 1 << 30;
const OPERATIONS_MAX: usize = 1_000_000;
/// How soon Ctrl-C, or the end of the time, is noticed.
const WATCH_INTERVAL: Duration = Duration::from_millis(20);
/// An event has this much of what was printed.
const PRINTED_CHARS_MAX: usize = 40;

/// All that a program did to its folder.
pub struct Recording {
    pub log: Log,
    /// A crash can come after any of these.
    pub calls: Vec<Call>,
    pub fallible: Vec<Fallible>,
    /// The call that was made to fail, if it was reached.
    pub struck: Option<Fallible>,
    pub stacks: Stacks,
    pub output: Vec<u8>,
    pub errors: Tail,
    pub ending: Ending,
    /// What the folder holds at the end.
    pub end: Tree,
    pub unseen: Unseen,
    pub leftovers: Leftovers,
}

/// Operations that no crash can come between.
#[derive(Clone, Copy)]
pub struct Call {
    /// How many operations there have been by its end.
    pub operations: usize,
    /// How many bytes had gone to standard output by then.
    pub printed: usize,
    pub stack: StackId,
}

/// A call on the folder that could have failed.
#[derive(Clone)]
pub struct Fallible {
    /// Its kind, and its place among the calls of that kind. A fault aims at it by these.
    pub call: fault::Call,
    pub at: NonZeroU32,
    pub event: Event,
    pub stack: StackId,
    pub can_stop_short: bool,
}

#[derive(Clone, Copy)]
pub enum Ending {
    Exited(ExitStatus),
    TimedOut,
    Interrupted,
}

/// What a program did that the model cannot represent.
#[derive(Default)]
pub struct Unseen {
    pub outside: BTreeSet<PathBuf>,
    /// The kinds of I/O that it was refused, since they cannot be recorded.
    pub refused: BTreeSet<&'static str>,
    /// Some of its processes outlived it, and were killed.
    pub had_stragglers: bool,
    /// Those on which it spoke to a process that it had not started.
    pub sockets: BTreeSet<String>,
}

/// Runs `script`, under `fault` if there is one. `folder` is a path with no link in it, and holds `start`.
pub fn record(
    mut script: Script,
    (folder, start): (&Path, &Tree),
    fault: Option<Fault>,
    patience: Option<Duration>,
) -> Result<Recording, Error> {
    let trouble = |error: io::Error| Error::new(format!("cannot record the program: {error}"));
    let pipe = || io::pipe().map_err(trouble);
    let ((stdout, stdout_writer), (stderr, stderr_writer)) = (pipe()?, pipe()?);
    let stdin = fs::File::open("/dev/null").map_err(trouble)?;
    let (streams, _ports) = (
        [stdin.into(), stdout_writer.into(), stderr_writer.into()],
        script.ports.take(),
    );
    let stdout = fs::File::from(OwnedFd::from(stdout));
    let stdout_identity = Identity::of(&stdout.metadata().map_err(trouble)?);
    let (mut state, injector) = (
        DiskState::holding(start, DiskKind::Posix, 1),
        Injector::default(),
    );
    injector.arm(fault.as_slice(), 0);
    state.answer_to(injector.clone());
    state.begin_log();
    let (mirror, call_log) = (
        Mirror::new(folder, state, start)?,
        CallLog::new(stdout_identity, injector, fault),
    );
    let observer = Mutex::new(Observer::new(
        mirror,
        ModelOptions::default(),
        Some(call_log),
    ));
    let (tracees, deadline) = (Tracees::default(), patience.map(|it| Instant::now() + it));
    let (mut output, mut errors, mut cut_short) = (Vec::new(), Tail::default(), None);
    let mut pipes = vec![(stdout, true), (OwnedFd::from(stderr).into(), false)];
    // A tracer is a thread, and waits for all the children of that thread.
    let traced = thread::scope(|scope| {
        let (done, is_done) = std::sync::mpsc::channel::<()>();
        let (tracees, observer) = (&tracees, &observer);
        let tracer = scope.spawn(move || {
            let _done = done;
            tracer::trace(
                Launch::Script(script, streams).start(tracees)?,
                tracees,
                observer,
            )
        });
        let mut buffer = vec![0; 1 << 16];
        loop {
            let has_ended = tracer.is_finished();
            let files = Vec::from_iter(pipes.iter().map(|(pipe, _)| pipe.as_fd()));
            let wait = if has_ended {
                Duration::ZERO
            } else {
                WATCH_INTERVAL
            };
            match (!files.is_empty()).then(|| os::first_readable(&files, wait)) {
                Some(Some(index)) => match pipes[index].0.read(&mut buffer).unwrap_or(0) {
                    0 => drop(pipes.remove(index)),
                    count if pipes[index].1 => output.extend(&buffer[..count]),
                    count => errors.push(&buffer[..count]),
                },
                Some(None) if !has_ended => {}
                None if is_done.recv_timeout(wait)
                    == Err(std::sync::mpsc::RecvTimeoutError::Timeout) => {}
                _ => break tracer.join().unwrap_or_else(|it| panic::resume_unwind(it)),
            }
            let is_late = deadline.is_some_and(|deadline| Instant::now() >= deadline);
            if cut_short.is_none() && !has_ended && (is_late || os::is_interrupted()) {
                cut_short = Some(if is_late {
                    Ending::TimedOut
                } else {
                    Ending::Interrupted
                });
                tracees.kill();
            }
        }
    });
    let status = traced.map_err(trouble)?;
    let observer = observer
        .into_inner()
        .unwrap_or_else(PoisonError::into_inner);
    let mut recording = observer.into_recording(cut_short.unwrap_or(Ending::Exited(status)))?;
    recording.take_output(output, errors);
    if cut_short.is_none() {
        folder::compare(folder, &recording.end)?;
    }
    Ok(recording)
}

impl Recording {
    fn take_output(&mut self, output: Vec<u8>, errors: Tail) {
        let mut start = 0;
        for call in &mut self.calls {
            let event = &mut self.log.events[call.operations - 1];
            // What reached the pipe by a call that is not recorded counts as printed at the end.
            call.printed = match event.call {
                Verb::Exit => output.len(),
                _ => call.printed.min(output.len()),
            };
            if event.call == Verb::Print {
                let printed = output[start..call.printed].trim_ascii();
                let line = printed
                    .split(|&byte| byte == b'\n')
                    .next()
                    .unwrap_or_default();
                let line = Text(&line[..line.len().min(4 * PRINTED_CHARS_MAX)]).to_string();
                event.path = line.chars().take(PRINTED_CHARS_MAX).collect();
            }
            start = call.printed;
        }
        (self.output, self.errors) = (output, errors);
    }
}

fn too_large() -> Error {
    Error::new(format!(
        "this is too much to record: the limits are {} GiB of writes, {} GiB of output and small writes, \
         and a million changes. Give the program less to do",
        BYTES_MAX >> 30,
        HELD_BYTES_MAX >> 30
    ))
}

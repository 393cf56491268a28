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
mod known_stacks;
mod launcher;
mod leftovers;
mod live;
mod mappings;
mod mirror;
mod observer;
mod ports;
mod python;
mod recording;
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

use std::io::{self, Read};
use std::os::fd::{AsFd, OwnedFd};
use std::path::Path;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};
use std::{fs, panic, thread};

use mirror::Mirror;
use observer::{CallLog, Observer, RecordedBucket};
use treefall_disk::model::{DiskState, Tree};
use treefall_disk::{DiskKind, Error, Injector, Verb};

use crate::os::{self, Tail};

pub use folder::{Ownership, path_in, read_tree};
pub use leftovers::Leftovers;
pub use spawn::{Alias, Script};
pub(crate) use {
    folder::Identity, follow::follow, ports::Ports, spawn::spawn, sys::own_owner, tracer::Tracees,
    watcher::Watcher,
};

pub use live::Live;
pub use observer::{Aimed, Mishap, ModelOptions, Schedule};
pub use recording::{
    Call, Circumstances, Ending, Fallible, KilledRun, Recording, Reserved, Unseen, reserved_in,
};
pub use stacks::{StackId, Stacks};
pub use tracer::{Launch, Stops, explained, traceable_copies};

/// The limits of a recording: what it writes and prints, the part of that which has to stay in memory,
/// and its operations.
const BYTES_MAX: u64 = 16 << 30;
const HELD_BYTES_MAX: u64 = 1 << 30;
const OPERATIONS_MAX: usize = 1_000_000;
/// How soon Ctrl-C, or the end of the time, is noticed.
const WATCH_INTERVAL: Duration = Duration::from_millis(20);

/// Runs `script`. `folder` is a path with no link in it, and holds `start`, or what a killed run has made of that.
pub fn record(
    mut script: Script,
    (folder, start): (&Path, &Tree),
    circumstances: Circumstances<'_>,
) -> Result<Recording, Error> {
    let Circumstances {
        patience,
        lists_fallible,
        aimed,
        reserved,
        schedule,
        killed_run,
        late,
    } = circumstances;
    let stops = match lists_fallible || schedule.number > 0 {
        true => Stops::All,
        false => Stops::Changes,
    };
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
    state.answer_to(injector.clone());
    state.begin_log();
    late.into_iter()
        .for_each(|change| state.send_abandoned(change, u32::MAX));
    let (mut earlier, mut output) = (Vec::new(), Vec::new());
    if let Some(KilledRun {
        operations,
        calls,
        output: printed,
    }) = killed_run
    {
        operations
            .iter()
            .for_each(|operation| state.apply(operation));
        state.mark(Verb::Kill, "");
        let kill = Call {
            operations: operations.len() + 1,
            printed: printed.len(),
            stack: StackId::NONE,
        };
        (earlier, output) = ([calls, &[kill]].concat(), printed.to_vec());
    }
    let (tree, call_log) = (
        state.tree(),
        CallLog::new(stdout_identity, injector, (aimed, lists_fallible), earlier),
    );
    let observer = Arc::new(Mutex::new(Observer::of_program(
        Mirror::new(folder, state, &tree)?,
        call_log,
        schedule,
        reserved,
    )));
    let (tracees, deadline) = (
        Arc::<Tracees>::default(),
        patience.map(|it| Instant::now() + it),
    );
    let service = RecordedBucket {
        observer: Arc::clone(&observer),
        tracees: Arc::clone(&tracees),
    };
    let endpoint = script.connect(Arc::new(service)).map_err(trouble)?;
    observer
        .lock()
        .unwrap_or_else(PoisonError::into_inner)
        .requests
        .port = script.bucket_port();
    let (mut errors, mut cut_short) = (Tail::default(), None);
    let mut pipes = vec![(stdout, true), (OwnedFd::from(stderr).into(), false)];
    // A tracer is a thread, and waits for all the children of that thread.
    let traced = thread::scope(|scope| {
        let (done, is_done) = std::sync::mpsc::channel::<()>();
        let (tracees, observer) = (&tracees, &observer);
        let tracer = scope.spawn(move || {
            let _done = done;
            tracer::trace(
                Launch::Script(script.into(), streams, stops).start(tracees)?,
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
    drop(endpoint);
    let observer = Arc::into_inner(observer)
        .expect("the endpoint has ended")
        .into_inner()
        .unwrap_or_else(PoisonError::into_inner);
    let mut recording = observer.into_recording(cut_short.unwrap_or(Ending::Exited(status)))?;
    recording.take_output(output, errors);
    if cut_short.is_none() {
        folder::compare(folder, &recording.end)?;
    }
    Ok(recording)
}

fn too_large() -> Error {
    Error::new(format!(
        "this is too much to record: the limits are {} GiB of writes, {} GiB of output and small writes, \
         and a million changes. Give the program less to do",
        BYTES_MAX >> 30,
        HELD_BYTES_MAX >> 30
    ))
}

//! Running a user's commands, and leaving none of their processes behind.

use std::ffi::OsStr;
use std::io::{self, Read};
use std::os::fd::AsFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::path::Path;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::time::{Duration, Instant};
use std::{fs, thread};

use treefall_disk::Error;
use treefall_disk::model::RunOutput;

use crate::os::{self, Pid, Tail};
use crate::scratch::StateFolder;

/// How soon Ctrl-C, or the end of a command whose output something still holds open, is noticed.
const WATCH_INTERVAL: Duration = Duration::from_millis(10);
const PAUSE_MIN: Duration = Duration::from_micros(10);
/// How long a process that has been killed is waited for.
const DEATH_PATIENCE: Duration = Duration::from_secs(2);
/// Of more ids than this, it is quicker to ask which are in use.
const PIDS_TRIED_MAX: i32 = 256;
/// It names the folder, and so marks each process that a command has started there.
const FOLDER_VARIABLE: &str = "TREEFALL_FOLDER";

/// Makes commands for one folder.
#[derive(Clone, Copy)]
pub struct Shell<'a> {
    pub state_folder: &'a StateFolder,
    pub origin: &'a Path,
}

pub enum Finish {
    Exited(i32),
    TimedOut,
    Interrupted,
}

impl Shell<'_> {
    pub fn command(self, script: &OsStr) -> Command {
        let (mut command, folder) = (Command::new("/bin/sh"), self.state_folder.folder());
        command
            .arg0("sh")
            .arg("-c")
            .arg(script)
            .current_dir(folder)
            .stdin(Stdio::null());
        command
            .env("TREEFALL_ORIGIN", self.origin)
            .env(FOLDER_VARIABLE, folder)
            .env("PWD", folder);
        command
    }

    /// The command for a check. The run's output must already be in the state folder.
    pub fn check(self, script: &OsStr, run_output: &RunOutput) -> Command {
        let mut command = self.command(script);
        command.env("TREEFALL_OUTPUT", self.state_folder.output());
        command.env(
            "TREEFALL_STATUS",
            run_output
                .status
                .map(|it| it.to_string())
                .unwrap_or_default(),
        );
        command
    }

    /// Returns the last that it wrote, to either stream.
    pub fn run(
        self,
        mut command: Command,
        patience: Option<Duration>,
    ) -> Result<(Finish, Tail), Error> {
        let run = || {
            let (reader, writer) = io::pipe()?;
            let mut child = command
                .stdout(writer.try_clone()?)
                .stderr(writer)
                .process_group(0)
                .spawn()?;
            drop(command);
            let finished = watch(&mut child, reader, patience.map(|it| Instant::now() + it));
            let leader = Pid(child.id() as i32);
            leader.kill_group();
            child.wait()?;
            self.kill_strays(leader);
            finished
        };
        run().map_err(|error| Error::new(format!("cannot run sh: {error}")))
    }

    /// Kills what has left the group of `leader`, as a daemon does, and would go on changing the folder.
    fn kill_strays(self, Pid(leader): Pid) {
        let load = fs::read_to_string("/proc/loadavg").unwrap_or_default();
        let Some(last) = load
            .split_ascii_whitespace()
            .last()
            .and_then(|it| it.parse().ok())
        else {
            return;
        };
        let is_younger = |&pid: &i32| match last >= leader {
            true => leader < pid && pid <= last,
            false => leader < pid || pid <= last,
        };
        let younger: Vec<i32> = match last - leader {
            0..PIDS_TRIED_MAX => (leader + 1..=last).collect(),
            _ => {
                let names = fs::read_dir("/proc").into_iter().flatten().flatten();
                names
                    .filter_map(|it| it.file_name().to_str()?.parse().ok())
                    .filter(is_younger)
                    .collect()
            }
        };
        let folder = self.state_folder.folder();
        let mark = [
            FOLDER_VARIABLE.as_bytes(),
            b"=",
            folder.as_os_str().as_bytes(),
        ]
        .concat();
        let place = |pid: i32| fs::read_link(format!("/proc/{pid}/cwd")).ok();
        let is_marked = |pid| {
            let variables = fs::read(format!("/proc/{pid}/environ")).unwrap_or_default();
            variables
                .split(|&byte| byte == 0)
                .any(|variable| variable == mark)
        };
        let is_stray =
            |&pid: &i32| place(pid).is_some_and(|it| it.starts_with(folder) || is_marked(pid));
        let strays = Vec::from_iter(younger.into_iter().filter(is_stray));
        strays.iter().for_each(|&pid| Pid(pid).kill());
        let start = Instant::now();
        while strays.iter().any(|&pid| place(pid).is_some()) {
            if start.elapsed() > DEATH_PATIENCE {
                return;
            }
            thread::sleep(10 * PAUSE_MIN);
        }
        // One of them may have started another meanwhile.
        if !strays.is_empty() {
            self.kill_strays(Pid(leader));
        }
    }
}

fn watch(
    child: &mut Child,
    mut output: io::PipeReader,
    deadline: Option<Instant>,
) -> io::Result<(Finish, Tail)> {
    let (mut tail, mut buffer, mut status) = (Tail::default(), [0; 8192], None);
    let mut pause = None;
    loop {
        let wait = if status.is_some() {
            Duration::ZERO
        } else {
            WATCH_INTERVAL
        };
        let is_readable = pause.is_none() && os::first_readable(&[output.as_fd()], wait).is_some();
        match is_readable.then(|| output.read(&mut buffer)).transpose()? {
            Some(0) => pause = Some(Duration::ZERO),
            Some(count) => tail.push(&buffer[..count]),
            None => {}
        }
        // What it wrote as it ended has been read by now.
        if let Some(status) = status {
            return Ok((Finish::Exited(status), tail));
        }
        status = child.try_wait()?.map(status_of);
        match &mut pause {
            _ if status.is_some() => {}
            _ if os::is_interrupted() => return Ok((Finish::Interrupted, tail)),
            _ if deadline.is_some_and(|it| Instant::now() >= it) => {
                return Ok((Finish::TimedOut, tail));
            }
            // A process closes its output a moment before it can be waited for.
            Some(pause) => {
                thread::sleep(*pause);
                *pause = (*pause * 2).clamp(PAUSE_MIN, WATCH_INTERVAL);
            }
            None => {}
        }
    }
}

/// As a shell gives it.
pub fn status_of(status: ExitStatus) -> i32 {
    status
        .code()
        .unwrap_or_else(|| 128 + status.signal().unwrap_or(0))
}

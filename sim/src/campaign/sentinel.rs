//! Prints the seeds under way if a subject takes the whole process down.
//!
//! Nothing inside a process outlives an abort, a stack overflow or a kill. So a shell is told of each
//! seed through a pipe, and speaks up if the pipe closes without a goodbye. Where there is no `sh`,
//! nothing is printed, and a run with `--jobs 1` and halved ranges of seeds finds the one.

use std::io::Write;
use std::process::{Child, Command, Stdio};
use std::sync::{Mutex, PoisonError};

const SCRIPT: &str = r#"
trap '' INT TERM
last=0
while read -r slot seed; do
    [ "$slot" = bye ] && exit
    eval "seed$slot=\$seed"
    [ "$slot" -gt "$last" ] && last=$slot
done
slot=0
while [ "$slot" -le "$last" ]; do
    eval "seed=\$seed$slot"
    [ -n "$seed" ] && printf 'The process died while it ran seed %s. To run that again: %s%s%s\n' \
        "$seed" "$1" "$seed" "$2" >&2
    slot=$((slot + 1))
done
"#;

pub(super) struct Sentinel(Mutex<Option<Child>>);

impl Sentinel {
    /// `command` is what goes before and after a seed to run it again.
    pub(super) fn post(command: &[String; 2]) -> Self {
        let mut shell = Command::new("sh");
        shell.args(["-c", SCRIPT, "sh"]).args(command);
        Self(Mutex::new(
            shell
                .stdin(Stdio::piped())
                .stdout(Stdio::null())
                .spawn()
                .ok(),
        ))
    }

    /// Says which seed the thread in `slot` is on, if any.
    pub(super) fn report(&self, slot: usize, seed: Option<u64>) {
        let seed = seed.map(|seed| seed.to_string()).unwrap_or_default();
        let mut shell = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(pipe) = shell.as_mut().and_then(|shell| shell.stdin.as_mut()) {
            // A campaign is worth finishing without its sentinel.
            let _ = pipe.write_all(format!("{slot} {seed}\n").as_bytes());
        }
    }

    pub(super) fn dismiss(&self) {
        if let Some(mut shell) = self.0.lock().unwrap_or_else(PoisonError::into_inner).take() {
            let _ = shell.stdin.take().map(|mut pipe| pipe.write_all(b"bye\n"));
            let _ = shell.wait();
        }
    }
}

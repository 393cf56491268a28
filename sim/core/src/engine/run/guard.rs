//! Turns a subject's panic into a violation.

use std::any::Any;
use std::cell::{Cell, RefCell};
use std::panic::{self, AssertUnwindSafe};
use std::sync::Once;

use treefall_disk::{CALLS_PER_STEP_MAX, Runaway};

use super::heartbeat;
use crate::{Check, Violation};

const UNKNOWN_PLACE: &str = "an unknown place";

thread_local! {
    static GUARDED: Cell<bool> = const { Cell::new(false) };
    /// Where the last guarded panic on this thread happened.
    static PLACE: RefCell<Option<String>> = const { RefCell::new(None) };
}

/// Runs `subject`. A panic in it prints nothing; panics elsewhere print as they did before.
pub fn guarded<T>(subject: impl FnOnce() -> T) -> Result<T, Violation> {
    static HOOK: Once = Once::new();
    HOOK.call_once(|| {
        let previous = panic::take_hook();
        panic::set_hook(Box::new(move |info| match GUARDED.try_with(Cell::get) {
            Ok(true) => {
                let place = info.location().map(|at| place(at.file(), at.line()));
                let at = place.as_deref().unwrap_or(UNKNOWN_PLACE);
                heartbeat::with_listener(|it| it.hear_panic(at, text(info.payload())));
                PLACE.set(place);
            }
            _ => previous(info),
        }));
    });
    let outer = GUARDED.replace(true);
    let result = panic::catch_unwind(AssertUnwindSafe(subject));
    GUARDED.set(outer);
    result.map_err(|payload| violation(&*payload, PLACE.take()))
}

/// Leaves the subject's call at once, for [`guarded`] to return `violation`.
pub fn raise(violation: Violation) -> ! {
    panic::resume_unwind(Box::new(violation))
}

/// The file from its crate's folder on, so that it reads the same on every machine.
fn place(file: &str, line: u32) -> String {
    let parts: Vec<_> = file.split(['/', '\\']).collect();
    let source = parts.iter().rposition(|&part| part == "src");
    let start = source.map_or(0, |source| source.saturating_sub(1));
    format!("{}:{line}", parts[start..].join("/"))
}

fn violation(payload: &(dyn Any + Send), place: Option<String>) -> Violation {
    if let Some(raised) = payload.downcast_ref::<Violation>() {
        return raised.clone();
    }
    if payload.is::<Runaway>() {
        let message = format!("the step had made {CALLS_PER_STEP_MAX} I/O calls, and was stopped");
        return Check::Hang.fails("endless I/O", message);
    }
    let place = place.as_deref().unwrap_or(UNKNOWN_PLACE);
    Check::Panic.fails(place, format!("panicked at {place}: {}", text(payload)))
}

fn text(payload: &(dyn Any + Send)) -> &str {
    let text = payload.downcast_ref::<String>().map(String::as_str);
    (text.or(payload.downcast_ref::<&str>().copied())).unwrap_or("no message")
}

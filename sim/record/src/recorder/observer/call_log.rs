//! Keeps a program's calls, with where in the program each was made.

use std::num::NonZeroU32;

use treefall_disk::fault::{self, Fault};
use treefall_disk::model::{DiskState, Operation};
use treefall_disk::{Event, Injector, Verb};

use super::intent::{Intent, Named};
use crate::recorder::sys::{Registers, Tid};
use crate::recorder::syscall::Source;
use crate::recorder::{
    Call, Ending, Fallible, Identity, Leftovers, Recording, StackId, Stacks, Unseen,
};

pub(in crate::recorder) struct CallLog {
    pub stacks: Stacks,
    pub(super) stdout: Identity,
    pub(super) printed: usize,
    calls: Vec<Call>,
    fallible: Vec<Fallible>,
    injector: Injector,
    /// The fault that the injector is armed with, and the call that it has struck.
    fault: Option<Fault>,
    struck: Option<Fallible>,
}

/// What is known of a call as it begins.
pub(super) struct CallInfo {
    stack: StackId,
    fallible: Option<Fallible>,
}

impl Default for CallInfo {
    fn default() -> Self {
        Self {
            stack: StackId::NONE,
            fallible: None,
        }
    }
}

impl CallInfo {
    /// For a part of the call.
    pub(super) fn part(&self) -> Self {
        Self {
            stack: self.stack,
            fallible: None,
        }
    }
}

impl CallLog {
    pub(in crate::recorder) fn new(
        stdout: Identity,
        injector: Injector,
        fault: Option<Fault>,
    ) -> Self {
        Self {
            stacks: Stacks::default(),
            stdout,
            printed: 0,
            calls: Vec::new(),
            fallible: Vec::new(),
            injector,
            fault,
            struck: None,
        }
    }

    /// For a call on which the injector has just ruled.
    pub(super) fn begin_call(
        &mut self,
        state: &DiskState,
        tid: Tid,
        registers: &Registers,
        intent: &Intent,
    ) -> CallInfo {
        self.injector.forget_call_count();
        let stack = self.stacks.capture(tid, registers);
        let fallible = fallible_event(state, intent).and_then(|(call, event)| {
            let source = match intent {
                Intent::Write(_, write, _) => write.source,
                _ => Source::File,
            };
            Some(Fallible {
                call,
                at: NonZeroU32::new(self.injector.count_of(call))?,
                event,
                stack,
                can_stop_short: matches!(
                    source,
                    Source::Buffer { count: 2.., .. } | Source::Buffers { count: 2.., .. }
                ),
            })
        });
        let target = self.fault.as_ref().map(|fault| (fault.on, fault.at));
        if self.struck.is_none() {
            self.struck = (fallible.clone()).filter(|it| Some((Some(it.call), it.at)) == target);
        }
        CallInfo { stack, fallible }
    }

    /// A crash can come here, if anything has happened since it last could.
    pub(super) fn end_call(&mut self, operations: usize, CallInfo { stack, fallible }: CallInfo) {
        self.fallible.extend(fallible);

        if self.calls.last().map_or(0, |call| call.operations) < operations {
            self.calls.push(Call {
                operations,
                printed: self.printed,
                stack,
            });
        }
    }

    pub(super) fn finish(
        self,
        mut state: DiskState,
        ending: Ending,
        (unseen, leftovers): (Unseen, Leftovers),
    ) -> Recording {
        Recording {
            end: state.tree(),
            log: state.take_log().unwrap_or_default(),
            calls: self.calls,
            fallible: self.fallible,
            struck: self.struck,
            stacks: self.stacks,
            output: Vec::new(),
            errors: Default::default(),
            ending,
            unseen,
            leftovers,
        }
    }
}

/// The call's kind for the injector, and what it is called, if it is one that `--errors` makes fail.
fn fallible_event(state: &DiskState, intent: &Intent) -> Option<(fault::Call, Event)> {
    use fault::Call::*;
    let name = |named: &Named| named.slot.as_ref().map(|slot| state.path(slot));
    Some(match intent {
        Intent::Open(named, flags) => {
            let is_new = flags & libc::O_CREAT != 0 && state.entry(named.slot.as_ref()?).is_none();
            (
                Open,
                Event::new(Verb::Create, name(named).filter(|_| is_new)?),
            )
        }
        Intent::Write(id, ..) => (Write, Event::new(Verb::Write, state.name(*id))),
        Intent::Rewrite(id, _) => (Resize, Event::new(Verb::Write, state.name(*id))),
        Intent::Resize(id, ..) => (Resize, Event::new(Verb::Truncate, state.name(*id))),
        Intent::Make(named) | Intent::Link(_, _, named) => {
            (Open, Event::new(Verb::Create, name(named)?))
        }
        Intent::Remove(named) => (Delete, Event::new(Verb::Remove, name(named)?)),
        Intent::Rename { from, to, .. } => {
            let event = Event::new(Verb::Rename, name(from).or(name(to))?);
            let to = Some(name(to)?.to_string());
            (Rename, Event { to, ..event })
        }
        Intent::Sync(syncs) => match syncs.first()? {
            sync @ Operation::Sync(..) => (Sync, state.describe(sync)),
            _ => return None,
        },
        Intent::Print(_) | Intent::Chmod(..) | Intent::Map(..) => return None,
    })
}

//! Keeps a program's calls, with where each was made, and makes one of them fail if asked to.

use treefall_disk::model::{DiskState, Operation};
use treefall_disk::{Event, Verb};

use super::Ruling;
use super::intent::{Intent, Named};
use crate::recorder::mirror::Mirror;
use crate::recorder::sys::{Registers, Tid};
use crate::recorder::syscall::Source;
use crate::recorder::{
    Call, Ending, Fallible, Identity, Recording, Sabotage, StackId, Stacks, Unseen,
};

pub(in crate::recorder) struct CallLog {
    pub stacks: Stacks,
    pub(super) stdout: Identity,
    pub(super) printed: usize,
    calls: Vec<Call>,
    fallible: Vec<Fallible>,
    fallible_count: usize,
    sabotage: Option<Sabotage>,
    sabotaged: Option<Fallible>,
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
    pub(in crate::recorder) fn new(stdout: Identity, sabotage: Option<Sabotage>) -> Self {
        Self {
            stacks: Stacks::default(),
            stdout,
            printed: 0,
            calls: Vec::new(),
            fallible: Vec::new(),
            fallible_count: 0,
            sabotage,
            sabotaged: None,
        }
    }

    pub(super) fn rule(
        &mut self,
        state: &DiskState,
        tid: Tid,
        registers: &Registers,
        intent: &Intent,
    ) -> (Ruling, CallInfo) {
        let stack = self.stacks.capture(tid, registers);
        let fallible = fallible_event(state, intent).map(|event| {
            self.fallible_count += 1;
            let source = match intent {
                Intent::Write(_, write, _) => write.source,
                _ => Source::File,
            };
            Fallible {
                number: self.fallible_count,
                event,
                stack,
                can_stop_short: matches!(
                    source,
                    Source::Buffer { count: 2.., .. } | Source::Buffers { count: 2.., .. }
                ),
            }
        });
        let aimed = self.sabotage.zip(fallible.as_ref());
        let ruling = match aimed.filter(|(sabotage, call)| sabotage.number == call.number) {
            None => Ruling::Proceed,
            Some((sabotage, call)) => {
                self.sabotaged = Some(call.clone());
                match intent {
                    Intent::Sync(_) => Ruling::FailSync(Default::default()),
                    Intent::Remove(_) | Intent::Rename { .. } => Ruling::Fail(libc::EIO),
                    _ if !sabotage.stops_short => Ruling::Fail(libc::ENOSPC),
                    _ if call.can_stop_short => Ruling::Shorten(registers.rdx / 2),
                    _ => Ruling::Proceed,
                }
            }
        };
        (ruling, CallInfo { stack, fallible })
    }

    /// A crash can come here, if anything has happened since it last could.
    pub(super) fn end_call(&mut self, mirror: &Mirror, CallInfo { stack, fallible }: CallInfo) {
        self.fallible.extend(fallible);
        let operations = mirror.history.as_ref().map_or(0, |it| it.operations.len());
        if self.calls.last().map_or(0, |call| call.operations) < operations {
            self.calls.push(Call {
                operations,
                printed: self.printed,
                stack,
            });
        }
    }

    pub(super) fn finish(self, mirror: Mirror, ending: Ending, unseen: Unseen) -> Recording {
        let history = mirror.history.unwrap_or_default();
        Recording {
            end: mirror.state.tree(),
            operations: history.operations,
            events: history.events,
            calls: self.calls,
            fallible: self.fallible,
            sabotaged: self.sabotaged,
            stacks: self.stacks,
            output: Vec::new(),
            errors: Default::default(),
            ending,
            unseen,
        }
    }
}

/// What the call is called, if it is one that `--errors` makes fail.
fn fallible_event(state: &DiskState, intent: &Intent) -> Option<Event> {
    let name = |named: &Named| named.slot.as_ref().map(|slot| state.path(slot));
    Some(match intent {
        Intent::Open(named, flags) => {
            let is_new = flags & libc::O_CREAT != 0 && state.entry(named.slot.as_ref()?).is_none();
            Event::new(Verb::Create, name(named).filter(|_| is_new)?)
        }
        Intent::Write(id, ..) | Intent::Rewrite(id, _) => Event::new(Verb::Write, state.name(*id)),
        Intent::Resize(id, ..) => Event::new(Verb::Truncate, state.name(*id)),
        Intent::Make(named) => Event::new(Verb::Create, name(named)?),
        Intent::Link(_, _, to) => Event::new(Verb::Create, name(to)?),
        Intent::Remove(named) => Event::new(Verb::Remove, name(named)?),
        Intent::Rename { from, to, .. } => Event {
            to: Some(name(to)?.to_string()),
            ..Event::new(Verb::Rename, name(from).or(name(to))?)
        },
        Intent::Sync(syncs) => match syncs.first()? {
            sync @ Operation::Sync(..) => state.describe(sync),
            _ => return None,
        },
        Intent::Print(_) | Intent::Chmod(..) | Intent::Map(..) => return None,
    })
}

//! Keeps a program's calls, with where in the program each was made.

use treefall_disk::fault;
use treefall_disk::model::{DiskState, Operation};
use treefall_disk::{Event, Injector, Verb};

use super::intent::{Intent, Named};
use super::mishaps::{Aimed, Conditions, Mishap};
use super::timing::Tasks;
use crate::bucket::Request;
use crate::recorder::arch::Registers;
use crate::recorder::sys::Tid;
use crate::recorder::syscall::Source;
use crate::recorder::tracer::Tracees;
use crate::recorder::{
    Call, Ending, Fallible, Identity, Leftovers, Recording, StackId, Stacks, Unseen,
};

pub(in crate::recorder) struct CallLog {
    pub stacks: Stacks,
    pub(super) stdout: Identity,
    pub(super) printed: usize,
    calls: Vec<Call>,
    fallible: Vec<Fallible>,
    pub(super) tasks: Tasks,
    injector: Injector,
    lists_fallible: bool,
    /// The mishap, until it has happened, and then its call.
    aimed: Option<Aimed>,
    struck: Option<Fallible>,
}

/// What is known of a call as it begins.
pub(super) struct CallInfo {
    pub stack: StackId,
    task: Option<u32>,
    fallible: Option<Fallible>,
}

impl Default for CallInfo {
    fn default() -> Self {
        Self {
            stack: StackId::NONE,
            task: None,
            fallible: None,
        }
    }
}

impl CallInfo {
    /// For a part of the call.
    pub(super) fn part(&self) -> Self {
        Self {
            stack: self.stack,
            task: self.task,
            fallible: None,
        }
    }
}

impl CallLog {
    /// The `earlier` calls are in the disk's log already.
    pub(in crate::recorder) fn new(
        stdout: Identity,
        injector: Injector,
        (aimed, lists_fallible): (Option<Aimed>, bool),
        earlier: Vec<Call>,
    ) -> Self {
        Self {
            stacks: Stacks::default(),
            stdout,
            printed: earlier.last().map_or(0, |it| it.printed),
            calls: earlier,
            fallible: Vec::new(),
            tasks: Tasks::default(),
            injector,
            lists_fallible,
            aimed,
            struck: None,
        }
    }

    /// Also returns the mishap, if it happens at this call. The injector is then armed with any fault.
    pub(super) fn begin_call(
        &mut self,
        state: &DiskState,
        (tid, registers, tracees): (Tid, &Registers, &Tracees),
        (intent, conditions): (&Intent, &Conditions),
    ) -> (CallInfo, Option<Mishap>) {
        self.injector.forget_call_count();
        let stack = self.stacks.capture(tid, registers);
        let task = (intent.file().is_some() || matches!(intent, Intent::Lock))
            .then(|| self.tasks.note(tid, tracees));
        let is_wanted = self.lists_fallible && self.struck.is_none();
        let fallible = is_wanted
            .then(|| fallible_event(state, intent))
            .flatten()
            .map(|(call, event)| Fallible {
                call,
                event,
                stack,
                calls_before: self.calls.len(),
                can_stop_short: match intent {
                    Intent::Write(_, write, _) => matches!(
                        write.source,
                        Source::Buffer { count: 2.., .. } | Source::Buffers { count: 2.., .. }
                    ),
                    _ => matches!(intent, Intent::Read(_, Some(_))),
                },
                needs_room: conditions.room_needed(state, tid, intent).is_some(),
                comes_from_outside: intent.comes_from_outside(),
                is_conditional: false,
            });
        let mishap = self.mishap_at(&fallible);
        (
            CallInfo {
                stack,
                task,
                fallible,
            },
            mishap,
        )
    }

    /// Likewise for a request, which `overlaps` another or not.
    pub(super) fn begin_request(
        &mut self,
        request: &Request,
        event: &Event,
        is_conditional: bool,
        overlaps: bool,
    ) -> CallInfo {
        self.injector.forget_call_count();
        self.tasks.are_concurrent |= overlaps;
        let fallible = (self.lists_fallible && self.struck.is_none()).then(|| Fallible {
            call: request.call,
            event: event.clone(),
            stack: StackId::NONE,
            calls_before: self.calls.len(),
            can_stop_short: false,
            needs_room: false,
            comes_from_outside: false,
            is_conditional,
        });
        self.mishap_at(&fallible);
        CallInfo {
            stack: StackId::NONE,
            task: request.task,
            fallible,
        }
    }

    pub(super) fn task_of(&mut self, tid: Tid, tracees: &Tracees) -> u32 {
        self.tasks.note(tid, tracees)
    }

    /// The mishap has had no effect after all.
    pub(super) fn forget_mishap(&mut self) {
        self.struck = None;
    }

    fn mishap_at(&mut self, fallible: &Option<Fallible>) -> Option<Mishap> {
        let aimed = self
            .aimed
            .take_if(|aimed| fallible.as_ref().is_some_and(&mut aimed.is_target));
        let mishap = aimed.map(|it| it.mishap);
        if let Some(mishap) = &mishap {
            self.struck = fallible.clone();
            if let Mishap::Fault(fault) = mishap {
                self.injector.arm(std::slice::from_ref(fault), 0);
            }
        }
        mishap
    }

    /// A crash can come here, if anything has happened since it last could.
    pub(super) fn end_call(
        &mut self,
        state: &mut DiskState,
        CallInfo {
            stack,
            task,
            fallible,
        }: CallInfo,
    ) {
        self.fallible.extend(fallible);
        let events = state.open_log().map_or(&mut [][..], |log| &mut log.events);
        let (first, operations) = (
            self.calls.last().map_or(0, |call| call.operations),
            events.len(),
        );
        if first < operations {
            events[first..]
                .iter_mut()
                .for_each(|event| event.task = task);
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
        let (mut log, is_concurrent) = (
            state.take_log().unwrap_or_default(),
            self.tasks.are_concurrent,
        );
        (log.events.iter_mut()).for_each(|event| event.task = event.task.filter(|_| is_concurrent));
        Recording {
            end: state.tree(),
            log,
            is_concurrent,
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
                Event::new(if is_new { Verb::Create } else { Verb::Open }, name(named)?),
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
        Intent::Find(id) => (Open, Event::new(Verb::Open, state.name(*id))),
        Intent::Read(id, _) => (Read, Event::new(Verb::Read, state.name(*id))),
        Intent::Map(id, _, Some(_)) => (Allocate, Event::new(Verb::Map, state.name(*id))),
        Intent::AskRoom(_) => (Allocate, Event::new(Verb::Statfs, ".")),
        Intent::Print(_) | Intent::Chmod(..) | Intent::Map(..) | Intent::Lock => return None,
    })
}

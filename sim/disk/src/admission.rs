//! What a fault, or the capacity, makes of a call: the same for a simulated one and a real one.

use std::io::{self, ErrorKind};
use std::ops::Range;

use crate::fault::{Call, Effect, Fault, FaultKind, Survival, Tear};
use crate::names::FileId;
use crate::state::DiskState;
use crate::{Injector, Ruling};

/// Why a call is refused before it has changed anything.
#[derive(Clone, Copy)]
pub enum Refusal {
    Dead,
    Fails(Effect),
}

impl From<Refusal> for io::Error {
    fn from(refusal: Refusal) -> Self {
        let Refusal::Fails(effect) = refusal else {
            return Self::other("simulated crash: the process that made this call is dead");
        };
        let kind = match effect {
            Effect::NoSpace | Effect::DiskFull => ErrorKind::StorageFull,
            _ => ErrorKind::Other,
        };
        Self::new(kind, format!("simulated {}", <&str>::from(effect)))
    }
}

/// The part of a write that happens.
pub struct Admitted {
    /// At least one.
    pub count: u64,
    /// The offset at which a fault has stopped the write, and the error for writing the rest.
    pub cut_short: Option<(u64, Effect)>,
    pub fault: Option<Fault>,
}

impl DiskState {
    /// Returns any fault that the call must obey.
    pub fn admit(
        &mut self,
        call: Call,
        place: [u64; 2],
        data: &[u8],
        describe: impl FnOnce(&Self) -> String,
    ) -> Result<Option<Fault>, Refusal> {
        if let Some(calls_left) = &mut self.calls_left {
            *calls_left = calls_left.checked_sub(1).ok_or(Refusal::Dead)?;
        }
        let Some(injector) = &self.injector else {
            return Ok(None);
        };
        let fault = match injector.intercept(call, place, data, || describe(self)) {
            Ruling::Proceed => return Ok(None),
            Ruling::Dead => return Err(Refusal::Dead),
            Ruling::Strike(fault) => fault,
        };
        let effect = match fault.kind {
            FaultKind::Kill => return Err(Refusal::Dead),
            FaultKind::ReadError => Effect::ReadError,
            FaultKind::WriteError => Effect::WriteError,
            FaultKind::DeleteError => Effect::DeleteError,
            // A disk can also fill up part of the way through a write.
            FaultKind::NoSpace if call != Call::Write || fault.seed % 2 == 0 => Effect::NoSpace,
            _ => return Ok(Some(fault)),
        };
        self.effect(effect);
        Err(Refusal::Fails(effect))
    }

    pub fn admit_write(
        &mut self,
        id: FileId,
        span: Range<u64>,
        data: &[u8],
    ) -> Result<Admitted, Refusal> {
        let describe = |state: &Self| format!("write {span:?} of {}", state.files[&id].name);
        let fault = self.admit(Call::Write, [id.0, span.start], data, describe)?;
        let mut cut_short = None;
        if let Some(fault) = &fault
            && matches!(fault.kind, FaultKind::ShortWrite | FaultKind::NoSpace)
        {
            let effect = fault.kind.effect();
            self.effect(effect);
            let prefix = Survival {
                tear: Tear::Prefix,
                ..fault.survival()
            };
            let pieces = prefix.pieces(0, span.clone(), self.atomic_unit);
            cut_short = Some((pieces.first().ok_or(Refusal::Fails(effect))?.end, effect));
        }
        let end = cut_short.map_or(span.end, |(stop, _)| stop);
        match self.room_for(id, span.start..end) {
            0 if fault.as_ref().is_some_and(|it| it.kind.is_fatal()) => Err(Refusal::Dead),
            0 => Err(self.refuse_for_room()),
            count => Ok(Admitted {
                count,
                cut_short,
                fault,
            }),
        }
    }

    /// If the sync is to fail, returns which of its changes survive.
    pub fn admit_sync(
        &mut self,
        place: [u64; 2],
        data: &[u8],
        describe: impl FnOnce(&Self) -> String,
    ) -> Result<Option<Survival>, Refusal> {
        match self.admit(Call::Sync, place, data, describe)? {
            Some(fault) if fault.kind.is_fatal() => Err(Refusal::Dead),
            fault => Ok(fault.map(|fault| fault.survival())),
        }
    }

    /// How many of the bytes of `span` the capacity has room for.
    pub fn room_for(&self, id: FileId, span: Range<u64>) -> u64 {
        let Some(capacity) = self.capacity else {
            return span.end - span.start;
        };
        let free_bytes = capacity.saturating_sub(self.used_bytes());
        let blocks = self.files[&id].contents.blocks();
        blocks.reach(span.clone(), free_bytes) - span.start
    }

    pub fn refuse_for_room(&self) -> Refusal {
        self.injector.iter().for_each(Injector::refuse_for_room);
        Refusal::Fails(Effect::DiskFull)
    }

    /// The parts of `span` that are holes in a file, or lie beyond its end.
    pub fn holes(&self, id: FileId, span: Range<u64>) -> Vec<Range<u64>> {
        let contents = &self.files[&id].contents;
        let end = contents.length().clamp(span.start, span.end);
        let mut holes = contents.blocks().holes(span.start..end);
        holes.push(end..span.end);
        holes
    }
}

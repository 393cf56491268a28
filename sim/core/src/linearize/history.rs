//! When each call of a race began and ended, and how.

use std::fmt;

use super::{Answer, Request};
use crate::Reply;
use crate::oracle::picture::CallPicture;

#[derive(Clone, Debug)]
pub enum Ending {
    Answered(Answer),
    Failed(String),
    /// The process died first.
    Never,
}

#[derive(Clone, Debug)]
pub struct Event {
    pub client: usize,
    pub request: Request,
    /// The times count each beginning and each end.
    pub began: u32,
    pub ended: u32,
    pub ending: Ending,
}

impl Event {
    pub(crate) fn precedes(&self, other: &Self) -> bool {
        self.ended < other.began
    }
}

/// The calls of a race, in the order in which they began.
#[derive(Clone, Debug, Default)]
pub struct History {
    pub events: Vec<Event>,
    clock: u32,
}

impl History {
    /// Notes that a call has begun, and returns its index.
    pub fn begin(&mut self, client: usize, request: Request) -> usize {
        self.clock += 1;
        self.events.push(Event {
            client,
            request,
            began: self.clock,
            ended: u32::MAX,
            ending: Ending::Never,
        });
        self.events.len() - 1
    }

    pub fn end(&mut self, index: usize, ending: Ending) {
        self.clock += 1;
        (self.events[index].ended, self.events[index].ending) = (self.clock, ending);
    }

    /// The first calls, for a page to draw.
    pub fn picture(&self) -> Vec<CallPicture> {
        const DRAWN_MAX: usize = 200;
        let drawn = |event: &Event| CallPicture {
            client: event.client + 1,
            began: event.began,
            ended: Some(event.ended).filter(|&it| it != u32::MAX),
            request: event.request.to_string(),
            ending: event.ending.to_string(),
        };
        self.events.iter().take(DRAWN_MAX).map(drawn).collect()
    }

    /// The answers, in the order in which the calls began.
    pub fn replies(&self) -> Vec<Reply> {
        let reply = |event: &Event| match &event.ending {
            Ending::Answered(answer) => answer.clone().into(),
            _ => Reply::Skipped,
        };
        self.events.iter().map(reply).collect()
    }
}

impl fmt::Display for History {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.events
            .iter()
            .try_for_each(|event| write!(f, "\n    {event}"))
    }
}

impl fmt::Display for Event {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "client {}, from time {}", self.client + 1, self.began)?;
        if self.ended != u32::MAX {
            write!(f, " to {}", self.ended)?;
        }
        write!(f, ": {} => {}", self.request, self.ending)
    }
}

impl fmt::Display for Ending {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Answered(answer) => Reply::from(answer.clone()).fmt(f),
            Self::Failed(error) => write!(f, "error: {error}"),
            Self::Never => f.write_str("cut off"),
        }
    }
}

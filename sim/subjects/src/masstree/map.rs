//! The engine in each of its forms and widths, behind one interface, and the count of its values.

use std::ops::Bound;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use treefall_core::Bytes;
use treefall_core::linearize::{Answer, Request};
use treefall_engine::harness::Hooks;
use treefall_engine::harness::masstree::{self, LayerView, NodeView};
use treefall_engine::masstree::{Form, Inline, Shared, Trie};
use treefall_engine::{Error, Result};

use super::{Ends, Settings, Values, Width};
use crate::race::{Scheduled, Target};

/// A value's place in the [`Ledger`].
pub(super) type Number = usize;

/// Each value that has been made.
#[derive(Default)]
pub(super) struct Ledger(Mutex<Vec<Line>>);

#[derive(Clone)]
pub(super) struct Line {
    pub bytes: Bytes,
    pub drops: u32,
}

impl Ledger {
    pub(super) fn lines(&self) -> MutexGuard<'_, Vec<Line>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn enter(&self, bytes: Bytes) -> Number {
        let (mut lines, drops) = (self.lines(), 0);
        lines.push(Line { bytes, drops });
        lines.len() - 1
    }
}

/// A value that counts its drops.
pub(super) struct Counted(Number, Arc<Ledger>);

impl Drop for Counted {
    fn drop(&mut self) {
        self.1.lines()[self.0].drops += 1;
    }
}

/// A form whose values are lines of a ledger.
pub(super) trait Numbered: Form + Send + Sync {
    fn value(number: Number, ledger: &Arc<Ledger>) -> Self::Value;
    fn of_ref(value: Self::Ref<'_>) -> Number;
    fn of_owned(value: Self::Owned) -> Number;
}

impl Numbered for Shared<Counted> {
    fn value(number: Number, ledger: &Arc<Ledger>) -> Counted {
        Counted(number, Arc::clone(ledger))
    }

    fn of_ref(value: &Counted) -> Number {
        value.0
    }

    fn of_owned(value: Arc<Counted>) -> Number {
        value.0
    }
}

impl Numbered for Inline<Number> {
    fn value(number: Number, _: &Arc<Ledger>) -> Number {
        number
    }

    fn of_ref(value: Self::Ref<'_>) -> Number {
        value
    }

    fn of_owned(value: Number) -> Number {
        value
    }
}

/// Which keys a scan covers.
pub(super) enum Span<'a> {
    Between(Bound<&'a [u8]>, Bound<&'a [u8]>),
    Prefix(&'a [u8]),
}

/// A copy of the engine's state.
#[derive(Clone)]
pub(super) struct Survey {
    pub top: LayerView,
    pub nodes: Vec<NodeView<Number>>,
    pub len: usize,
    /// How many values wait for the collector.
    pub retired_values: usize,
}

pub(super) trait Map: Target {
    fn scan(&self, span: Span<'_>, ends: Ends) -> Vec<(Bytes, Bytes)>;
    fn survey(&self) -> Survey;
}

pub(super) fn new(settings: Settings, hooks: Hooks, ledger: &Arc<Ledger>) -> Arc<dyn Map> {
    let make = match (settings.values, settings.width) {
        (Values::Shared, Width::Narrow) => Engine::<Shared<Counted>, 3>::erased,
        (Values::Shared, Width::Full) => Engine::<Shared<Counted>, 15>::erased,
        (Values::Inline, Width::Narrow) => Engine::<Inline<Number>, 3>::erased,
        (Values::Inline, Width::Full) => Engine::<Inline<Number>, 15>::erased,
    };
    make(settings.pinned, hooks, Arc::clone(ledger))
}

struct Engine<F: Numbered, const W: usize> {
    trie: Trie<F, W, Scheduled>,
    is_pinned: bool,
    ledger: Arc<Ledger>,
}

impl<F: Numbered, const W: usize> Engine<F, W> {
    fn erased(is_pinned: bool, hooks: Hooks, ledger: Arc<Ledger>) -> Arc<dyn Map> {
        let trie = masstree::new(hooks);
        Arc::new(Self {
            trie,
            is_pinned,
            ledger,
        })
    }

    fn bytes(&self, number: Number) -> Bytes {
        self.ledger.lines()[number].bytes.clone()
    }

    fn value(&self, bytes: &Bytes) -> F::Value {
        F::value(self.ledger.enter(bytes.clone()), &self.ledger)
    }

    fn appended(&self, old: Option<F::Ref<'_>>, more: &[u8]) -> Option<F::Value> {
        let old = self.bytes(F::of_ref(old?));
        Some(self.value(&[&old, more].concat().into()))
    }

    /// The value that the request's key had.
    fn point(&self, request: &Request) -> Result<Option<Number>> {
        let mut made = None;
        let mut make =
            |bytes: &Bytes| F::value(*made.insert(self.ledger.enter(bytes.clone())), &self.ledger);
        // Both interfaces have the same calls, and differ in what they hand out.
        macro_rules! call {
            ($map:expr, $number:expr) => {
                match request {
                    Request::Get { key } => $map.get(&**key).map($number),
                    Request::Put { key, value } => {
                        $map.insert(&**key, self.value(value))?.map($number)
                    }
                    Request::Delete { key } => $map.remove(&**key).map($number),
                    Request::Append { key, value } => {
                        let append = |old: Option<F::Ref<'_>>| self.appended(old, value);
                        $map.update(&**key, append)?.map($number)
                    }
                    Request::PutIfAbsent { key, value } => {
                        let found = $map.get_or_insert_with(&**key, || make(value))?;
                        Some($number(found)).filter(|&number| Some(number) != made)
                    }
                    _ => return Err(Error::InvalidInput(format!("it cannot {request}"))),
                }
            };
        }
        Ok(match self.is_pinned {
            true => {
                let pinned = self.trie.pin();
                call!(pinned, F::of_ref)
            }
            false => call!(self.trie, F::of_owned),
        })
    }
}

impl<F: Numbered, const W: usize> Target for Engine<F, W> {
    fn serve(&self, request: &Request) -> Result<Answer> {
        Ok(match request {
            Request::Commit {} => Answer::Done,
            Request::Range { from, to, reverse } => {
                let from = from.as_deref().map_or(Bound::Unbounded, Bound::Included);
                let to = to.as_deref().map_or(Bound::Unbounded, Bound::Excluded);
                let ends = if *reverse { Ends::Back } else { Ends::Front };
                Answer::Pairs(self.scan(Span::Between(from, to), ends))
            }
            _ => Answer::Value(self.point(request)?.map(|number| self.bytes(number))),
        })
    }
}

impl<F: Numbered, const W: usize> Map for Engine<F, W> {
    fn scan(&self, span: Span<'_>, ends: Ends) -> Vec<(Bytes, Bytes)> {
        let pinned = self.trie.pin();
        let scan = match span {
            Span::Between(Bound::Unbounded, Bound::Unbounded) => pinned.iter(),
            Span::Between(from, to) => pinned.range::<&[u8]>((from, to)),
            Span::Prefix(prefix) => pinned.prefix(prefix),
        };
        ends.drain(scan.map(|(key, value)| (key.into(), self.bytes(F::of_ref(value)))))
    }

    fn survey(&self) -> Survey {
        let (top, nodes) = masstree::nodes(&self.trie, |value| F::of_ref(value));
        Survey {
            top,
            nodes,
            len: self.trie.len(),
            retired_values: masstree::collector(&self.trie).count::<masstree::Count<Counted>>(),
        }
    }
}

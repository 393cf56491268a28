//! Keeps a root from being read as a type that would give other values than those stored.
//!
//! Each commit records the [shape](shape) of the key and of the payload. Opening [traces](trace) the
//! types that it was given, and [compares](compare) them with those.
//!
//! A trace may be unable to get past an element of a tuple without a real value of it. A handle then
//! watches the entries that it loads and admits, and checks what they reveal before any is used. So
//! each place that an entry has reached is recorded, and none is read before it has been compared.

mod compare;
mod filler;
mod origin;
mod outline;
mod probe;
mod samples;
mod shape;
mod sizes;
mod stop;
mod trace;
mod traced;

use std::any::type_name;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use serde::Serialize;
use serde::de::DeserializeOwned;

use compare::{Difference, compare};
pub(crate) use outline::Outline;
use samples::{Sampler, Samples};
use shape::Link;
use traced::{Shapes, Traced};

use crate::encoding::Cost;
use crate::store::ObjectStore;
use crate::volume::Description;
use crate::{Encoding, Error, Result, Root};

/// The types of an open root, and the encoding of its payloads. An X-tree's keys are `()`.
pub(crate) struct Schema {
    pub encoding: Encoding,
    /// The keys have another shape than those stored, and so perhaps another order.
    pub has_new_keys: bool,
    /// As it was when the root was opened.
    traced: Arc<Traced>,
    knowledge: Knowledge,
}

enum Knowledge {
    Whole(Description),
    Growing(Box<Watch>),
}

struct Watch {
    root: String,
    stored: Option<Shapes>,
    /// The stored shapes have places that the trace has yet to reach.
    is_behind: AtomicBool,
    is_whole: AtomicBool,
    progress: Mutex<Arc<Progress>>,
}

struct Progress {
    traced: Arc<Traced>,
    samples: Samples,
    /// What the trace has found, with the stored shapes where it is behind them.
    description: Description,
}

impl Schema {
    /// That of a new root.
    pub(crate) fn new<K: DeserializeOwned, V: DeserializeOwned>(encoding: Encoding) -> Self {
        let traced = Traced::of::<K, V>(encoding);
        let description = traced.description.clone();
        Self::start("", None, traced, (description, false), encoding)
    }

    /// Checks `K` and `V` against the types that `root` records, if it has entries and records any.
    pub(crate) fn open<K: DeserializeOwned, V: DeserializeOwned>(
        store: &dyn ObjectStore,
        name: &str,
        root: &Root,
        encoding: Encoding,
    ) -> Result<Self> {
        let traced = Traced::of::<K, V>(encoding);
        let types = root.object.and(root.types.as_ref());
        let stored = match types {
            Some(types) if !types.holds(&traced.description) => {
                let malformed =
                    || Error::Corrupt(format!("the types of root {name:?} are malformed"));
                Some(traced::parse(&types.read(store)?).ok_or_else(malformed)?)
            }
            Some(_) if !traced.wanted.is_empty() => Some(traced.shapes.clone()),
            _ => None,
        };
        let reconciled = reconcile::<K, V>(name, stored.as_ref(), &traced, encoding)?;
        Ok(Self::start(name, stored, traced, reconciled, encoding))
    }

    fn start(
        name: &str,
        stored: Option<Shapes>,
        traced: Arc<Traced>,
        (description, is_behind): (Description, bool),
        encoding: Encoding,
    ) -> Self {
        let key = &traced.shapes[0];
        let has_new_keys = stored.as_ref().is_some_and(|[old, _]| old != key)
            && key.links().all(|link| link != Link::Unseen);
        let knowledge = if traced.wanted.is_empty() {
            Knowledge::Whole(description)
        } else {
            Knowledge::Growing(Box::new(Watch {
                root: name.to_owned(),
                stored,
                is_behind: is_behind.into(),
                is_whole: false.into(),
                progress: Mutex::new(Arc::new(Progress {
                    traced: Arc::clone(&traced),
                    samples: Samples::new(),
                    description,
                })),
            }))
        };
        Self {
            encoding,
            has_new_keys,
            traced,
            knowledge,
        }
    }

    /// Refuses a payload that is nested too deeply, or whose bytes would read back as another.
    #[inline]
    pub(crate) fn check_payload<V: Serialize>(&self, payload: &V) -> Result<()> {
        self.encoding.check(payload, &self.traced.arities)
    }

    /// Takes a key from the front of `bytes`. The error says what is wrong.
    #[inline]
    pub(crate) fn take_key<K: DeserializeOwned>(
        &self,
        bytes: &mut &[u8],
    ) -> Result<(K, Cost), String> {
        Encoding::Compact.take(bytes, &self.traced.sizes[0])
    }

    /// Takes a payload from the front of `bytes`. The error says what is wrong.
    #[inline]
    pub(crate) fn take_payload<V: DeserializeOwned>(
        &self,
        bytes: &mut &[u8],
    ) -> Result<(V, Cost), String> {
        self.encoding.take(bytes, &self.traced.sizes[1])
    }

    /// What a commit is to record.
    pub(crate) fn description(&self) -> Description {
        match &self.knowledge {
            Knowledge::Whole(description) => description.clone(),
            Knowledge::Growing(watch) => watch.progress().description.clone(),
        }
    }

    /// Whether a load may yet show that the types are wrong.
    #[inline]
    pub(crate) fn is_behind(&self) -> bool {
        matches!(&self.knowledge, Knowledge::Growing(it) if it.is_behind.load(Ordering::Acquire))
    }

    /// Checks what `count` stored entries reveal of the types.
    #[inline]
    pub(crate) fn loading<K: DeserializeOwned, V: DeserializeOwned>(
        &self,
        entries: &[u8],
        count: usize,
    ) -> Result<()> {
        match &self.knowledge {
            Knowledge::Growing(watch) if self.is_behind() => {
                watch.learn::<K, V>(entries, count, self.encoding)
            }
            _ => Ok(()),
        }
    }

    /// Checks what a new entry reveals of the types, and has the next commit record it.
    #[inline]
    pub(crate) fn admitting<K: DeserializeOwned, V: DeserializeOwned>(
        &self,
        entry: &[u8],
    ) -> Result<()> {
        match &self.knowledge {
            Knowledge::Growing(watch) if !watch.is_whole.load(Ordering::Acquire) => {
                watch.learn::<K, V>(entry, 1, self.encoding)
            }
            _ => Ok(()),
        }
    }
}

impl Watch {
    fn progress(&self) -> MutexGuard<'_, Arc<Progress>> {
        self.progress.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// No code of the caller's runs under the lock. What fails the comparison is not kept, so each
    /// entry that reaches the same place fails too.
    #[cold]
    fn learn<K: DeserializeOwned, V: DeserializeOwned>(
        &self,
        entries: &[u8],
        count: usize,
        encoding: Encoding,
    ) -> Result<()> {
        let mut start = Arc::clone(&self.progress());
        let (mut traced, mut samples) = (Arc::clone(&start.traced), None);
        loop {
            let mut sampler = Sampler::new(entries, &traced.wanted);
            // Bytes that do not fit are for the decoder to report.
            let _ = (0..count).try_for_each(|_| match encoding {
                Encoding::Compact => sampler.read::<K>().and_then(|()| sampler.read::<V>()),
                Encoding::SelfDescribing => sampler.read::<K>(),
            });
            let mut found = sampler.found;
            if !found.is_empty() {
                let samples = samples.get_or_insert_with(|| start.samples.clone());
                samples.append(&mut found);
                traced = Traced::with_samples::<K, V>(encoding, samples);
                continue;
            }
            let Some(samples) = samples.take() else {
                return Ok(());
            };
            let (description, is_behind) =
                reconcile::<K, V>(&self.root, self.stored.as_ref(), &traced, encoding)?;
            let mut progress = self.progress();
            if Arc::ptr_eq(&progress, &start) {
                self.is_behind.store(is_behind, Ordering::Release);
                (self.is_whole).store(traced.wanted.is_empty(), Ordering::Release);
                *progress = Arc::new(Progress {
                    traced,
                    samples,
                    description,
                });
                return Ok(());
            }
            // Another thread has learnt something meanwhile.
            start = Arc::clone(&progress);
            traced = Arc::clone(&start.traced);
        }
    }
}

/// Compares the shapes. Returns what to record, and whether the trace is behind what is stored.
fn reconcile<K, V>(
    root: &str,
    stored: Option<&Shapes>,
    traced: &Traced,
    encoding: Encoding,
) -> Result<(Description, bool)> {
    let Some(stored) = stored.filter(|&stored| *stored != traced.shapes) else {
        return Ok((traced.description.clone(), false));
    };
    let check = |index: usize, what: &str, type_name: &str, encoding| {
        let compared = compare(&stored[index], &traced.shapes[index], encoding);
        compared.map_err(|Difference { place, cause }| {
            Error::WrongType(format!(
                "the {what}s of root {root:?} are not {type_name}: at `{what}{place}`, {cause}"
            ))
        })
    };
    let unchecked = [
        check(0, "key", type_name::<K>(), Encoding::Compact)?,
        check(1, "payload", type_name::<V>(), encoding)?,
    ];
    if unchecked.iter().all(Vec::is_empty) {
        return Ok((traced.description.clone(), false));
    }
    let shapes = [0, 1].map(|at| traced.shapes[at].grafted(&stored[at], &unchecked[at]));
    Ok((traced::describe(&shapes), true))
}

//! The shapes of a key and a payload together, which a process traces once for each pair of types.

use std::any::TypeId;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, PoisonError, RwLock};

use serde::de::DeserializeOwned;

use super::samples::Samples;
use super::shape::Shape;
use super::trace::{Role, trace};
use crate::Encoding;
use crate::encoding::Arity;
use crate::encoding::footprint::Sizes;
use crate::volume::Description;

static KNOWN: RwLock<BTreeMap<(TypeId, Encoding), Arc<Traced>>> = RwLock::new(BTreeMap::new());

/// That of the key, and that of the payload.
pub(super) type Shapes = [Shape; 2];

pub(super) struct Traced {
    pub shapes: Shapes,
    pub sizes: [Sizes; 2],
    pub description: Description,
    /// Those of the payload.
    pub arities: Vec<Arity>,
    /// The types of which a sample would show more.
    pub wanted: BTreeSet<TypeId>,
}

impl Traced {
    pub(super) fn of<K: DeserializeOwned, V: DeserializeOwned>(encoding: Encoding) -> Arc<Self> {
        let known = KNOWN.read().unwrap_or_else(PoisonError::into_inner);
        let traced = known.get(&(typeid::of::<(K, V)>(), encoding)).cloned();
        drop(known);
        traced.unwrap_or_else(|| Self::with_samples::<K, V>(encoding, &Samples::new()))
    }

    pub(super) fn with_samples<K: DeserializeOwned, V: DeserializeOwned>(
        encoding: Encoding,
        samples: &Samples,
    ) -> Arc<Self> {
        let mut wanted = BTreeSet::new();
        let (key, key_sizes) = trace::<K>(Role::Key, samples, &mut wanted);
        let (payload, payload_sizes) = trace::<V>(Role::Payload(encoding), samples, &mut wanted);
        let shapes = [key, payload];
        let traced = Arc::new(Self {
            description: describe(&shapes),
            arities: shapes[1].arities(),
            shapes,
            sizes: [key_sizes, payload_sizes],
            wanted,
        });
        // What samples have shown stays with their handle. Otherwise the bytes of a commit would
        // depend on what other stores the process had opened before.
        if samples.is_empty() {
            let mut known = KNOWN.write().unwrap_or_else(PoisonError::into_inner);
            known.insert((typeid::of::<(K, V)>(), encoding), Arc::clone(&traced));
        }
        traced
    }
}

pub(super) fn describe(shapes: &Shapes) -> Description {
    let bytes = postcard::to_stdvec(shapes).expect("a shape holds nothing that postcard refuses");
    Description::new(bytes)
}

pub(super) fn parse(bytes: &[u8]) -> Option<Shapes> {
    let (shapes, rest) = postcard::take_from_bytes::<Shapes>(bytes).ok()?;
    (rest.is_empty() && shapes.iter().all(Shape::is_sound)).then_some(shapes)
}

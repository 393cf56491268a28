//! What a treap keeps in the catalog, and the checks that opening makes against it.
//!
//! ```text
//! version 2: postcard(seed, priorities drawn, encoding: u8)
//! version 1: postcard(seed, priorities drawn, outline of the key, outline of the payload)
//! ```
//!
//! A root is in version 2 if the catalog has types for it.

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::locks::Locks;
use crate::schema::{Outline, Schema};
use crate::treap::priority::{Priorities, StreamPosition};
use crate::volume::RootHandle;
use crate::{Encoding, Error, Result, Root};

#[derive(Serialize, Deserialize)]
pub(super) struct RootState {
    position: StreamPosition,
    encoding: u8,
}

impl RootState {
    pub(super) fn encode(priorities: &Priorities, encoding: Encoding) -> Vec<u8> {
        let state = Self {
            position: priorities.position(),
            encoding: encoding.code(),
        };
        postcard::to_stdvec(&state).expect("integers always encode")
    }

    /// Reads the state of `root`, and checks that it may be opened with these types and encoding.
    pub(super) fn open<K: DeserializeOwned, V: DeserializeOwned, L: Locks>(
        RootHandle { volume, name, .. }: &RootHandle<L>,
        root: &Root,
        asked: Option<Encoding>,
    ) -> Result<(StreamPosition, Schema)> {
        let malformed = || Error::Corrupt(format!("root {name:?} is malformed"));
        let (position, stored) = if root.types.is_some() {
            let state: Self = postcard::from_bytes(&root.engine_state).map_err(|_| malformed())?;
            let encoding = Encoding::from_code(state.encoding).ok_or_else(malformed)?;
            (state.position, encoding)
        } else {
            let (position, key, payload): (_, Outline, Outline) =
                postcard::from_bytes(&root.engine_state).map_err(|_| malformed())?;
            if root.object.is_some() {
                key.check::<K>("keys", name)?;
                payload.check::<V>("payloads", name)?;
            }
            (position, Encoding::Compact)
        };
        let encoding = stored.or_asked(asked, name, root.object.is_none())?;
        let schema = Schema::open::<K, V>(volume.store(), name, root, encoding)?;
        Ok((position, schema))
    }
}

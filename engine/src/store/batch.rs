//! Many objects in one buffer.

use super::{IdRun, ObjectId};
use crate::{Error, Result};

/// The contents of several objects, end to end in one allocation.
#[derive(Clone, Debug, Default)]
pub struct Batch {
    bytes: Vec<u8>,
    ends: Vec<usize>,
}

impl Batch {
    /// How many objects there are.
    pub fn len(&self) -> usize {
        self.ends.len()
    }

    /// Whether there are no objects.
    pub fn is_empty(&self) -> bool {
        self.ends.is_empty()
    }

    /// Each object's contents, in order.
    pub fn iter(&self) -> impl ExactSizeIterator<Item = &[u8]> {
        let mut start = 0;
        let ends = self.ends.iter();
        ends.map(move |&end| &self.bytes[std::mem::replace(&mut start, end)..end])
    }

    pub(super) fn paired_with(
        &self,
        run: IdRun,
    ) -> Result<impl Iterator<Item = (ObjectId, &[u8])>> {
        if run.count() != self.len() {
            let cause = format!(
                "a run of {} ids was given {} objects",
                run.count(),
                self.len()
            );
            return Err(Error::InvalidInput(cause));
        }
        Ok(run.iter().zip(self.iter()))
    }

    pub(crate) fn clear(&mut self) {
        self.bytes.clear();
        self.ends.clear();
    }

    /// Adds an object at the end.
    pub fn push(&mut self, object: &[u8]) {
        self.bytes.extend_from_slice(object);
        self.ends.push(self.bytes.len());
    }
}

impl<T: AsRef<[u8]>> FromIterator<T> for Batch {
    fn from_iter<I: IntoIterator<Item = T>>(objects: I) -> Self {
        let mut batch = Self::default();
        for object in objects {
            batch.push(object.as_ref());
        }
        batch
    }
}

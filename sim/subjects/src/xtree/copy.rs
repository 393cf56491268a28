//! Experiments on a copy of an index, which is converted into a store in memory.

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize, Serializer};
use strum::VariantArray;
use treefall_core::Check;
use treefall_engine::Error::{
    self, Corrupt, Encode, InvalidInput, NewerFormat, NoSuchRoot, WrongDimensions, WrongType,
};
use treefall_engine::store::{MemoryStore, ObjectStore};
use treefall_engine::xtree::{self, DurableXTree, Options, Rect, XTree};
use treefall_engine::{Result, Volume, harness};

use super::handle::{entries, rect};
use super::{IndexContents, Payload, Settings};
use crate::copy::{Checked, refused};

const NAME: &str = "copy";
const PAYLOAD_BYTES_MAX: usize = 512 << 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq, VariantArray, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Experiment {
    ForgedNodes,
    ForgedRoot,
    WrongOpening,
    BadPayloads,
}

impl Experiment {
    pub(super) fn run(self, contents: &IndexContents, settings: &Settings) -> Checked {
        let (store, mut draft) = (MemoryStore::new(), XTree::with_options(settings.options())?);
        let (corners, payloads) = entries(contents);
        draft.bulk_load(corners.iter().map(rect).zip(payloads))?;
        draft.convert_to_durable(&Volume::with_store(store.clone())?, NAME)?;
        let copy = IndexCopy { store, settings };
        match self {
            Self::BadPayloads => copy.bad_payloads(),
            _ if contents.is_empty() => Ok(()),
            Self::ForgedNodes => copy.forged_nodes(),
            Self::ForgedRoot => copy.forged_root(),
            Self::WrongOpening => copy.wrong_opening(),
        }
    }
}

struct IndexCopy<'a> {
    store: MemoryStore,
    settings: &'a Settings,
}

/// A root's state: its version, its shape, its level and its encoding.
#[derive(Serialize, Deserialize)]
struct RootState {
    version: u8,
    dimensions: u32,
    leaf: u32,
    fanout: u32,
    blocks: u32,
    overlap: u8,
    level: u8,
    encoding: u8,
}

type Forgery<T> = (&'static str, fn(&mut T));

/// Each edits a node's body: level: u8 | layout: u8 | count: u32 | boxes | items.
const NODE_FORGERIES: [Forgery<Vec<u8>>; 6] = [
    ("a node of another level", |body| body[0] += 1),
    ("an unknown layout", |body| body[1] = 2),
    ("a node with no entries", |body| body[2..6].fill(0)),
    ("a node with too many", |body| body[5] = 1),
    ("a node with no boxes", |body| body.truncate(6)),
    ("a box that is not a number", |body| body[6..14].fill(0xff)),
];

impl IndexCopy<'_> {
    fn volume(&self) -> Result<Volume> {
        Volume::with_store(self.store.clone())
    }

    fn verify(&self) -> Result<xtree::Report> {
        xtree::verify(&self.volume()?, NAME)
    }

    fn open<V: Serialize + DeserializeOwned>(&self, options: Options) -> Result<DurableXTree<V>> {
        DurableXTree::open_in(&self.volume()?, NAME, options)
    }

    fn read_all(&self) -> Result<()> {
        let index = self.open::<Payload>(self.settings.options())?;
        let reader = index.read()?;
        reader.iter().try_for_each(|entry| entry.map(drop))
    }

    /// Down the first children, each node in turn is given each flaw under a true checksum.
    fn forged_nodes(&self) -> Checked {
        let root = self.volume()?.roots()?.get(NAME).cloned();
        let top = root.as_ref().and_then(harness::root_object);
        let mut next = top;
        while let Some(id) = next {
            let mut object = Vec::new();
            self.store.read(id, &mut object)?;
            let children = harness::decode_references(id, &object)?;
            // A checksum and a kind, and then the references after their count.
            let body = 5 + children.len().max(1).ilog(128) as usize + 1 + 8 * children.len();
            let forge = |edit: fn(&mut Vec<u8>)| {
                let mut forged = object[body..].to_vec();
                edit(&mut forged);
                forged.splice(..0, object[..body].iter().copied());
                harness::seal(id, &mut forged);
                self.store.write(id, &forged)
            };
            for (what, edit) in NODE_FORGERIES {
                forge(edit)?;
                refused!(what, self.verify(), Corrupt(_))?;
                refused!(what, self.read_all(), Corrupt(_))?;
            }
            forge(|body| body.push(0))?;
            let what = "a byte left over";
            refused!(what, self.read_all(), Corrupt(_) | WrongType(_))?;
            if next != top || !children.is_empty() {
                forge(|body| body[6..14].copy_from_slice(&f64::NEG_INFINITY.to_le_bytes()))?;
                refused!("a box that is not tight", self.verify(), Corrupt(_))?;
            }
            self.store.write(id, &object)?;
            next = children.first().copied();
        }
        Ok(())
    }

    fn forged_root(&self) -> Checked {
        let report = self.verify()?;
        let record = self.store.open()?.record.unwrap_or_default();
        self.store.close();
        let forge = |more_entries: u64, edit: fn(&mut RootState)| {
            let forged = harness::edit_roots(&record, |entries, bytes| {
                let mut state = postcard::from_bytes(bytes).expect("the state is as documented");
                edit(&mut state);
                *bytes = postcard::to_stdvec(&state).expect("integers always encode");
                *entries += more_entries;
            });
            self.store.publish(&forged?, &[])
        };
        forge(1, |_| {})?;
        refused!("a wrong count of entries", self.verify(), Corrupt(_))?;
        forge(0, |it| it.version += 1)?;
        refused!("a later version", self.read_all(), NewerFormat { .. })?;
        let malformed: [Forgery<RootState>; 4] = [
            ("a root of no version", |it| it.version = 0),
            ("a root of no dimensions", |it| it.dimensions = 0),
            ("a root too high", |it| it.level = 65),
            ("an unknown encoding", |it| it.encoding = 99),
        ];
        for (what, edit) in malformed {
            forge(0, edit)?;
            let opened = self.open::<Payload>(self.settings.options());
            refused!(what, opened, Corrupt(_))?;
        }
        // A leaf of 64 holds at least 19 entries.
        if report.height > 1 && self.settings.leaf < 19 {
            forge(0, |it| it.leaf = 64)?;
            refused!("an underfull leaf", self.verify(), Corrupt(_))?;
        }
        Ok(())
    }

    fn wrong_opening(&self) -> Checked {
        let options = || self.settings.options();
        let wider = || Options::new(usize::from(self.settings.dimensions) + 1);
        let opened = self.open::<Payload>(wider());
        refused!("other dimensions", opened, WrongDimensions { .. })?;
        refused!("another type", self.open::<u8>(options()), WrongType(_))?;
        let opened = self.open::<Payload>(options().fanout(0));
        refused!("a fanout of 0", opened, InvalidInput(_))?;
        let volume = self.volume()?;
        let migrate = |name, options| {
            DurableXTree::migrate_in(&volume, name, options, Ok::<Payload, Error>).map(drop)
        };
        let migrated = migrate(NAME, wider());
        let what = "migrating other dimensions";
        refused!(what, migrated, WrongDimensions { .. })?;
        refused!("migrating no root", migrate("", options()), NoSuchRoot(_))?;
        let opened = DurableXTree::<Payload>::open_in(&volume.snapshot()?, "", options());
        Ok(refused!("a new root in a snapshot", opened, NoSuchRoot(_))?)
    }

    fn bad_payloads(&self) -> Checked {
        let volume = self.volume()?;
        // The length takes three bytes.
        let [longest, too_long] = [3, 2].map(|less| "x".repeat(PAYLOAD_BYTES_MAX - less));
        for result in admissions(&volume, "longest", longest)? {
            result?;
        }
        for result in admissions(&volume, "long", too_long)? {
            refused!("a payload too long", result, InvalidInput(_))?;
        }
        let refusals = [
            admissions(&volume, "unwritable", Unwritable(()))?,
            admissions(&volume, "unreadable", Unreadable::Number(0))?,
            admissions(&volume, "ambiguous", Ambiguous::default())?,
        ];
        for result in refusals.into_iter().flatten() {
            refused!("a payload that would not read back", result, Encode(_))?;
        }
        let names = Vec::from_iter(volume.roots()?.into_keys());
        let expected = [NAME, "longest"].map(String::from);
        Ok(Check::Errors.same_items("the roots after those", &expected, &names)?)
    }
}

/// How an insert, an update, a bulk load and a conversion take `payload`.
fn admissions<V>(volume: &Volume, name: &str, payload: V) -> Result<[Result<()>; 4]>
where
    V: Clone + Serialize + DeserializeOwned,
{
    let (at, mut draft) = (Rect::point(&[0.0]), XTree::new(1)?);
    draft.insert(at, payload.clone())?;
    let index = DurableXTree::open_in(volume, "uncommitted", Options::new(1))?;
    Ok([
        index.bulk_load([(at, payload.clone())]),
        index.insert(at, payload.clone()),
        index.update(at, |_| true, at, payload).map(drop),
        draft.convert_to_durable(volume, name).map(drop),
    ])
}

/// It fails with nothing written, and nothing reads as one.
#[derive(Clone, Serialize, Deserialize)]
struct Unwritable(#[serde(serialize_with = "fail")] ());

fn fail<S: Serializer>(_: &(), _: S) -> Result<S::Ok, S::Error> {
    Err(serde::ser::Error::custom("it cannot be written"))
}

#[derive(Clone, Serialize, Deserialize)]
#[serde(untagged)]
enum Unreadable {
    Number(u8),
}

/// It leaves out a field that takes no bytes, so that only a search for skipped fields refuses it.
#[derive(Clone, Default, Serialize, Deserialize)]
struct Ambiguous {
    #[serde(skip_serializing_if = "always")]
    skipped: (),
}

fn always(_: &()) -> bool {
    true
}

//! A small engine that makes every promise. Its setting `flaw` says how it goes wrong.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::io::{self, Write};
use std::ops::Bound::{self, Excluded, Included, Unbounded};
use std::ops::RangeBounds;
use std::path::{Path, PathBuf};
use std::rc::Rc;

use treefall::disk::SimDisk;
use treefall::{Atomicity, Ends, Engine, EngineError, Entries, EntryIterator, Isolation, Promises};
use treefall::{SavepointScope, Settings, Snapshot};

#[derive(Clone, Copy, Debug, PartialEq, strum::Display, strum::EnumString)]
#[strum(serialize_all = "kebab-case")]
pub enum Flaw {
    None,
    CommitsTablesApart,
    DropKeepsKeys,
    DropIsNotSaved,
    ClearDoesNothing,
    RangeDeleteTakesItsEnd,
    InvertedRangeRunsOn,
    SnapshotFollowsCommits,
    MaintenanceEmptiesSnapshots,
    RestoreTakesTheOldest,
    PanicKeepsWrites,
    IteratorFollowsWrites,
    IteratorCountsPositions,
    IteratorIgnoresExclusion,
    IteratorEndsCross,
    IteratorSkipsAfterError,
    LosesKeysBeyond20000,
    LosesKeysWithSmallPages,
    SaltOfSevenLosesKeys,
}

type Map = BTreeMap<Vec<u8>, Vec<u8>>;
type State = BTreeMap<String, Rc<Map>>;
type Bounds = (Bound<Vec<u8>>, Bound<Vec<u8>>);

/// Holds one file, which is replaced whole.
pub trait Folder {
    fn handle(&self) -> Rc<dyn Folder>;
    fn load(&self) -> io::Result<Vec<u8>>;
    fn store(&self, bytes: &[u8]) -> io::Result<()>;
    /// A read that can fail, as that of an iterator's next page can.
    fn touch(&self) -> io::Result<()> {
        Ok(())
    }
}

impl Folder for SimDisk {
    fn handle(&self) -> Rc<dyn Folder> {
        Rc::new(self.clone())
    }
    fn load(&self) -> io::Result<Vec<u8>> {
        self.read("data")
    }
    fn store(&self, bytes: &[u8]) -> io::Result<()> {
        let mut file = self.create("next")?;
        file.write_all(bytes)?;
        file.sync_all()?;
        self.rename("next", "data")?;
        self.sync_dir(".")
    }
    fn touch(&self) -> io::Result<()> {
        self.read_dir(".").map(drop)
    }
}

struct Real(PathBuf);

impl Folder for Real {
    fn handle(&self) -> Rc<dyn Folder> {
        self.0.handle()
    }
    fn load(&self) -> io::Result<Vec<u8>> {
        self.0.load()
    }
    fn store(&self, bytes: &[u8]) -> io::Result<()> {
        self.0.store(bytes)
    }
}

impl Folder for Path {
    fn handle(&self) -> Rc<dyn Folder> {
        Rc::new(Real(self.to_owned()))
    }
    fn load(&self) -> io::Result<Vec<u8>> {
        std::fs::read(self.join("data"))
    }
    fn store(&self, bytes: &[u8]) -> io::Result<()> {
        let mut file = std::fs::File::create(self.join("next"))?;
        file.write_all(bytes)?;
        file.sync_all()?;
        std::fs::rename(self.join("next"), self.join("data"))?;
        std::fs::File::open(self)?.sync_all()
    }
}

pub struct Tables {
    folder: Rc<dyn Folder>,
    flaw: Flaw,
    /// It holds no more keys than this in a table.
    capacity: usize,
    table: String,
    live: Rc<RefCell<State>>,
    committed: Rc<RefCell<State>>,
    savepoints: BTreeMap<u32, State>,
    dropped: State,
    snapshots: Vec<Rc<RefCell<State>>>,
}

/// One table of a state that may change.
struct View(Rc<RefCell<State>>, String);

impl View {
    fn map(&self) -> Rc<Map> {
        self.0.borrow().get(&self.1).cloned().unwrap_or_default()
    }
}

impl Snapshot for View {
    fn get(&mut self, key: &[u8]) -> Result<Option<Vec<u8>>, EngineError> {
        Ok(self.map().get(key).cloned())
    }

    fn range(&mut self, from: &[u8], to: Option<&[u8]>) -> Result<Entries, EngineError> {
        let map = self.map();
        let tail = map.range(from.to_vec()..);
        let within = tail.take_while(|(key, _)| to.is_none_or(|to| &key[..] < to));
        Ok(within.map(|it| (it.0.clone(), it.1.clone())).collect())
    }
}

struct Cursor {
    view: View,
    folder: Rc<dyn Folder>,
    flaw: Flaw,
    /// What is left for the front, and for the back.
    bounds: [Bounds; 2],
    given: usize,
}

impl Cursor {
    fn step(&mut self, back: bool) -> Option<<Self as Iterator>::Item> {
        let touched = self.folder.touch();
        if self.flaw != Flaw::IteratorSkipsAfterError && touched.is_err() {
            return touched.err().map(|error| Err(error.into()));
        }
        let (map, bounds) = (self.view.map(), &self.bounds[usize::from(back)]);
        let fits = |(key, _): &(&Vec<u8>, _)| bounds.contains(*key);
        let found = match back {
            true => map.range((Unbounded, bounds.1.clone())).next_back(),
            false => map.range((bounds.0.clone(), Unbounded)).nth(self.given),
        };
        let (key, value) = found.filter(fits)?;
        let ends = (self.bounds.iter_mut().zip([false, true]))
            .filter(|(_, end)| *end == back || self.flaw != Flaw::IteratorEndsCross);
        match self.flaw {
            Flaw::IteratorCountsPositions => self.given += 1,
            _ if back => ends.for_each(|(it, _)| it.1 = Excluded(key.clone())),
            _ => ends.for_each(|(it, _)| it.0 = Excluded(key.clone())),
        }
        Some((touched.map(|()| (key.clone(), value.clone()))).map_err(Into::into))
    }
}

impl Iterator for Cursor {
    type Item = Result<(Vec<u8>, Vec<u8>), EngineError>;

    fn next(&mut self) -> Option<Self::Item> {
        self.step(false)
    }
}

impl DoubleEndedIterator for Cursor {
    fn next_back(&mut self) -> Option<Self::Item> {
        self.step(true)
    }
}

impl Tables {
    fn edit(&mut self, table: &str, edit: impl FnOnce(&mut Map)) -> Result<(), EngineError> {
        let mut live = self.live.borrow_mut();
        let map = live.get_mut(table).ok_or("no such table")?;
        edit(Rc::make_mut(map));
        Ok(())
    }

    fn view(&self, state: &Rc<RefCell<State>>) -> View {
        View(Rc::clone(state), self.table.clone())
    }

    fn frozen(&self) -> Rc<RefCell<State>> {
        Rc::new(self.live.as_ref().clone())
    }

    fn save(&self, state: &State) -> Result<(), EngineError> {
        Ok(self.folder.store(&postcard::to_stdvec(state)?)?)
    }
}

impl<P: Folder + ?Sized> Engine<P> for Tables {
    const NAME: &'static str = "tables";

    fn promises() -> Promises {
        Promises::new(Atomicity::Batches)
            .value_lengths(0..=40)
            .aborts(true)
            .abandons(true)
            .maintenance(&["tidy"])
            .tables(&["red", "blue"])
            .table_changes(true)
            .range_deletes(true)
            .inverted_bounds(true)
            .snapshots(true)
            .savepoints(SavepointScope::Session)
            .iterators(Isolation::Snapshot)
            .iterator_ends(Ends::Both)
            .resumable_iterators(true)
            .setting("flaw", [Flaw::None])
            .setting("page", [4096, 1024, 512])
    }

    fn open_with_settings(place: &P, settings: &Settings) -> Result<Self, EngineError> {
        let state: State = match place.load() {
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                State::from([Default::default()])
            }
            bytes => postcard::from_bytes(&bytes?)?,
        };
        let flaw = settings.get("flaw")?;
        Ok(Self {
            folder: place.handle(),
            flaw,
            capacity: match flaw {
                Flaw::LosesKeysBeyond20000 => 20_000,
                Flaw::LosesKeysWithSmallPages if settings.get::<u32>("page")? == 512 => 0,
                Flaw::SaltOfSevenLosesKeys if settings.seed() % 8 == 7 => 0,
                _ => usize::MAX,
            },
            table: String::new(),
            live: Rc::new(state.clone().into()),
            committed: Rc::new(state.into()),
            savepoints: BTreeMap::new(),
            dropped: State::new(),
            snapshots: Vec::new(),
        })
    }

    fn put(&mut self, key: &[u8], value: &[u8]) -> Result<(), EngineError> {
        let capacity = self.capacity;
        self.edit(&self.table.clone(), |map| {
            if map.len() < capacity {
                map.insert(key.into(), value.into());
            }
        })
    }

    fn delete(&mut self, key: &[u8]) -> Result<(), EngineError> {
        self.edit(&self.table.clone(), |map| drop(map.remove(key)))
    }

    fn delete_range(&mut self, from: &[u8], to: Option<&[u8]>) -> Result<(), EngineError> {
        let end = to.map_or(Unbounded, |to| match self.flaw {
            Flaw::RangeDeleteTakesItsEnd => Included(to),
            _ => Excluded(to),
        });
        let covers = |key: &[u8]| RangeBounds::<[u8]>::contains(&(Included(from), end), key);
        self.edit(&self.table.clone(), |map| map.retain(|key, _| !covers(key)))
    }

    fn get(&mut self, key: &[u8]) -> Result<Option<Vec<u8>>, EngineError> {
        self.view(&self.live).get(key)
    }

    fn range(&mut self, from: &[u8], to: Option<&[u8]>) -> Result<Entries, EngineError> {
        let to = to.filter(|&to| from <= to || self.flaw != Flaw::InvertedRangeRunsOn);
        self.view(&self.live).range(from, to)
    }

    fn commit(&mut self) -> Result<(), EngineError> {
        let (live, mut merged) = (self.live.borrow().clone(), self.committed.borrow().clone());
        match self.flaw {
            Flaw::CommitsTablesApart if merged.keys().eq(live.keys()) => {
                for (name, map) in live.clone() {
                    merged.insert(name, map);
                    self.save(&merged)?;
                }
            }
            Flaw::DropIsNotSaved => {
                merged.extend(live.clone());
                self.save(&merged)?;
            }
            _ => self.save(&live)?,
        }
        self.committed.replace(live);
        Ok(())
    }

    fn abort(&mut self) -> Result<(), EngineError> {
        self.live.replace(self.committed.borrow().clone());
        Ok(())
    }

    fn abandon_transaction(&mut self) -> Result<(), EngineError> {
        match self.flaw {
            Flaw::PanicKeepsWrites if std::thread::panicking() => Ok(()),
            _ => Engine::<P>::abort(self),
        }
    }

    fn maintain(&mut self, _: &str) -> Result<(), EngineError> {
        for snapshot in self.snapshots.drain(..) {
            if self.flaw == Flaw::MaintenanceEmptiesSnapshots {
                snapshot.take();
            }
        }
        Ok(())
    }

    fn select_table(&mut self, table: Option<&str>) -> Result<(), EngineError> {
        self.table = table.unwrap_or_default().to_owned();
        let exists = self.live.borrow().contains_key(&self.table);
        exists.then_some(()).ok_or("no such table".into())
    }

    fn create_table(&mut self, table: &str) -> Result<(), EngineError> {
        let old = (self.dropped.remove(table)).filter(|_| self.flaw == Flaw::DropKeepsKeys);
        let before = (self.live.borrow_mut()).insert(table.to_owned(), old.unwrap_or_default());
        before.map_or(Ok(()), |_| Err("the table exists".into()))
    }

    fn clear_table(&mut self, table: &str) -> Result<(), EngineError> {
        let keeps = self.flaw == Flaw::ClearDoesNothing;
        self.edit(table, |map| map.retain(|_, _| keeps))
    }

    fn drop_table(&mut self, table: &str) -> Result<(), EngineError> {
        let dropped = self.live.borrow_mut().remove_entry(table);
        self.dropped.extend([dropped.ok_or("no such table")?]);
        Ok(())
    }

    fn list_tables(&mut self) -> Result<Vec<String>, EngineError> {
        Ok(self.live.borrow().keys().skip(1).cloned().collect())
    }

    fn open_snapshot(&mut self) -> Result<Box<dyn Snapshot>, EngineError> {
        let state = match self.flaw {
            Flaw::SnapshotFollowsCommits => Rc::clone(&self.committed),
            _ => self.frozen(),
        };
        self.snapshots.push(Rc::clone(&state));
        Ok(Box::new(self.view(&state)))
    }

    fn open_iterator(
        &mut self,
        from: Bound<&[u8]>,
        to: Bound<&[u8]>,
    ) -> Result<EntryIterator, EngineError> {
        let from = match (self.flaw, from) {
            (Flaw::IteratorIgnoresExclusion, Excluded(key)) => Included(key),
            _ => from,
        };
        let bounds = (from.map(Vec::from), to.map(Vec::from));
        Ok(Box::new(Cursor {
            view: match self.flaw {
                Flaw::IteratorFollowsWrites | Flaw::IteratorCountsPositions => {
                    self.view(&self.live)
                }
                _ => self.view(&self.frozen()),
            },
            folder: Rc::clone(&self.folder),
            flaw: self.flaw,
            bounds: [bounds.clone(), bounds],
            given: 0,
        }))
    }

    fn set_savepoint(&mut self, id: u32) -> Result<(), EngineError> {
        self.savepoints.insert(id, self.live.borrow().clone());
        Ok(())
    }

    fn restore_savepoint(&mut self, id: u32) -> Result<(), EngineError> {
        let state = match self.flaw {
            Flaw::RestoreTakesTheOldest => self.savepoints.values().next(),
            _ => self.savepoints.get(&id),
        };
        self.live.replace(state.ok_or("no such savepoint")?.clone());
        Ok(())
    }

    fn release_savepoint(&mut self, id: u32) -> Result<(), EngineError> {
        let released = self.savepoints.remove(&id);
        released.map(drop).ok_or("no such savepoint".into())
    }
}

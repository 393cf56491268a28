// The adapter. It is included once for each release, after the little that differs.

use std::collections::BTreeMap;
use std::ops::Bound::{self, Excluded, Included, Unbounded};
use std::path::Path;
use std::rc::Rc;

use redb::{Database, MultimapTableDefinition, MultimapTableHandle, ReadTransaction, ReadableMultimapTable};
use redb::{ReadableTable, Savepoint, TableDefinition, TableHandle, WriteTransaction};
use treefall::disk::{File, SimDisk};
use treefall::{Atomicity, Engine, EngineError, Entries, EntryIterator, Isolation, Promises};
use treefall::{Ends, SavepointScope, Settings, Snapshot, Subject};

const MAIN: &str = "entries";
/// This table is a multimap, in which each key has one value.
const MULTI: &str = "multi";
const MULTIMAP: MultimapTableDefinition<&[u8], &[u8]> = MultimapTableDefinition::new(MULTI);

fn plain(name: &str) -> TableDefinition<'_, &'static [u8], &'static [u8]> {
    TableDefinition::new(name)
}

/// `name` keeps to one table and plain reads, and so meets the most crashes in a second. `name-all`
/// makes every promise. `name-files` is the first on real files.
pub fn subjects(name: &str) -> Vec<Subject> {
    let (simulated, real) = (Subject::of::<Redb>(), Subject::on_files::<Redb>());
    let all = |promises: Promises| {
        let tables = promises.tables(&["other", MULTI]).table_changes(true).range_deletes(true);
        let readers = tables.snapshots(true).inverted_bounds(true).iterators(Isolation::Snapshot);
        let readers = readers.iterator_ends(Ends::Both).resumable_iterators(true);
        let undoing = readers.savepoints(SavepointScope::Session).abandons(true);
        let sizes = undoing.large_states(100_000).space_when_empty(PAGES_WHEN_EMPTY);
        let cached = sizes.setting("cache", [64 << 10, 16 << 10, 4 << 20]);
        // A check of its integrity also repairs a leak, which `space` would then miss.
        let checked = cached.setting("checks", [true, false]);
        checked.setting("commit", ["one-phase", "two-phase", "quick-repair"])
    };
    let variants = [
        simulated.variant(name, |promises| promises),
        simulated.variant(&format!("{name}-all"), all),
        real.variant(&format!("{name}-files"), |promises| promises),
    ];
    variants.into_iter().flatten().collect()
}

/// Its own tables, and the allocator's state that a quick repair needs.
pub const PAGES_WHEN_EMPTY: u64 = 8;

#[derive(Debug)]
struct Backend(File);

#[derive(Clone, Copy)]
enum Mode {
    Lazy,
    OnePhase,
    TwoPhase,
    QuickRepair,
}

/// The database comes last, so that it is dropped last.
pub struct Redb {
    writing: Option<WriteTransaction>,
    savepoints: BTreeMap<u32, Savepoint>,
    /// Each snapshot and iterator has a clone.
    readers: Rc<()>,
    /// A transaction has been abandoned, and its pages stay allocated until a repair.
    has_leaked: bool,
    checks: bool,
    table: String,
    mode: Mode,
    database: Database,
}

/// Runs `$read` on a table of either kind. `$value!` makes bytes of what that has for a key.
macro_rules! read {
    ($transaction:expr, $name:expr, |$table:ident, $value:ident| $read:expr) => {
        match $name == MULTI {
            true => {
                macro_rules! $value {
                    ($values:expr) => { { $values }.next().ok_or("a key has no value")??.value().to_vec() };
                }
                let $table = $transaction.open_multimap_table(MULTIMAP)?;
                Some($read)
            }
            false => match $transaction.open_table(plain(&$name)) {
                // The main table is created by its first write.
                Err(redb::TableError::TableDoesNotExist(_)) if $name == MAIN => None,
                opened => {
                    macro_rules! $value {
                        ($guard:expr) => { $guard.value().to_vec() };
                    }
                    let $table = opened?;
                    Some($read)
                }
            },
        }
    };
}

macro_rules! entries {
    ($range:expr, $value:ident) => {
        $range?.map(|entry| -> Result<_, EngineError> {
            let (key, value) = entry?;
            Ok((key.value().to_vec(), $value!(value)))
        })
    };
}

macro_rules! get {
    ($transaction:expr, $name:expr, $key:expr) => {
        Ok(match $name == MULTI {
            true => $transaction.open_multimap_table(MULTIMAP)?.get($key)?.next().transpose()?.map(|it| it.value().to_vec()),
            false => match $transaction.open_table(plain(&$name)) {
                Err(redb::TableError::TableDoesNotExist(_)) if $name == MAIN => None,
                opened => opened?.get($key)?.map(|it| it.value().to_vec()),
            },
        })
    };
}

macro_rules! range {
    ($transaction:expr, $name:expr, $bounds:expr) => {
        Ok(read!($transaction, $name, |table, value| entries!(ranged!(table.range($bounds)), value).collect::<Result<Entries, _>>()?).unwrap_or_default())
    };
}

fn bounds<'a>(from: &'a [u8], to: Option<&'a [u8]>) -> (Bound<&'a [u8]>, Bound<&'a [u8]>) {
    (Included(from), to.map_or(Unbounded, Excluded))
}

struct Reader {
    transaction: ReadTransaction,
    table: String,
    _counted: Rc<()>,
}

impl Snapshot for Reader {
    fn get(&mut self, key: &[u8]) -> Result<Option<Vec<u8>>, EngineError> {
        get!(self.transaction, self.table, key)
    }
    fn range(&mut self, from: &[u8], to: Option<&[u8]>) -> Result<Entries, EngineError> {
        range!(self.transaction, self.table, bounds(from, to))
    }
}

impl Redb {
    fn transaction(&mut self) -> Result<WriteTransaction, EngineError> {
        self.writing.take().map_or_else(|| Ok(self.database.begin_write()?), Ok)
    }

    /// An error drops the transaction, and so undoes it.
    fn write(&mut self, write: impl FnOnce(&mut WriteTransaction, &Self) -> Result<(), EngineError>) -> Result<(), EngineError> {
        let mut transaction = self.transaction()?;
        write(&mut transaction, self)?;
        self.writing = Some(transaction);
        Ok(())
    }

    fn set(&mut self, key: &[u8], value: Option<&[u8]>) -> Result<(), EngineError> {
        self.write(|transaction, this| {
            match (this.table == MULTI, value) {
                (false, Some(value)) => drop(transaction.open_table(plain(&this.table))?.insert(key, value)?),
                (false, None) => drop(transaction.open_table(plain(&this.table))?.remove(key)?),
                (true, _) => {
                    let mut table = transaction.open_multimap_table(MULTIMAP)?;
                    drop(table.remove_all(key)?);
                    value.map(|value| table.insert(key, value)).transpose()?;
                }
            }
            Ok(())
        })
    }

    fn remove_all(&mut self, name: &str, bounds: (Bound<&[u8]>, Bound<&[u8]>)) -> Result<(), EngineError> {
        self.write(|transaction, _| {
            if name != MULTI {
                let mut table = transaction.open_table(plain(name))?;
                return Ok(ranged!(table.retain_in(bounds, |_, _| false))?);
            }
            let mut table = transaction.open_multimap_table(MULTIMAP)?;
            let keys = ranged!(table.range(bounds))?.map(|entry| entry.map(|it| it.0.value().to_vec()));
            let keys = keys.collect::<Result<Vec<_>, _>>()?;
            Ok(keys.iter().try_for_each(|key| table.remove_all(&key[..]).map(drop))?)
        })
    }

    fn reader(&self) -> Result<Reader, EngineError> {
        Ok(Reader { transaction: self.database.begin_read()?, table: self.table.clone(), _counted: self.readers.clone() })
    }

    fn commit_as(&mut self, mode: Mode) -> Result<(), EngineError> {
        let mut transaction = self.transaction()?;
        configure(&mut transaction, mode)?;
        Ok(transaction.commit()?)
    }
}

/// All that differs between the simulated disk and real files.
pub trait Place {
    fn open(&self, builder: &redb::Builder) -> Result<Database, EngineError>;
}

impl Place for SimDisk {
    fn open(&self, builder: &redb::Builder) -> Result<Database, EngineError> {
        let file = File::options().read(true).write(true).create(true).open(self, "redb")?;
        Ok(builder.create_with_backend(Backend(file))?)
    }
}

impl Place for Path {
    fn open(&self, builder: &redb::Builder) -> Result<Database, EngineError> {
        Ok(builder.create(self.join("redb"))?)
    }
}

impl<P: Place + ?Sized> Engine<P> for Redb {
    const NAME: &'static str = "redb";

    fn promises() -> Promises {
        let promises = Promises::new(Atomicity::Batches).aborts(true).lazy_commits(true);
        let promises = promises.setting("cache", [64 << 10]).setting("commit", ["one-phase"]).setting("checks", [true]);
        promises.maintenance(&["compact", "check-integrity"])
    }
    fn open_with_settings(place: &P, settings: &Settings) -> Result<Self, EngineError> {
        Ok(Self {
            writing: None,
            savepoints: BTreeMap::new(),
            readers: Rc::default(),
            has_leaked: false,
            checks: settings.get("checks")?,
            table: MAIN.to_owned(),
            mode: match settings.get::<String>("commit")?.as_str() {
                "two-phase" => Mode::TwoPhase,
                "quick-repair" => Mode::QuickRepair,
                _ => Mode::OnePhase,
            },
            database: place.open(Database::builder().set_cache_size(settings.get("cache")?))?,
        })
    }
    fn put(&mut self, key: &[u8], value: &[u8]) -> Result<(), EngineError> {
        self.set(key, Some(value))
    }
    fn delete(&mut self, key: &[u8]) -> Result<(), EngineError> {
        self.set(key, None)
    }
    fn get(&mut self, key: &[u8]) -> Result<Option<Vec<u8>>, EngineError> {
        match &self.writing {
            Some(transaction) => get!(transaction, self.table, key),
            None => self.reader()?.get(key),
        }
    }
    fn range(&mut self, from: &[u8], to: Option<&[u8]>) -> Result<Entries, EngineError> {
        match &self.writing {
            Some(transaction) => range!(transaction, self.table, bounds(from, to)),
            None => self.reader()?.range(from, to),
        }
    }
    fn commit(&mut self) -> Result<(), EngineError> {
        self.commit_as(self.mode)
    }
    fn commit_lazily(&mut self) -> Result<(), EngineError> {
        self.commit_as(Mode::Lazy)
    }
    fn abort(&mut self) -> Result<(), EngineError> {
        Ok(self.transaction()?.abort()?)
    }
    fn abandon_transaction(&mut self) -> Result<(), EngineError> {
        self.has_leaked |= self.writing.take().is_some();
        Ok(())
    }
    fn maintain(&mut self, task: &str) -> Result<(), EngineError> {
        // It refuses both tasks while anything holds on to an earlier commit.
        let is_held = Rc::strong_count(&self.readers) > 1 || !self.savepoints.is_empty();
        match task {
            "compact" => match compact(&mut self.database) {
                Err(refusal) if is_held && !matches!(refusal, redb::CompactionError::Storage(_)) => Ok(()),
                result => Ok(result.map(drop)?),
            },
            _ if is_held || !self.checks || self.database.check_integrity()? | std::mem::take(&mut self.has_leaked) => Ok(()),
            _ => Err("check_integrity found damage, and repaired it".into()),
        }
    }
    fn space(&mut self) -> Result<u64, EngineError> {
        // A page is free only some commits after the one that gave it up.
        (0..3).try_for_each(|_| self.commit_as(Mode::OnePhase))?;
        Ok(self.transaction()?.stats()?.allocated_pages())
    }
    fn delete_range(&mut self, from: &[u8], to: Option<&[u8]>) -> Result<(), EngineError> {
        self.remove_all(&self.table.clone(), bounds(from, to))
    }
    fn select_table(&mut self, table: Option<&str>) -> Result<(), EngineError> {
        self.table = table.unwrap_or(MAIN).to_owned();
        Ok(())
    }
    fn create_table(&mut self, name: &str) -> Result<(), EngineError> {
        self.write(|transaction, _| match name {
            MULTI => Ok(transaction.open_multimap_table(MULTIMAP).map(drop)?),
            _ => Ok(transaction.open_table(plain(name)).map(drop)?),
        })
    }
    fn clear_table(&mut self, name: &str) -> Result<(), EngineError> {
        self.remove_all(name, (Unbounded, Unbounded))
    }
    fn drop_table(&mut self, name: &str) -> Result<(), EngineError> {
        self.write(|transaction, _| match name {
            MULTI => Ok(transaction.delete_multimap_table(MULTIMAP).map(drop)?),
            _ => Ok(transaction.delete_table(plain(name)).map(drop)?),
        })
    }
    fn list_tables(&mut self) -> Result<Vec<String>, EngineError> {
        macro_rules! names {
            ($transaction:expr) => {{
                let multimaps = Vec::from_iter($transaction.list_multimap_tables()?.map(|it| it.name().to_owned()));
                let all = $transaction.list_tables()?.map(|it| it.name().to_owned()).chain(multimaps);
                Ok(all.filter(|name| name != MAIN).collect())
            }};
        }
        match (&self.writing, self.database.begin_read()?) {
            (Some(transaction), _) => names!(transaction),
            (None, transaction) => names!(transaction),
        }
    }
    fn open_snapshot(&mut self) -> Result<Box<dyn Snapshot>, EngineError> {
        Ok(Box::new(self.reader()?))
    }
    fn open_iterator(&mut self, from: Bound<&[u8]>, to: Bound<&[u8]>) -> Result<EntryIterator, EngineError> {
        let reader = self.reader()?;
        let entries = read!(reader.transaction, self.table, |table, value| {
            Box::new(entries!(ranged!(table.range_owned((from, to))), value)) as EntryIterator
        });
        let holding = move |_: &_| { let _kept = &reader; };
        Ok(Box::new(entries.unwrap_or_else(|| Box::new(std::iter::empty())).inspect(holding)))
    }
    fn set_savepoint(&mut self, id: u32) -> Result<(), EngineError> {
        let transaction = self.transaction()?;
        self.savepoints.insert(id, transaction.ephemeral_savepoint()?);
        Ok(transaction.abort()?)
    }
    fn restore_savepoint(&mut self, id: u32) -> Result<(), EngineError> {
        self.write(|transaction, this| Ok(transaction.restore_savepoint(&this.savepoints[&id])?))
    }
    fn release_savepoint(&mut self, id: u32) -> Result<(), EngineError> {
        self.savepoints.remove(&id);
        Ok(())
    }
}

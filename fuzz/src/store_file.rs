//! The target `store_file`: a file that is damaged, forged, or any bytes at all.

use std::sync::LazyLock;

use arbitrary::{Arbitrary, Unstructured};
use treefall::disk::SimDisk;
use treefall_engine::store::{FileOptions, FileStore, ObjectStore};
use treefall_engine::treap::PersistentTreapMap;
use treefall_engine::{Error, Volume};

use super::forgery::{Alteration, Original};

/// It has its manifest in pieces.
const VERSION_2: &[u8] = include_bytes!("../../engine/tests/file/fixtures/store-v2.treefall");

#[derive(Arbitrary)]
enum StoreFile<'a> {
    /// The file as it was after one of its commits, and what then happened to it.
    Damaged {
        commit: u8,
        edits: Vec<Edit<'a>>,
    },
    Arbitrary(&'a [u8]),
    /// A file whose structure is altered, and whose checksums are then made true.
    Forged {
        original: u8,
        alterations: Vec<Alteration<'a>>,
    },
}

#[derive(Arbitrary)]
enum Edit<'a> {
    Flip {
        at: u16,
        bit: u8,
    },
    Write {
        at: u16,
        bytes: &'a [u8],
    },
    Zero {
        at: u16,
        length: u16,
    },
    Copy {
        from: u16,
        to: u16,
        length: u8,
    },
    /// Puts back what an earlier or later commit had here, as a lost write would.
    Stale {
        commit: u8,
        at: u16,
        length: u16,
    },
    Resize {
        length: u16,
    },
}

const KEYS: u32 = 31;

type Entries = Vec<(u32, String)>;
type Map = PersistentTreapMap<u32, String>;

fn store(disk: &SimDisk) -> FileStore {
    let options = FileOptions::new()
        .segment_bytes(256)
        .block_bytes(128)
        .page_bytes(64);
    let options = options
        .journal_bytes(1024)
        .checkpoint_bytes(2048)
        .vfs(disk.clone());
    FileStore::with_options("store", options)
}

/// One file after each of its commits, with the entries that it then held.
static HISTORY: LazyLock<Vec<(Vec<u8>, Entries)>> = LazyLock::new(|| {
    let disk = SimDisk::new();
    let map = Map::with_store(store(&disk)).unwrap();
    let commit = |round: u32| {
        for key in (0..=round % 7).map(|at| (round * 5 + at) % KEYS) {
            map.insert(key, "v".repeat(round as usize * 3)).unwrap();
        }
        map.remove(&(round * 11 % KEYS)).unwrap();
        map.persist().unwrap();
        (
            disk.read("store").unwrap(),
            map.iter().map(Result::unwrap).collect(),
        )
    };
    (0..24).map(commit).collect()
});

/// A damaged file is refused and left as it was, or else shows a state that was once committed.
pub fn store_file(input: &[u8]) {
    let Ok(file) = StoreFile::arbitrary_take_rest(Unstructured::new(input)) else {
        return;
    };
    let bytes = match file {
        StoreFile::Arbitrary(bytes) => bytes.to_vec(),
        StoreFile::Damaged { commit, edits } => edits.iter().fold(image(commit).to_vec(), edited),
        StoreFile::Forged {
            original,
            alterations,
        } => {
            return forged(
                &ORIGINALS[usize::from(original) % ORIGINALS.len()],
                &alterations,
            );
        }
    };
    let disk = SimDisk::new();
    disk.write("store", &bytes).unwrap();
    let is_sound = Volume::verify_file(&store(&disk)).is_ok();
    let entries = match Map::with_store(store(&disk)) {
        Ok(map) => {
            let found = get_each(&map);
            let entries = map.iter().collect::<Result<Entries, _>>();
            assert!(entries.is_err() || entries.as_ref().ok() == found.as_ref().ok());
            entries
        }
        Err(error) => {
            assert_eq!(
                disk.read("store").unwrap(),
                bytes,
                "refused with {error}, and changed"
            );
            Err(error)
        }
    };
    match entries {
        Ok(entries) => assert!(entries.is_empty() || HISTORY.iter().any(|(_, it)| *it == entries)),
        Err(error) => {
            let is_typed = matches!(error, Error::Foreign | Error::NewerFormat { .. });
            assert!(!is_sound && (is_typed || error.is_corruption()), "{error}");
        }
    }
}

/// The entries, as searches that keep no node find them.
fn get_each(map: &Map) -> Result<Entries, Error> {
    map.set_memory_budget(0)?;
    let entry = |key| Some(map.get(&key).transpose()?.map(|value| (key, value)));
    (0..KEYS).filter_map(entry).collect()
}

static ORIGINALS: LazyLock<Vec<Original>> = LazyLock::new(|| {
    let files = HISTORY.iter().step_by(3).map(|(file, _)| &file[..]);
    files.chain([VERSION_2]).map(Original::new).collect()
});

/// A part of an object is an error, or else is as long as was asked for.
fn read_parts(store: &FileStore) {
    let ids = store.open().and_then(|_| store.list()).unwrap_or_default();
    let mut part = Vec::new();
    for id in ids.into_iter().take(2 * KEYS as usize) {
        let read = store.read_part(id, 3..9, &mut part);
        assert!(read.is_err() || part.len() == 6);
    }
}

/// A forgery may show anything. It must not make the store panic, hang, or fail with no clear cause.
fn forged(original: &Original, alterations: &[Alteration<'_>]) {
    let disk = SimDisk::new();
    disk.write("store", original.forged(alterations)).unwrap();
    disk.set_capacity(Some(1 << 20));
    let verified = Volume::verify_file(&store(&disk)).map(drop);
    read_parts(&store(&disk.fork()));
    let used = Map::with_store(store(&disk)).and_then(|map| {
        drop(get_each(&map));

        map.iter().try_for_each(|entry| entry.map(drop))?;
        map.insert(1, String::new())?;
        map.persist()?;
        map.volume().compact()
    });
    for error in [verified, used].into_iter().filter_map(Result::err) {
        let is_typed = matches!(
            error,
            Error::Foreign | Error::NewerFormat { .. } | Error::NoSpace
        );
        assert!(
            !alterations.is_empty() && (is_typed || error.is_corruption()),
            "{error}"
        );
    }
}

fn image(commit: u8) -> &'static [u8] {
    &HISTORY[usize::from(commit) % HISTORY.len()].0
}

fn edited(mut file: Vec<u8>, edit: &Edit<'_>) -> Vec<u8> {
    let size = file.len().max(1);
    let place = |at: u16| usize::from(at) % size;
    let part = |bytes: &[u8], at, length: u16| -> Vec<u8> {
        bytes
            .iter()
            .skip(place(at))
            .take(length.into())
            .copied()
            .collect()
    };
    let (at, bytes) = match *edit {
        Edit::Flip { at, bit } => (
            at,
            part(&file, at, 1)
                .iter()
                .map(|it| it ^ (1 << (bit % 8)))
                .collect(),
        ),
        Edit::Write { at, bytes } => (at, bytes.to_vec()),
        Edit::Zero { at, length } => (at, vec![0; length.into()]),
        Edit::Copy { from, to, length } => (to, part(&file, from, length.into())),
        Edit::Stale { commit, at, length } => (at, part(image(commit), at, length)),
        Edit::Resize { length } => {
            file.resize(length.into(), 0);
            return file;
        }
    };
    file.iter_mut()
        .skip(place(at))
        .zip(bytes)
        .for_each(|(old, new)| *old = new);
    file
}

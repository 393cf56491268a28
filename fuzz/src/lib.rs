//! What each fuzz target does with its input. The workspace's tests replay the corpus through this.

pub mod art;
pub mod masstree;
pub mod xtree;

use std::collections::BTreeMap;
use std::sync::LazyLock;

use arbitrary::{Arbitrary, Unstructured};
use treefall::disk::SimDisk;
use treefall::{Plan, Subject};
use treefall_engine::store::{FileOptions, FileStore, ObjectId};
use treefall_engine::treap::PersistentTreapMap;
use treefall_engine::{BlobId, Error, Volume, harness};

static SUBJECTS: LazyLock<Vec<Subject>> = LazyLock::new(treefall::subjects);

/// The input makes the scheduler's choices, faults included, and the Plan must pass.
pub fn plan(input: &[u8]) {
    treefall::fuzz(input, &SUBJECTS);
}

/// Any text is refused, or else is a Plan that prints as it reads and fails no check of the engine.
pub fn plan_parser(input: &[u8]) {
    let Ok(plan) = Plan::parse(&String::from_utf8_lossy(input), &SUBJECTS) else {
        return;
    };
    let printed = plan.to_string();
    assert_eq!(
        Plan::parse(&printed, &SUBJECTS).unwrap().to_string(),
        printed
    );
    if let Err(failure) = plan.run() {
        let is_planted = printed.contains("\nplant = ");
        assert!(
            is_planted || failure.check() == "expectation",
            "{failure}\n{plan}"
        );
    }
}

/// Any bytes, under a true checksum so that decoding goes past it, are a node or are an error.
pub fn node(input: &[u8]) {
    type Rich = (Option<BlobId>, Vec<String>, BTreeMap<i16, char>);
    let id = ObjectId::new(1, 0).unwrap();
    let mut sealed = input.to_vec();
    harness::seal(id, &mut sealed);
    for bytes in [input, &sealed] {
        let references = harness::decode_references(id, bytes);
        let nodes = [
            harness::decode_node::<Vec<u8>, (), _>(id, bytes, |_, children| children),
            harness::decode_node::<String, u64, _>(id, bytes, |_, children| children),
            harness::decode_node::<u32, Rich, _>(id, bytes, |_, children| children),
        ];
        // Reclaiming goes by the references, so it would free a child that they left out.
        for child in nodes.iter().flatten().flatten().flatten() {
            assert!(references.as_ref().unwrap().contains(child));
        }
        let is_node = nodes.iter().any(Result::is_ok);
        assert!(!(is_node && harness::decode_blob(id, bytes).is_ok()));
        drop(harness::decode_roots(bytes));
    }
}

#[derive(Arbitrary)]
enum StoreFile<'a> {
    /// The file as it was after one of its commits, and what then happened to it.
    Damaged {
        commit: u8,
        edits: Vec<Edit<'a>>,
    },
    Arbitrary(&'a [u8]),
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
        for key in (0..=round % 7).map(|at| (round * 5 + at) % 31) {
            map.insert(key, "v".repeat(round as usize * 3)).unwrap();
        }
        map.remove(&(round * 11 % 31)).unwrap();
        map.persist().unwrap();
        (
            disk.read("store").unwrap(),
            map.iter().map(Result::unwrap).collect(),
        )
    };
    (0..24).map(commit).collect()
});

/// A file is refused and left as it was, or else shows a state that was once committed.
pub fn store_file(input: &[u8]) {
    let Ok(file) = StoreFile::arbitrary_take_rest(Unstructured::new(input)) else {
        return;
    };
    let bytes = match file {
        StoreFile::Arbitrary(bytes) => bytes.to_vec(),
        StoreFile::Damaged { commit, edits } => edits.iter().fold(image(commit).to_vec(), edited),
    };
    let disk = SimDisk::new();
    disk.write("store", &bytes).unwrap();
    let is_sound = Volume::verify_file(&store(&disk)).is_ok();
    let entries = match Map::with_store(store(&disk)) {
        Ok(map) => map.iter().collect::<Result<Entries, _>>(),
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

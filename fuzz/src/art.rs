//! The radix tree's two decoders.

use arbitrary::{Arbitrary, Unstructured};
use treefall::disk::SimDisk;
use treefall_engine::art::{Art, Entry, Options};
use treefall_engine::store::{FileOptions, MemoryStore, ObjectStore};
use treefall_engine::{Result, Volume, harness};

/// A crafted frame can link to itself, and so stand for more keys than could ever be listed.
const ENTRIES_MAX: usize = 600;

fn entries(art: &Art) -> Result<Vec<Entry>> {
    art.range().into_iter().take(ENTRIES_MAX).collect()
}

/// Any bytes, under a true checksum, are refused as a root frame or else are a tree that works.
pub fn frame(input: &[u8]) {
    outlined_frame(input);
    let store = MemoryStore::new();
    let volume = Volume::with_store(store.clone()).unwrap();
    let open = || Art::open_in(&volume, "art", Options::new().frame_bytes(128));
    let art = open().unwrap();
    art.put("", "").and_then(|_| art.checkpoint()).unwrap();
    drop(art);
    let id = harness::root_object(&volume.roots().unwrap()["art"]).unwrap();
    let mut object = [&[0; 4], input].concat();
    harness::seal(id, &mut object);
    store.write(id, &object).unwrap();

    let decoded = harness::art::FrameView::decode(id, &object, 0);
    let Ok(art) = open() else {
        return assert!(decoded.is_err());
    };
    if decoded.unwrap().counts().links > 0 {
        let listed = entries(&art).unwrap_or_default();
        return assert!(listed.is_sorted_by(|a, b| a.name() < b.name()));
    }
    let listed = entries(&art).unwrap();
    assert!(listed.is_sorted_by(|a, b| a.name() < b.name()));
    // Each edit keeps the other keys, and each frame that results can be read back.
    for entry in &listed {
        assert_eq!(art.get(entry.name()).unwrap().as_deref(), entry.value());
        let sibling = [
            entry.name().split_last().map_or(&[][..], |it| it.1),
            b"\x80",
        ]
        .concat();
        if art.put_if_absent(&sibling, "new").unwrap().is_none() {
            assert_eq!(art.delete(&sibling).unwrap().unwrap(), b"new");
        }
    }
    art.checkpoint().unwrap();
    drop(art);
    let art = open().unwrap();
    assert_eq!(entries(&art).unwrap(), listed);
    for entry in &listed {
        assert_eq!(art.delete(entry.name()).unwrap().as_deref(), entry.value());
    }
}

/// As a child frame that the budget has no room for, they give each get what a listing shows.
fn outlined_frame(input: &[u8]) {
    let store = MemoryStore::new();
    let volume = Volume::with_store(store.clone()).unwrap();
    let options = Options::new()
        .frame_bytes(256)
        .memory_budget(input.len() as u64 + 200);
    let open = || Art::open_in(&volume, "art", options.clone()).unwrap();
    let art = open();
    art.put("a", [0; 400]).unwrap();
    art.put("b", "").and_then(|_| art.checkpoint()).unwrap();
    drop(art);
    let root = harness::root_object(&volume.roots().unwrap()["art"]).unwrap();
    let mut object = Vec::new();
    store.read(root, &mut object).unwrap();
    let child = harness::decode_references(root, &object).unwrap()[0];
    object = [&[0; 4], input].concat();
    harness::seal(child, &mut object);
    // A link back to the root would make a tree as deep as the longest key, and take minutes.
    if harness::decode_references(child, &object).is_ok_and(|it| !it.is_empty()) {
        return;
    }
    store.write(child, &object).unwrap();

    let art = open();
    let Ok(listed) = entries(&art) else {
        return;
    };
    let value_of = |key: &[u8]| listed.iter().find(|it| it.name() == key)?.value();
    for key in listed.iter().map(Entry::name) {
        for key in [key, &key[..key.len() - 1], &[key, b"\0"].concat()] {
            let found = art.get(key);
            assert!(listed.len() == ENTRIES_MAX || found.unwrap().as_deref() == value_of(key));
        }
    }
}

#[derive(Arbitrary)]
enum Log<'a> {
    /// Records with true checksums, each synced before the next, and what then happened to them.
    Damaged {
        bodies: Vec<&'a [u8]>,
        flips: Vec<(u16, u8)>,
        cut: u8,
        tail: &'a [u8],
    },
    Arbitrary(&'a [u8]),
}

/// A log gives a prefix of its records, or is refused as damaged. Replaying any record is safe.
pub fn log(input: &[u8]) {
    let (bodies, bytes) = match Log::arbitrary_take_rest(Unstructured::new(input)) {
        Ok(Log::Damaged {
            bodies,
            flips,
            cut,
            tail,
        }) => {
            let mut bytes = harness::art::write_log(0, &bodies);
            let whole = harness::art::read_log(&bytes).unwrap();
            assert_eq!((&whole.bodies, whole.torn), (&bodies, false));
            let length = bytes.len();
            for (at, mask) in flips {
                bytes[usize::from(at) % length] ^= mask;
            }
            bytes.truncate(length.saturating_sub(cut.into()));
            bytes.extend(tail);
            (Some(bodies), bytes)
        }
        Ok(Log::Arbitrary(bytes)) => (None, bytes.to_vec()),
        Err(_) => return,
    };
    let read = harness::art::read_log(&bytes);
    if let (Ok(read), Some(written)) = (&read, bodies) {
        assert!(written.starts_with(&read.bodies));
    }

    let (disk, path) = (SimDisk::new(), format!("art/{}", harness::art::LOG_FILE));
    disk.create_dir("art")
        .and_then(|()| disk.write(&path, &bytes))
        .unwrap();
    let options = Options::new().frame_bytes(64).file(
        FileOptions::new()
            .segment_bytes(256)
            .journal_bytes(1024)
            .vfs(disk.clone()),
    );
    match Art::open_with("art", options.clone()).and_then(|art| Ok((art.len(), entries(&art)?))) {
        Ok((keys, _)) => {
            assert!(read.is_ok_and(|read| read.well_formed == read.bodies.len()));
            assert_eq!(Art::verify("art", options).unwrap().keys, keys);
        }
        Err(error) => {
            assert!(error.is_corruption() || read.is_err(), "{error}");
            assert_eq!(
                disk.read(&path).unwrap(),
                bytes,
                "refused with {error}, and changed"
            );
        }
    }
}

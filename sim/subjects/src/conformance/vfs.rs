//! The contract of `Vfs`, on the real file system and on the simulated disk.

use std::io::{self, ErrorKind};
use std::path::Path;

use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use treefall_disk::SimDisk;
use treefall_engine::vfs::{LockMode, OpenMode, OsVfs, Vfs, VfsFile};

/// Runs `case` in an empty directory of each.
fn on_both(case: impl Fn(&dyn Vfs, &Path) -> io::Result<()>) {
    case(&OsVfs, tempfile::tempdir().unwrap().path()).expect("on the real file system");
    case(&SimDisk::new(), Path::new("/")).expect("on the simulated disk");
}

fn contents(file: &dyn VfsFile) -> io::Result<Vec<u8>> {
    let mut bytes = vec![0; file.length()? as usize];
    file.read_exact_at(&mut bytes, 0).map(|()| bytes)
}

fn refusal<T>(result: io::Result<T>) -> Option<ErrorKind> {
    result.err().map(|error| error.kind())
}

#[test]
fn a_file_is_a_vector_of_bytes() {
    on_both(|vfs, root| {
        let file = vfs.open(&root.join("f"), OpenMode::Create)?;
        let (mut rng, mut model) = (ChaCha8Rng::seed_from_u64(0), Vec::new());
        for round in 0..200u8 {
            let start = rng.random_range(0..20_000);
            let end = start + rng.random_range(1..9000);
            if round % 5 == 0 {
                file.set_length(start as u64)?;
                model.resize(start, 0);
            } else {
                file.write_all_at(&vec![round; end - start], start as u64)?;
                model.resize(model.len().max(end), 0);
                model[start..end].fill(round);
            }
            assert!(contents(&*file)? == model, "round {round}");
        }
        file.sync()?;
        assert!(contents(&*vfs.open(&root.join("f"), OpenMode::Create)?)? == model);
        Ok(())
    });
}

#[test]
fn the_end_of_a_file_stops_a_read_and_an_empty_write_does_not_move_it() {
    on_both(|vfs, root| {
        let file = vfs.open(&root.join("f"), OpenMode::Create)?;
        file.write_all_at(b"abc", 0)?;
        file.write_all_at(b"", 10)?;
        file.read_exact_at(&mut [], 10)?;
        for offset in [2, 3, 10] {
            let read = file.read_exact_at(&mut [0; 2], offset);
            assert_eq!(refusal(read), Some(ErrorKind::UnexpectedEof));
        }
        assert!(file.write_all_at(b"abc", u64::MAX - 1).is_err());
        assert_eq!(file.length()?, 3);
        Ok(())
    });
}

#[test]
fn a_mode_decides_what_is_created_and_what_may_be_written() {
    on_both(|vfs, root| {
        let path = root.join("f");
        for mode in [OpenMode::Read, OpenMode::Write] {
            assert_eq!(refusal(vfs.open(&path, mode)), Some(ErrorKind::NotFound));
        }
        vfs.open(&path, OpenMode::Create)?;
        let reader = vfs.open(&path, OpenMode::Read)?;
        vfs.open(&path, OpenMode::Write)?.write_all_at(b"a", 0)?;
        assert!(reader.write_all_at(b"b", 0).is_err() && reader.set_length(0).is_err());
        assert_eq!(contents(&*reader)?, b"a");
        Ok(())
    });
}

#[test]
fn an_open_file_outlives_its_name() {
    on_both(|vfs, root| {
        let (from, to) = (root.join("from"), root.join("to"));
        let moved = vfs.open(&from, OpenMode::Create)?;
        let replaced = vfs.open(&to, OpenMode::Create)?;
        replaced.write_all_at(b"replaced", 0)?;
        vfs.rename(&from, &to)?;
        vfs.rename(&to, &to)?;
        vfs.sync_name(&to)?;
        moved.write_all_at(b"moved", 0)?;
        assert_eq!(vfs.list(root)?, ["to"]);
        assert_eq!(contents(&*vfs.open(&to, OpenMode::Read)?)?, b"moved");
        vfs.remove(&to)?;
        vfs.sync_dir(root)?;
        assert!(vfs.list(root)?.is_empty());
        assert_eq!(contents(&*moved)?, b"moved");
        assert_eq!(contents(&*replaced)?, b"replaced");
        Ok(())
    });
}

#[test]
fn directories_nest_and_list_in_order() {
    on_both(|vfs, root| {
        vfs.create_dir(&root.join("b"))?;
        for name in ["c", "b/inner", "a", "b.x"] {
            vfs.open(&root.join(name), OpenMode::Create)?;
        }
        vfs.rename(&root.join("c"), &root.join("b/c"))?;
        assert_eq!(vfs.list(root)?, ["a", "b", "b.x"]);
        assert_eq!(vfs.list(&root.join("b/../b/."))?, ["c", "inner"]);
        Ok(())
    });
}

#[test]
#[cfg(target_os = "linux")]
fn a_wrong_path_gets_the_same_error() {
    use ErrorKind::{AlreadyExists, IsADirectory, NotADirectory, NotFound};
    on_both(|vfs, root| {
        let [directory, file, missing] = ["d", "f", "m"].map(|name| root.join(name));
        vfs.create_dir(&directory)?;
        vfs.open(&file, OpenMode::Create)?;
        let open = |path: &Path, mode| vfs.open(path, mode).map(drop);
        let cases = [
            (vfs.create_dir(&directory), AlreadyExists),
            (vfs.create_dir(&file), AlreadyExists),
            (vfs.create_dir(&missing.join("d")), NotFound),
            (open(&missing.join("f"), OpenMode::Create), NotFound),
            (open(&file.join("f"), OpenMode::Create), NotADirectory),
            (open(&directory, OpenMode::Read), IsADirectory),
            (open(&directory, OpenMode::Create), IsADirectory),
            (vfs.rename(&missing, &file), NotFound),
            (vfs.rename(&file, &missing.join("f")), NotFound),
            (vfs.rename(&file, &directory), IsADirectory),
            (vfs.remove(&missing), NotFound),
            (vfs.remove(&directory), IsADirectory),
            (vfs.list(&missing).map(drop), NotFound),
            (vfs.list(&file).map(drop), NotADirectory),
            (vfs.sync_dir(&missing), NotFound),
        ];
        for (index, (result, kind)) in cases.into_iter().enumerate() {
            assert_eq!(refusal(result), Some(kind), "case {index}");
        }
        Ok(())
    });
}

#[test]
fn a_lock_lasts_as_long_as_its_handle() {
    on_both(|vfs, root| {
        let open = |name| vfs.open(&root.join(name), OpenMode::Create);
        let (first, second, third) = (open("f")?, open("f")?, open("f")?);
        assert!(first.try_lock(LockMode::Exclusive)?);
        assert!(open("other")?.try_lock(LockMode::Exclusive)?);
        drop(open("f")?);
        assert!(!second.try_lock(LockMode::Shared)? && !second.try_lock(LockMode::Exclusive)?);
        drop(first);
        assert!(second.try_lock(LockMode::Shared)? && third.try_lock(LockMode::Shared)?);
        drop(second);
        assert!(!open("f")?.try_lock(LockMode::Exclusive)?);
        drop(third);
        assert!(open("f")?.try_lock(LockMode::Exclusive)?);
        Ok(())
    });
}

/// The disk's own files have a position too, which `Vfs` leaves out.
#[test]
fn streams_behave_as_the_standard_librarys_do() {
    use io::{Read, Seek, SeekFrom, Write};

    fn exercise<F: Read + Write + Seek>(mut file: F, mut appender: F) -> io::Result<Vec<u8>> {
        file.write_all(b"one")?;
        appender.write_all(b"two")?;
        assert_eq!(file.seek(SeekFrom::End(2))?, 8);
        file.write_all(b"three")?;
        appender.rewind()?;
        appender.write_all(b"four")?;
        assert!(file.seek(SeekFrom::Current(-14)).is_err());
        file.seek(SeekFrom::Current(-12))?;
        let mut rest = Vec::new();
        file.read_to_end(&mut rest).map(|_| rest)
    }

    let (directory, disk) = (tempfile::tempdir().unwrap(), SimDisk::new());
    let path = directory.path().join("f");
    let (mut real, mut simulated) = (std::fs::File::options(), treefall_disk::File::options());
    real.read(true).write(true).create(true);
    simulated.read(true).write(true).create(true);
    let real = [false, true].map(|append| real.append(append).open(&path).unwrap());
    let simulated = [false, true].map(|append| simulated.append(append).open(&disk, "f").unwrap());
    let ([file, appender], [simulated_file, simulated_appender]) = (real, simulated);
    let expected = b"netwo\0\0threefour";
    assert_eq!(exercise(file, appender).unwrap(), expected);
    assert_eq!(
        exercise(simulated_file, simulated_appender).unwrap(),
        expected
    );
}

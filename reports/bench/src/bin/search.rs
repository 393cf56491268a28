//! Counts the runs of the check that `treefall crash` takes to find a failure or to cover a program, and
//! prints tables.
//!
//! It takes the path of a release build of `treefall`, and then that of an earlier one to compare with. It is
//! run from the top of the repository, and needs what the recipes in `scenarios/programs` do, and `dpkg`.

use std::error::Error;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::{env, fs};

use serde_json::Value;

type Result<T> = std::result::Result<T, Box<dyn Error>>;

const LONG_LOG: &str = "python3 -c '
import os, sys
log = os.open(\"log\", os.O_WRONLY | os.O_APPEND)
for n in range(1, 20001):
    os.write(log, b\"%07d\\n\" % n)
    if n != int(sys.argv[1]): os.fsync(log)
    os.write(1, b\"%07d\\n\" % n)'";
const LOGGED: &str = "cmp -n $(wc -c < $TREEFALL_OUTPUT) log $TREEFALL_OUTPUT";
const SAVE: &str =
    "dd if=new of=next bs=4k status=none && sync next && mv next f && sync . && echo saved";
const SAVED: &str = "cmp f new || { grep -qx old f && ! grep -q saved $TREEFALL_OUTPUT; }";
const PACKAGE: &str = "mkdir -p p/DEBIAN p/opt/p root/var/lib/dpkg/info root/var/lib/dpkg/updates && : > root/var/lib/dpkg/status
for n in $(seq 20); do seq $n 3000 > p/opt/p/file$n; done
printf 'Package: p\nVersion: 1\nArchitecture: all\nMaintainer: none\nDescription: p\n' > p/DEBIAN/control
dpkg-deb -b p p.deb";
const INSTALL: &str = "dpkg --root=root --log=/dev/null --force-not-root -i p.deb >&2";
const INSTALLED: &str = "! dpkg-query --admindir=root/var/lib/dpkg -s p | grep -q 'ok installed' || diff -r p/opt root/opt";
const COUNTED: &str = "test $(sqlite3 db 'select count(*) from t') -ge $(wc -l < $TREEFALL_OUTPUT)";

/// A check whose server has not started notes nothing, so the next server notes that failure.
const NOTE_FAILED_START: &str =
    "if [ -e $RUNS.open ]; then echo 1 >> $RUNS; rm $RUNS.open; kill -INT $(cat $RUNS.pid)
elif [ -n \"$TREEFALL_OUTPUT\" ]; then : > $RUNS.open; fi";

struct Bench {
    folder: tempfile::TempDir,
}

impl Bench {
    fn crash(&self, treefall: &Path, arguments: &[&str]) -> Command {
        let mut command = Command::new(treefall);
        command
            .arg("crash")
            .args(arguments)
            .args(["--json", "--out"])
            .arg(self.folder.path().join("out"));
        command
    }

    /// The summary of a search that passes.
    fn passing(
        &self,
        treefall: &Path,
        [setup, run, check]: [&str; 3],
        flags: &[&str],
    ) -> Result<Value> {
        let output = self
            .crash(
                treefall,
                &["--setup", setup, "--run", run, "--check", check],
            )
            .args(flags)
            .output()?;
        match output.status.success() {
            true => Ok(serde_json::from_slice(&output.stdout)?),
            false => Err(format!(
                "this does not pass: {run}\n{}",
                String::from_utf8_lossy(&output.stdout)
            )
            .into()),
        }
    }

    /// Which run of the check is the first to fail, not counting those that try it out on sound states.
    /// That run interrupts the search.
    fn first_failure(
        &self,
        (treefall, tryouts): (&Path, usize),
        arguments: &[&str],
        check: &str,
    ) -> Result<Option<usize>> {
        let runs = self.folder.path().join("runs");
        fs::write(&runs, "")?;
        let _ = fs::remove_file(runs.with_extension("open"));
        let counting = r#"(eval "$CHECK"); status=$?; rm -f $RUNS.open; echo $status >> $RUNS; test $status = 0 || kill -INT $(cat $RUNS.pid); exit $status"#;
        let mut command = self.crash(treefall, arguments);
        command
            .args(["--jobs", "1", "--budget", "1000", "--check", counting])
            .env("CHECK", check)
            .env("RUNS", &runs);
        let mut child = command
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            .spawn()?;
        fs::write(runs.with_extension("pid"), child.id().to_string())?;
        child.wait()?;
        Ok(fs::read_to_string(runs)?
            .lines()
            .skip(tryouts)
            .position(|it| it != "0")
            .map(|index| index + 1))
    }
}

fn shown(count: Option<usize>) -> String {
    count.map_or("none of 1,000".to_owned(), |it| it.to_string())
}

fn field(recipe: &Path, name: &str) -> Result<Option<String>> {
    let fields: toml::Table = fs::read_to_string(recipe)?.parse()?;
    Ok(fields
        .get(name)
        .and_then(|it| it.as_str())
        .map(str::to_owned))
}

fn main() -> Result<()> {
    let paths = Vec::from_iter(env::args_os().skip(1).flat_map(fs::canonicalize));
    let [ours, earlier] = &paths[..] else {
        return Err("give the path of treefall, and that of an earlier one".into());
    };
    let (bench, now, before) = (
        Bench {
            folder: tempfile::tempdir()?,
        },
        (&**ours, 3),
        (&**earlier, 2),
    );
    println!("| To find | Runs | At most |\n|---|--:|--:|");
    for bad in [1, 7777, 20_000] {
        let count = bench.first_failure(
            now,
            &["--setup", ": > log", "--run", &format!("{LONG_LOG} {bad}")],
            LOGGED,
        )?;
        println!(
            "| The one unsynced commit of 20,000, at {bad} | {} | 50 |",
            shown(count)
        );
    }
    let unsafe_install = INSTALL.replace("-i", "--force-unsafe-io -i");
    let count = bench.first_failure(
        now,
        &["--setup", PACKAGE, "--run", &unsafe_install],
        INSTALLED,
    )?;
    println!("| dpkg with `--force-unsafe-io` | {} | 25 |", shown(count));
    for (server, setting, target) in [
        ("postgres", "FSYNC=off", "10"),
        ("postgres", "FULL_PAGE_WRITES=off", "100"),
        ("etcd", "NO_FSYNC=true", ""),
    ] {
        let recipe = PathBuf::from(format!("scenarios/programs/servers/{server}.toml"));
        let (Some(start), Some(check)) = (field(&recipe, "server")?, field(&recipe, "check")?)
        else {
            continue;
        };
        let (path, start) = (
            recipe.to_string_lossy(),
            format!("{NOTE_FAILED_START}\n{start}"),
        );
        let count = bench.first_failure(
            now,
            &[&path, "--variable", setting, "--server", &start],
            &check,
        )?;
        println!(
            "| {server} with `{setting}` | {} | {target} |",
            shown(count)
        );
    }

    println!("\n| Recipe | First failure | Before |\n|---|--:|--:|");
    let folders =
        ["", "calls", "languages"].map(|it| fs::read_dir(Path::new("scenarios/programs").join(it)));
    let mut recipes = Vec::<PathBuf>::from_iter(
        folders
            .into_iter()
            .flatten()
            .flatten()
            .flatten()
            .map(|it| it.path()),
    );
    recipes.sort();
    for recipe in recipes
        .iter()
        .filter(|it| fs::read_to_string(it).is_ok_and(|it| it.starts_with("# Fails")))
    {
        let (Some(check), Some(path)) = (field(recipe, "check")?, recipe.to_str()) else {
            continue;
        };
        // The earlier release may not read a recipe that has a server.
        if field(recipe, "server")?.is_some() {
            continue;
        }
        let [ours, theirs] = [now, before].map(|it| bench.first_failure(it, &[path], &check));
        println!(
            "| `{}` | {} | {} |",
            path.trim_start_matches("scenarios/programs/"),
            shown(ours?),
            shown(theirs?)
        );
    }

    println!("\n| To cover | Runs | Seconds | Single losses |\n|---|--:|--:|--:|");
    let row = |work: &str, found: Value| {
        let Value::Object(losses) = &found["coverage"]["single_losses"] else {
            return;
        };
        println!(
            "| {work} | {} | {:.1} | {} of {} |",
            found["checks"],
            found["seconds"].as_f64().unwrap_or_default(),
            losses["covered"],
            losses["of"]
        );
    };
    let setup = "echo old > f; head -c 1M /dev/urandom > new";
    row(
        "Every state of an atomic save of 1 MiB",
        bench.passing(ours, [setup, SAVE, SAVED], &["--require", "everything"])?,
    );
    let inserts = "(echo 'pragma synchronous=full;'; seq -f 'insert into t values (%g); select 1;' 1000) | stdbuf -oL sqlite3 db";
    let commands = [
        "sqlite3 db 'pragma journal_mode=wal; create table t (n)'",
        inserts,
        COUNTED,
    ];
    row(
        "1,000 SQLite commits in WAL mode, in two minutes",
        bench.passing(ours, commands, &["--time", "2m"])?,
    );
    Ok(())
}

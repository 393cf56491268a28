//! Running Plans in a process that a mutant may hang or take down.

use std::io::{BufRead, BufReader, Write};
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow};

/// A Plan, and what it did with no mutant on.
pub struct Surveyed {
    pub plan: String,
    pub reached: Vec<usize>,
    took: Duration,
}

pub enum Fate {
    Killed { plan: String, cause: String },
    Survived { plans: usize },
}

pub fn survey(program: &Path, plans: Vec<String>) -> Result<Vec<Surveyed>> {
    let mut trial = Trial::start(program, None)?;
    let surveyed = plans.into_iter().map(|plan| {
        let start = Instant::now();
        let reached = trial.run(&plan, Duration::from_secs(60));
        Ok(Surveyed {
            reached: reached.map_err(|cause| anyhow!("{plan} fails with no mutant: {cause}"))?,
            took: start.elapsed(),
            plan,
        })
    });
    surveyed.collect()
}

/// Runs each Plan that reaches `mutant`, until one fails.
pub fn fate(program: &Path, mutant: usize, plans: &[&Surveyed]) -> Result<Fate> {
    let mut trial = Trial::start(program, Some(mutant))?;
    let reaching = plans.iter().filter(|it| it.reached.contains(&mutant));
    for Surveyed { plan, took, .. } in reaching.clone() {
        if let Err(cause) = trial.run(plan, Duration::from_secs(2) + *took * 20) {
            let plan = plan.clone();
            return Ok(Fate::Killed { plan, cause });
        }
    }
    let plans = reaching.count();
    Ok(Fate::Survived { plans })
}

struct Trial {
    child: Child,
    answers: Receiver<String>,
}

impl Trial {
    fn start(program: &Path, mutant: Option<usize>) -> Result<Self> {
        let mut child = Command::new("sh")
            .args(["-c", r#"ulimit -c 0; ulimit -v 3000000; exec "$0" "$@""#])
            .arg(program)
            .args(mutant.map(|number| number.to_string()))
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::null())
            .spawn()?;
        let lines = BufReader::new(child.stdout.take().context("no output")?).lines();
        let (sender, answers) = mpsc::channel();
        std::thread::spawn(move || {
            (lines.map_while(Result::ok)).try_for_each(|line| sender.send(line))
        });
        Ok(Self { child, answers })
    }

    /// The mutants that `plan` reached, or why it failed.
    fn run(&mut self, plan: &str, patience: Duration) -> Result<Vec<usize>, String> {
        if let Some(input) = &mut self.child.stdin {
            // A process that has ended shows as one that gives no answer.
            let _ = writeln!(input, "{plan}");
        }
        match self.answers.recv_timeout(patience) {
            Ok(answer) => serde_json::from_str(&answer).map_err(|_| answer),
            Err(RecvTimeoutError::Timeout) => Err("it hung".into()),
            Err(RecvTimeoutError::Disconnected) => Err("it ended the process".into()),
        }
    }
}

impl Drop for Trial {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

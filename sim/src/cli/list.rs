//! `list`.

use serde::Serialize;
use strum::{EnumMessage, IntoEnumIterator};
use treefall_core::{Check, PlantedBug, Subject};
use treefall_disk::fault::Effect;

use super::args::{List, Listing};
use super::{Exit, say, say_json};

#[derive(Serialize)]
struct Row<'a> {
    name: &'a str,
    about: &'a str,
    #[serde(skip_serializing_if = "Option::is_none")]
    subject: Option<&'a str>,
}

pub(super) fn list(subjects: &[Subject], args: &List) -> Exit {
    let row = |name, about| Row {
        name,
        about,
        subject: None,
    };
    let rows: Vec<Row<'_>> = match args.what {
        Listing::Subjects => subjects
            .iter()
            .map(|it| row(it.name(), &it.profile().about))
            .collect(),
        Listing::Faults => documented::<Effect>(),
        Listing::Checks => documented::<Check>(),
        Listing::Bugs => {
            let bugs = bugs(subjects).into_iter();
            bugs.map(|(owner, bug)| Row {
                subject: Some(owner.name()),
                ..row(bug.name, bug.about)
            })
            .collect()
        }
    };
    if args.json {
        say_json(&rows);
        return Exit::Held;
    }
    let width = rows.iter().map(|row| row.name.len()).max().unwrap_or(0);
    for Row {
        name,
        about,
        subject,
    } in rows
    {
        let subject = subject.map(|name| format!("({name}) ")).unwrap_or_default();
        say(format_args!("{name:width$}  {subject}{about}\n"));
    }
    Exit::Held
}

fn documented<T: IntoEnumIterator + EnumMessage + Into<&'static str>>() -> Vec<Row<'static>> {
    let row = |item: T| Row {
        about: item.get_documentation().unwrap_or_default().trim(),
        name: item.into(),
        subject: None,
    };
    T::iter().map(row).collect()
}

/// Each bug once, with the first subject that can have it.
pub(super) fn bugs(subjects: &[Subject]) -> Vec<(&Subject, PlantedBug)> {
    let mut bugs: Vec<(&Subject, PlantedBug)> = Vec::new();
    for subject in subjects {
        for &bug in &subject.profile().bugs {
            if bugs.iter().all(|(_, known)| known.name != bug.name) {
                bugs.push((subject, bug));
            }
        }
    }
    bugs
}

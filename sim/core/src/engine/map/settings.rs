//! The settings that an engine declares, and the values that one run has for them.

use std::collections::BTreeMap;
use std::fmt::{self, Display};
use std::str::FromStr;

use serde::{Deserialize, Deserializer, Serialize, Serializer};
use treefall_disk::error::unknown;

use super::EngineError;

/// What one run opens its engine with. It is the same for every open of that run.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Settings {
    settings: BTreeMap<String, Choice>,
    seed: u32,
}

impl Settings {
    /// The value of a [setting](super::Promises::setting) that the engine has declared.
    pub fn get<T: FromStr<Err: Display>>(&self, name: &str) -> Result<T, EngineError> {
        let undeclared = || unknown("setting", name, self.settings.keys().map(String::as_str));
        let text = self.settings.get(name).ok_or_else(undeclared)?.to_string();
        let misfit = |error| format!("the setting `{name}` is `{text}`: {error}").into();
        text.parse().map_err(misfit)
    }

    /// A number from which to derive salts and all else that would be random. The Plan records it.
    pub fn seed(&self) -> u64 {
        self.seed.into()
    }
}

/// One value of a setting.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(
    remote = "Self",
    untagged,
    expecting = "expected true, false, a whole number or text"
)]
pub(crate) enum Choice {
    Flag(bool),
    Number(i64),
    Text(String),
}

impl Choice {
    /// The most telling type that prints as `text`.
    pub(super) fn printed_as(text: String) -> Self {
        let (flag, number) = (text.parse().map(Self::Flag), text.parse().map(Self::Number));
        let same = flag
            .ok()
            .or(number.ok())
            .filter(|it| it.to_string() == text);
        same.unwrap_or(Self::Text(text))
    }
}

impl Display for Choice {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Flag(flag) => flag.fmt(f),
            Self::Number(number) => number.fmt(f),
            Self::Text(text) => text.fmt(f),
        }
    }
}

/// A binary format cannot tell the types apart, and an engine in Rust needs only the text.
impl Serialize for Choice {
    fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        match to.is_human_readable() {
            true => Self::serialize(self, to),
            false => to.serialize_str(&self.to_string()),
        }
    }
}

impl<'de> Deserialize<'de> for Choice {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        match from.is_human_readable() {
            true => Self::deserialize(from),
            false => String::deserialize(from).map(Self::Text),
        }
    }
}

/// Each setting of an engine with the values that it may have, of which the first is the default.
#[derive(Clone, Debug, Default, Deserialize)]
pub(in crate::engine) struct Declared(pub(super) BTreeMap<String, Vec<Choice>>);

impl Declared {
    pub(super) fn admit(&self, chosen: &BTreeMap<String, Choice>) -> Result<(), String> {
        chosen.iter().try_for_each(|(name, choice)| {
            let undeclared = || unknown("setting", name, self.0.keys().map(String::as_str));
            let choices = self.0.get(name).ok_or_else(undeclared)?;
            let choices = Vec::from_iter(choices.iter().map(Choice::to_string));
            match choices.contains(&choice.to_string()) {
                true => Ok(()),
                false => Err(format!(
                    "the setting `{name}` may be {}, and not {choice}",
                    choices.join(" or ")
                )),
            }
        })
    }

    /// `chosen`, in the types that were declared, and the default of each other setting.
    pub(in crate::engine) fn complete(
        &self,
        chosen: &BTreeMap<String, Choice>,
        seed: u32,
    ) -> Settings {
        let value = |(name, choices): (&String, &Vec<Choice>)| {
            let wanted = chosen.get(name).map(Choice::to_string);
            let found = choices.iter().find(|it| Some(it.to_string()) == wanted);
            Some((name.clone(), found.or(choices.first())?.clone()))
        };
        let settings = self.0.iter().filter_map(value).collect();
        Settings { settings, seed }
    }
}

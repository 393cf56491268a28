//! The parts of a Plan as TOML, each on one line.

use std::fmt;

use serde::Serialize;
use toml::{Table, Value};

use super::{Action, Op, Step};

impl<O: Op> Step<O> {
    /// As `{ name = { fields } }`.
    fn tagged(&self) -> Table {
        match &self.action {
            Action::Life(op) => table(op),
            Action::Map(op) => table(op),
            Action::Own(op) => table(op),
        }
    }

    pub fn op_name(&self) -> String {
        self.tagged().keys().next().cloned().unwrap_or_default()
    }
}

impl<O: Op> fmt::Display for Step<O> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut step = Table::new();
        for (name, fields) in self.tagged() {
            step.insert("op".to_owned(), name.into());
            step.extend(fields.as_table().cloned().unwrap_or_default());
        }
        if !self.faults.is_empty() {
            step.insert("faults".to_owned(), value(&self.faults));
        }
        Inline(&step.into()).fmt(f)
    }
}

/// A part of a Plan as a TOML value.
pub fn value(part: &impl Serialize) -> Value {
    // By way of JSON, since TOML's own serializer of values takes no struct variants.
    fn convert(json: serde_json::Value) -> Option<Value> {
        use serde_json::Value as Json;
        Some(match json {
            Json::Null => return None,
            Json::Bool(flag) => flag.into(),
            Json::Number(number) => number.as_i64().unwrap_or(i64::MAX).into(),
            Json::String(text) => text.into(),
            Json::Array(items) => Value::Array(items.into_iter().filter_map(convert).collect()),
            Json::Object(fields) => {
                let field = |(name, json)| Some((name, convert(json)?));
                Value::Table(fields.into_iter().filter_map(field).collect())
            }
        })
    }
    let json = serde_json::to_value(part).expect("a Plan holds only plain data");
    convert(json).expect("no part of a Plan is null as a whole")
}

pub fn table(part: &impl Serialize) -> Table {
    value(part).as_table().cloned().unwrap_or_default()
}

/// A value on one line, with its strings in double quotes.
pub struct Inline<'a>(pub &'a Value);

impl fmt::Display for Inline<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let listed = |items: Vec<String>| items.join(", ");
        match self.0 {
            // JSON's escapes are all TOML's too, and only DEL needs one more.
            Value::String(text) => {
                let quoted = serde_json::Value::from(text.as_str()).to_string();
                f.write_str(&quoted.replace('\u{7f}', "\\u007f"))
            }
            Value::Array(items) => {
                let items = items.iter().map(|item| Inline(item).to_string());
                write!(f, "[{}]", listed(items.collect()))
            }
            Value::Table(fields) if fields.is_empty() => f.write_str("{}"),
            Value::Table(fields) => {
                let field = |(name, value)| format!("{name} = {}", Inline(value));
                write!(f, "{{ {} }}", listed(fields.iter().map(field).collect()))
            }
            other => other.fmt(f),
        }
    }
}

//! The parts of a Plan as plain data, and as TOML on one line.

use std::fmt;

use serde::Serialize;
use serde_json::{Map, Value};

/// A part of a Plan as plain data. As in TOML, a field that has no value is left out.
pub fn value(part: &impl Serialize) -> Value {
    without_nulls(serde_json::to_value(part).expect("a Plan holds only plain data"))
}

fn without_nulls(value: Value) -> Value {
    match value {
        Value::Array(items) => items.into_iter().map(without_nulls).collect(),
        Value::Object(fields) => (fields.into_iter())
            .filter(|(_, field)| !field.is_null())
            .map(|(name, field)| (name, without_nulls(field)))
            .collect(),
        other => other,
    }
}

/// The fields of a table. Any other value has none.
pub(crate) fn fields(value: Value) -> Map<String, Value> {
    match value {
        Value::Object(fields) => fields,
        _ => Map::new(),
    }
}

/// A value as TOML on one line.
pub struct Inline<'a>(pub &'a Value);

impl fmt::Display for Inline<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0 {
            Value::Array(items) => {
                let items = Vec::from_iter(items.iter().map(|item| Inline(item).to_string()));
                write!(f, "[{}]", items.join(", "))
            }
            Value::Object(fields) if fields.is_empty() => f.write_str("{}"),
            Value::Object(fields) => {
                let field = |(name, value)| format!("{name} = {}", Inline(value));
                let fields = Vec::from_iter(fields.iter().map(field));
                write!(f, "{{ {} }}", fields.join(", "))
            }
            // JSON's escapes are all TOML's too, and only DEL needs one more.
            plain => f.write_str(&plain.to_string().replace('\u{7f}', "\\u007f")),
        }
    }
}

//! A TOML file, such as a Plan or a recipe, read field by field with the line of whatever is wrong.

use serde::de::DeserializeOwned;
use serde_json::Value;
use toml::Spanned;
use toml::de::{DeTable, DeValue};
use treefall_disk::error::{is_typo_of, unknown};
use treefall_disk::{DiskKind, Error};

use crate::engine::plan::limits::FILE_BYTES_MAX;

/// A value, with its place in the text.
pub type Node<'a> = Spanned<DeValue<'a>>;

/// Well-formed TOML, with the text that it came from.
pub struct Document<'a> {
    text: &'a str,
    table: DeTable<'a>,
}

impl<'a> Document<'a> {
    pub fn parse(text: &'a str) -> Result<Self, Error> {
        if text.len() as u64 > FILE_BYTES_MAX {
            let limit = FILE_BYTES_MAX >> 20;
            return Err(Error::new(format!("a Plan may be {limit} MiB at most")));
        }
        let malformed = |error: toml::de::Error| {
            at_offset(text, error.span().unwrap_or(0..0).start, error.message())
        };
        let table = DeTable::parse(text).map_err(malformed)?.into_inner();
        Ok(Self { text, table })
    }

    pub fn is_recipe(&self) -> bool {
        self.get("run").is_some() && self.get("steps").is_none()
    }

    pub fn get(&self, field: &str) -> Option<&Node<'a>> {
        self.table.get(field)
    }

    pub(crate) fn check_fields(&self, known: &[&str]) -> Result<(), Error> {
        let mut names = self.table.keys();
        match names.find(|name| !known.contains(&name.get_ref().as_ref())) {
            Some(name) => Err(self.refuse(name, unknown("field", name.get_ref(), known.to_vec()))),
            None => Ok(()),
        }
    }

    /// What `convert` makes of a field, if it is there.
    pub fn field<T: DeserializeOwned, U>(
        &self,
        name: &str,
        convert: impl Fn(T) -> Result<U, String>,
    ) -> Result<Option<U>, Error> {
        let read = |node| self.read(node, &|value| convert(typed(value)?));
        self.get(name).map(read).transpose()
    }

    pub fn disk(&self) -> Result<Option<DiskKind>, Error> {
        self.field("disk", |name: String| {
            name.parse().map_err(|error: Error| error.to_string())
        })
    }

    /// The error for a Plan that lacks the field `name`, which may be there but misspelt.
    pub fn missing(&self, name: &str) -> Error {
        match (self.table.keys()).find(|field| is_typo_of(field.get_ref(), name)) {
            Some(typo) => self.refuse(typo, unknown("field", typo.get_ref(), [name])),
            None => Error::new(format!("a Plan needs a `{name}`")).at_line(1),
        }
    }

    /// What `convert` makes of `node`.
    pub fn read<T>(
        &self,
        node: &Node<'_>,
        convert: &dyn Fn(&Value) -> Result<T, String>,
    ) -> Result<T, Error> {
        let value = self.plain(node)?;
        convert(&value).map_err(|cause| {
            let is_cause = |value: &Value| convert(value).err().as_ref() == Some(&cause);
            self.refuse(culprit(node, &value, &is_cause), &cause)
        })
    }

    fn plain(&self, node: &Node<'_>) -> Result<Value, Error> {
        Ok(match node.get_ref() {
            DeValue::String(text) => text.as_ref().into(),
            DeValue::Boolean(flag) => (*flag).into(),
            DeValue::Integer(number) => i128::from_str_radix(number.as_str(), number.radix())
                .ok()
                .and_then(serde_json::Number::from_i128)
                .ok_or_else(|| self.refuse(node, "this number is too large"))?
                .into(),
            DeValue::Float(number) => number
                .as_str()
                .parse()
                .unwrap_or(f64::MAX)
                .clamp(f64::MIN, f64::MAX)
                .into(),
            DeValue::Datetime(_) => return Err(self.refuse(node, "a date or a time needs quotes")),
            DeValue::Array(items) => {
                (items.iter().map(|item| self.plain(item))).collect::<Result<_, _>>()?
            }
            DeValue::Table(fields) => (fields.iter())
                .map(|(name, field)| Ok((name.get_ref().to_string(), self.plain(field)?)))
                .collect::<Result<_, Error>>()?,
        })
    }

    pub fn refuse<T>(&self, part: &Spanned<T>, cause: impl Into<String>) -> Error {
        at_offset(self.text, part.span().start, cause)
    }
}

pub(crate) fn typed<T: DeserializeOwned>(value: &Value) -> Result<T, String> {
    T::deserialize(value).map_err(|error| error.to_string())
}

/// The field of a table that brings an error about, which is the last without which the error goes.
/// Serde does not say where in a value it was. If no field does, it is the whole of `node`.
fn culprit<'n, 'a>(
    node: &'n Node<'a>,
    value: &Value,
    is_cause: &dyn Fn(&Value) -> bool,
) -> &'n Node<'a> {
    /// A table that has more fields than this is no step, and no subject's settings.
    const FIELDS_MAX: usize = 32;
    let fields = node
        .get_ref()
        .as_table()
        .filter(|it| it.len() <= FIELDS_MAX);
    let mut suspects = fields.into_iter().flatten().filter(|(name, _)| {
        let mut rest = value.as_object().cloned().unwrap_or_default();
        rest.shift_remove(name.get_ref().as_ref());
        !is_cause(&rest.into())
    });
    suspects.next_back().map_or(node, |(_, field)| field)
}

fn at_offset(text: &str, offset: usize, cause: impl Into<String>) -> Error {
    let breaks = text.bytes().take(offset).filter(|&byte| byte == b'\n');
    Error::new(cause).at_line(breaks.count() + 1)
}

//! From TOML to a [`Script`], with the line of whatever is wrong.

use std::ops::Range;

use serde::de::{DeserializeOwned, IntoDeserializer};
use strum::VariantNames;
use toml::Spanned;
use toml::de::{DeTable, DeValue};
use treefall_disk::error::unknown;
use treefall_disk::fault::Fault;
use treefall_disk::{DiskKind, Error};

use super::limits::{self, FAULTS_PER_STEP_MAX, FILE_BYTES_MAX, STEPS_MAX};
use super::script::VERSION;
use super::{Action, Dialect, LifeOp, MapOp, Op, Script, Step};

const FIELDS: [&str; 7] = [
    "version", "subject", "title", "plant", "disk", "settings", "steps",
];

type Value<'a> = Spanned<DeValue<'a>>;

/// Well-formed TOML, with the text that it came from.
pub struct Document<'a> {
    text: &'a str,
    table: DeTable<'a>,
}

impl<'a> Document<'a> {
    /// A Plan file.
    pub fn parse(text: &'a str) -> Result<Self, Error> {
        let document = Self::of_any_kind(text)?;
        if document.is_recipe() {
            return Err(Error::new(
                "this is a recipe for the `crash` command, and no Plan",
            ));
        }
        // The version goes first, since a later one may have fields that this one does not know.
        let (version, span) = document.required::<u64>("version")?;
        if !(1..=VERSION).contains(&version) {
            let cause = format!("this Plan has version {version}; this release reads {VERSION}");
            return Err(document.refuse(span, cause));
        }
        document.check_fields(&FIELDS)?;
        Ok(document)
    }

    pub fn of_any_kind(text: &'a str) -> Result<Self, Error> {
        if text.len() as u64 > FILE_BYTES_MAX {
            let limit = FILE_BYTES_MAX >> 20;
            return Err(Error::new(format!("a Plan may be {limit} MiB at most")));
        }
        let mut document = Self {
            text,
            table: DeTable::new(),
        };
        document.table = DeTable::parse(text)
            .map_err(|error| document.refuse(error.span().unwrap_or(0..0), error.message()))?
            .into_inner();
        Ok(document)
    }

    pub fn is_recipe(&self) -> bool {
        self.has("run") && !self.has("steps")
    }

    pub fn has(&self, field: &str) -> bool {
        self.table.contains_key(field)
    }

    pub fn check_fields(&self, known: &[&str]) -> Result<(), Error> {
        let mut names = self.table.keys();
        match names.find(|name| !known.contains(&name.get_ref().as_ref())) {
            Some(name) => {
                let cause = unknown("field", name.get_ref(), known.iter().copied());
                Err(self.refuse(name.span(), cause))
            }
            None => Ok(()),
        }
    }

    /// What `convert` makes of a field, if it is there.
    pub fn field<T: DeserializeOwned, U>(
        &self,
        name: &str,
        convert: impl FnOnce(T) -> Result<U, String>,
    ) -> Result<Option<U>, Error> {
        let converted = |(value, span)| convert(value).map_err(|cause| self.refuse(span, cause));
        self.optional(name)?.map(converted).transpose()
    }

    pub fn disk(&self) -> Result<Option<DiskKind>, Error> {
        self.field("disk", |name: String| {
            name.parse().map_err(|error: Error| error.to_string())
        })
    }

    /// What `find` makes of the subject's name.
    pub fn subject<T>(&self, find: impl FnOnce(&str) -> Result<T, String>) -> Result<T, Error> {
        let (name, span) = self.required::<String>("subject")?;
        find(&name).map_err(|cause| self.refuse(span, cause))
    }

    pub fn script<A: Dialect>(mut self, adapter: &A) -> Result<Script<A>, Error> {
        let plant = self.optional::<String>("plant")?.map(|(name, span)| {
            let bug = adapter.find_bug(&name);
            bug.map_err(|cause| self.refuse(span, cause))
        });
        let plant = plant.transpose()?;
        let (settings, span) = self
            .optional::<A::Settings>("settings")?
            .unwrap_or_default();
        adapter
            .check_settings(&settings)
            .map_err(|cause| self.refuse(span, cause))?;
        let steps = self.table.remove("steps");
        let steps = steps.ok_or_else(|| self.missing("steps"))?;
        let span = steps.span();
        let DeValue::Array(steps) = steps.into_inner() else {
            return Err(self.refuse(span, "`steps` must be an array of tables"));
        };
        if let Some(excess) = steps.get(STEPS_MAX) {
            let cause = format!("a Plan may have {STEPS_MAX} steps at most");
            return Err(self.refuse(excess.span(), cause));
        }
        let steps = steps.into_iter().map(|step| self.step(adapter, step));
        Ok(Script {
            steps: limits::metered(|| steps.collect::<Result<_, _>>())?,
            title: self.optional("title")?.map(|(title, _)| title),
            plant,
            disk: self.disk()?.unwrap_or_default(),
            settings,
        })
    }

    fn step<A: Dialect>(&self, adapter: &A, step: Value<'a>) -> Result<Step<A::Op>, Error> {
        let span = step.span();
        let DeValue::Table(mut fields) = step.into_inner() else {
            return Err(self.refuse(span, r#"a step must be a table, as in { op = "commit" }"#));
        };
        let faults = fields.remove("faults").map(|faults| self.faults(faults));
        let faults = faults.transpose()?.unwrap_or_default();
        let op = fields.remove("op");
        let op = op.ok_or_else(|| self.refuse(span.clone(), "this step has no `op`"))?;
        let op_span = op.span();
        let written: String = self.typed(op)?;
        let name = written.to_lowercase().replace('_', "-");

        // As `{ name = { fields } }`, which serde reads in one pass and so with exact spans.
        let mut tagged = DeTable::new();
        tagged.insert(
            Spanned::new(op_span.clone(), name.clone().into()),
            Spanned::new(span.clone(), DeValue::Table(fields)),
        );
        let tagged = Spanned::new(span.clone(), DeValue::Table(tagged));
        let families = [LifeOp::VARIANTS, MapOp::VARIANTS, A::Op::VARIANTS];
        let action = match families.map(|names| names.contains(&name.as_str())) {
            [true, _, _] => Action::Life(self.op(tagged)?),
            [_, true, _] => Action::Map(self.op(tagged)?),
            [_, _, true] => Action::Own(self.op(tagged)?),
            _ => return Err(self.refuse(op_span, unknown("op", &written, families.concat()))),
        };
        let step = Step { action, faults };
        match adapter.check_step(&step) {
            Ok(()) => Ok(step),
            Err(cause) => Err(self.refuse(span, cause)),
        }
    }

    fn op<O: Op>(&self, tagged: Value<'a>) -> Result<O, Error> {
        let span = tagged.span();
        let op: O = self.typed(tagged)?;
        op.validate().map_err(|cause| self.refuse(span, cause))?;
        Ok(op)
    }

    fn faults(&self, list: Value<'a>) -> Result<Vec<Fault>, Error> {
        let span = list.span();
        let faults: Vec<Fault> = self.typed(list)?;
        if faults.len() > FAULTS_PER_STEP_MAX {
            let cause = format!("a step may have {FAULTS_PER_STEP_MAX} faults at most");
            return Err(self.refuse(span, cause));
        }
        for Fault { kind, on, .. } in &faults {
            if let Some(call) = on.filter(|&call| !kind.can_strike(call)) {
                return Err(self.refuse(span, format!("`{kind}` cannot strike a `{call}` call")));
            }
        }
        Ok(faults)
    }

    fn required<T: DeserializeOwned>(&self, name: &str) -> Result<(T, Range<usize>), Error> {
        self.optional(name)?.ok_or_else(|| self.missing(name))
    }

    fn optional<T: DeserializeOwned>(
        &self,
        name: &str,
    ) -> Result<Option<(T, Range<usize>)>, Error> {
        let typed = |value: &Value<'a>| Ok((self.typed(value.clone())?, value.span()));
        self.table.get(name).map(typed).transpose()
    }

    fn typed<T: DeserializeOwned>(&self, value: Value<'a>) -> Result<T, Error> {
        let span = value.span();
        T::deserialize(value.into_deserializer())
            .map_err(|error| self.refuse(error.span().unwrap_or(span), error.message()))
    }

    fn missing(&self, name: &str) -> Error {
        let mut names = self.table.keys();
        match names.find(|field| treefall_disk::error::is_typo_of(field.get_ref(), name)) {
            Some(typo) => self.refuse(typo.span(), unknown("field", typo.get_ref(), FIELDS)),
            None => self.refuse(0..0, format!("a Plan needs a `{name}`")),
        }
    }

    fn refuse(&self, span: Range<usize>, cause: impl Into<String>) -> Error {
        let before = self.text.bytes().take(span.start);
        Error::new(cause).at_line(before.filter(|&byte| byte == b'\n').count() + 1)
    }
}

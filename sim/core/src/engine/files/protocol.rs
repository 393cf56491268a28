//! How requests and replies travel to an engine's process and back.
//!
//! A driver has each as a line of JSON. An engine in Rust has the same in postcard, after its length.

use serde::{Deserialize, Deserializer};
use serde_json::{Map, Value, json};

use crate::engine::map::request::{Data, Entry, Id, Reply, Request};

pub(super) const VERSION: u32 = 1;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Encoding {
    Json,
    Postcard,
}

impl Encoding {
    pub(super) fn encode(self, request: &Request) -> Vec<u8> {
        if self == Self::Postcard {
            return postcard::to_allocvec(request).expect("it is plain data");
        }
        let op = <&str>::from(request);
        let mut line = Map::from_iter([("op".to_owned(), op.into())]);
        if let Value::Object(fields) = json!(request)[op].take() {
            line.extend(fields);
        }
        // Postcard cannot flatten, so this is done here.
        if let Some(Value::Object(settings)) = line.remove("with") {
            line.extend(settings);
        }
        serde_json::to_vec(&line).expect("it is plain data")
    }

    /// A reply in a race, with the id of its request. `request_of` has each that is under way.
    pub(super) fn decode_any<'a>(
        self,
        message: &[u8],
        request_of: impl Fn(Id) -> Option<&'a Request>,
    ) -> Result<(Id, Reply), String> {
        #[derive(Deserialize)]
        struct Fields {
            id: Option<Id>,
        }
        if self == Self::Postcard {
            return match postcard::from_bytes(message) {
                Ok(Reply::To(id, reply)) => Ok((id, *reply)),
                _ => Err("it has no `id`".to_owned()),
            };
        }
        let id = required(
            serde_json::from_slice::<Fields>(message)
                .map_err(|it| it.to_string())?
                .id,
            "id",
        )?;
        Ok((
            id,
            self.decode(
                message,
                request_of(id).ok_or("no request under way has this `id`")?,
            )?,
        ))
    }

    /// Says what is wrong with a message that is no reply to `request`.
    pub(super) fn decode(self, message: &[u8], request: &Request) -> Result<Reply, String> {
        #[derive(Deserialize)]
        struct Fields {
            error: Option<String>,
            #[serde(default, deserialize_with = "present")]
            value: Option<Option<Data<Vec<u8>>>>,
            #[serde(default, deserialize_with = "present")]
            entry: Option<Option<Entry>>,
            #[serde(default, deserialize_with = "present")]
            tables: Option<Option<Vec<String>>>,
            #[serde(default, deserialize_with = "present")]
            entries: Option<Option<Vec<Entry>>>,
            space: Option<u64>,
        }
        if self == Self::Postcard {
            return postcard::from_bytes(message).map_err(|it| it.to_string());
        } else if !message.trim_ascii_start().starts_with(b"{") {
            return Err("it is no JSON object".to_owned());
        }
        let fields: Fields = serde_json::from_slice(message).map_err(|it| it.to_string())?;

        Ok(match (fields.error, request) {
            (Some(text), _) => Reply::Error(text),
            (_, Request::Hello { .. }) => {
                Reply::Hello(String::from_utf8_lossy(message).into_owned())
            }
            (_, Request::Next { .. }) => Reply::Entry(required(fields.entry, "entry")?),
            (_, Request::Get { .. } | Request::SnapshotGet { .. } | Request::ClientGet { .. }) => {
                Reply::Value(required(fields.value, "value")?)
            }
            // Go writes an empty list as `null`.
            (_, Request::ListTables {}) => {
                Reply::Tables(required(fields.tables, "tables")?.unwrap_or_default())
            }
            (_, Request::Range { .. } | Request::SnapshotRange { .. }) => {
                Reply::Entries(required(fields.entries, "entries")?.unwrap_or_default())
            }
            (_, Request::Space {}) => Reply::Space(required(fields.space, "space")?),
            _ => Reply::Done,
        })
    }
}

fn required<T>(field: Option<T>, name: &str) -> Result<T, String> {
    field.ok_or_else(|| format!("it has no `{name}`"))
}

/// Tells a field that is `null` from one that is missing.
fn present<'de, D: Deserializer<'de>, T: Deserialize<'de>>(from: D) -> Result<Option<T>, D::Error> {
    T::deserialize(from).map(Some)
}

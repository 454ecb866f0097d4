//! One form for queries and bodies that differ only in order or spacing.
//!
//! Values are never decoded and written again, so two that differ in any byte stay apart.

use std::collections::BTreeMap;
use std::fmt;

use serde::de::{Deserialize, Deserializer, Error, MapAccess, Visitor};
use serde_json::value::RawValue;

/// Each level is scanned again by the one above it, so this also bounds the work.
const MAX_DEPTH: usize = 32;

/// The fields of a query or a form, sorted by name. Repeated ones keep their order.
pub(super) fn form(text: &[u8]) -> Vec<u8> {
    let mut fields: Vec<_> = text.split(|&byte| byte == b'&').collect();
    fields.sort_by_cached_key(|field| form_urlencoded::parse(field).next().map(|(name, _)| name));
    fields.join(&b'&')
}

/// The JSON without spacing and with its keys sorted. `None` if it is not plain JSON, is very
/// deep, or repeats a key, on which parsers disagree.
pub(super) fn json(text: &[u8]) -> Option<Vec<u8>> {
    let mut sorted = Vec::with_capacity(text.len());
    write(serde_json::from_slice(text).ok()?, MAX_DEPTH, &mut sorted)?;
    Some(sorted)
}

fn write(value: &RawValue, depth: usize, out: &mut Vec<u8>) -> Option<()> {
    let text = value.get();
    if text.starts_with('{') {
        out.push(b'{');
        for (key, member) in serde_json::from_str::<Object<'_>>(text).ok()?.0 {
            serde_json::to_writer(&mut *out, &key).ok()?;
            write(member, depth.checked_sub(1)?, out)?;
        }
        out.push(b'}');
    } else if text.starts_with('[') {
        out.push(b'[');
        for element in serde_json::from_str::<Vec<&RawValue>>(text).ok()? {
            write(element, depth.checked_sub(1)?, out)?;
        }
        out.push(b']');
    } else {
        out.extend_from_slice(text.as_bytes());
    }
    out.push(b',');
    Some(())
}

#[derive(Default)]
struct Object<'a>(BTreeMap<String, &'a RawValue>);

impl<'de> Deserialize<'de> for Object<'de> {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        input.deserialize_map(Self::default())
    }
}

impl<'de> Visitor<'de> for Object<'de> {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object without repeated keys")
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut members: A) -> Result<Self, A::Error> {
        while let Some((key, value)) = members.next_entry()? {
            if self.0.insert(key, value).is_some() {
                return Err(A::Error::custom("a repeated key"));
            }
        }
        Ok(self)
    }
}

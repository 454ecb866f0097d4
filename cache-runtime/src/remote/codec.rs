//! Values as bytes, in the first format that gives them back whole.
//!
//! Bincode is compact and fast, but cannot read back all that serde can write, and reads the bytes
//! of a changed type as some other value. So a value carries a fingerprint that its decoding must
//! match, and is decoded once when it is written, to see which format it needs.

use std::sync::Arc;

use bincode::config::standard;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::bounded;
use crate::base::error::{Error, catch_panic};
use crate::engine::tier::{Codec, Differs, Encoded};
use crate::entry::Entry;
use crate::key::fingerprint;

const BINCODE: u8 = 1;
/// Describes itself, as tagged and untagged enums, `flatten` and `serde_json::Value` need.
const MESSAGE_PACK: u8 = 2;
/// For types that can be read back only from a format that calls itself human-readable.
const JSON: u8 = 3;

const OTHER_TYPE: Error = Error::Codec("the value is of another type");

impl Codec {
    pub(crate) const fn of<T: Serialize + DeserializeOwned + Send + Sync + 'static>() -> Self {
        Self {
            encode: |value, differs| {
                let value = value.downcast_ref::<T>().ok_or(OTHER_TYPE)?;
                catch_panic("the value's `Serialize`", || encode(value, differs))?
            },
            decode: |encoded| Ok(Box::new(decode::<T>(encoded)?)),
            store: |value, meta| {
                Ok(Arc::new(Entry { meta, value: *value.downcast::<T>().map_err(|_| OTHER_TYPE)? }))
            },
        }
    }
}

fn encode<T: Serialize + DeserializeOwned + Send + Sync + 'static>(
    value: &T,
    differs: Differs<'_>,
) -> Result<Encoded<Vec<u8>>, Error> {
    let fingerprint = fingerprint(value)
        .map_err(|_| Error::Codec("the value cannot be serialized, or is nested too deeply"))?;
    let attempt = |format| {
        let bytes = match format {
            BINCODE => bincode::serde::encode_to_vec(value, standard()).ok(),
            MESSAGE_PACK => rmp_serde::to_vec_named(value).ok(),
            _ => serde_json::to_vec(value).ok(),
        }?;
        let copy = decode::<T>(&Encoded { format, bytes: &bytes, fingerprint }).ok()?;
        // The fingerprint cannot see a field that serde skips.
        (!differs(&copy)).then_some(Encoded { format, bytes, fingerprint })
    };
    [BINCODE, MESSAGE_PACK, JSON]
        .into_iter()
        .find_map(attempt)
        .ok_or(Error::Codec("the value stays in memory, as it does not deserialize to what it was; does serde skip a field?"))
}

fn decode<T: Serialize + DeserializeOwned>(encoded: &Encoded<&[u8]>) -> Result<T, Error> {
    let bytes = encoded.bytes;
    let value = catch_panic("the value's `Deserialize`", || {
        let value = match encoded.format {
            BINCODE => {
                let mut decoder =
                    bincode::serde::BorrowedSerdeDecoder::from_slice(bytes, standard(), ());
                bounded::deserialize(decoder.as_deserializer(), bytes.len()).ok()
            }
            MESSAGE_PACK => bounded::deserialize(
                &mut rmp_serde::Deserializer::from_read_ref(bytes),
                bytes.len(),
            )
            .ok(),
            JSON => {
                bounded::deserialize(&mut serde_json::Deserializer::from_slice(bytes), bytes.len())
                    .ok()
            }
            _ => None,
        };
        value.filter(|value: &T| fingerprint(value) == Ok(encoded.fingerprint))
    })?;
    value.ok_or(Error::Codec("a stored value does not fit the function's type"))
}

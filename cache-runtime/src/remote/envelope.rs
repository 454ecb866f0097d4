//! The bytes of an entry in a store. `docs/remote.md` gives the format.

use std::num::NonZeroU64;
use std::time::Duration;

use bincode::config::standard;
use sha2::{Digest, Sha256};

use super::names;
use crate::error::Error;
use crate::tags::Label;
use crate::tier::Encoded;

/// Ends in the format's version.
const MAGIC: &[u8; 4] = b"CRT\x01";
const CHECKSUM_BYTES: usize = 16;

type Header<'a> = (u64, u64, u64, Vec<(u8, &'a str, NonZeroU64)>, u8, [u8; 32]);

pub(super) struct Envelope<'a> {
    /// Since 1970, by the writer's clock.
    pub(super) loaded_at: Duration,
    pub(super) lifetime: Duration,
    /// How long after `loaded_at` the store drops it.
    pub(super) keep: Duration,
    pub(super) versions: Vec<(Label, NonZeroU64)>,
    pub(super) value: Encoded<&'a [u8]>,
}

/// Covers the key too, so that bytes which end up under another key are a miss.
fn checksum(key: &str, body: &[u8]) -> [u8; CHECKSUM_BYTES] {
    let digest: [u8; 32] = Sha256::new().chain_update(key).chain_update(body).finalize().into();
    digest.as_chunks().0[0]
}

fn seal(key: &str, body: &[u8]) -> Vec<u8> {
    [MAGIC, &checksum(key, body)[..], body].concat()
}

impl<'a> Envelope<'a> {
    pub(super) fn to_bytes(&self, key: &str) -> Result<Vec<u8>, Error> {
        let millis = |duration: Duration| u64::try_from(duration.as_millis()).unwrap_or(u64::MAX);
        let versions = self
            .versions
            .iter()
            .map(|(label, version)| (names::kind_number(label.kind), &*label.text, *version));
        let Encoded { format, bytes, fingerprint } = self.value;
        let header: Header<'_> = (
            millis(self.loaded_at),
            millis(self.lifetime),
            millis(self.keep),
            versions.collect(),
            format,
            fingerprint,
        );
        let mut body = bincode::serde::encode_to_vec(header, standard())
            .map_err(|_| Error::Codec("the envelope cannot be written"))?;
        body.extend_from_slice(bytes);
        Ok(seal(key, &body))
    }

    pub(super) fn parse(key: &str, bytes: &'a [u8]) -> Result<Self, Error> {
        const DAMAGED: Error = Error::Codec("a stored entry is damaged");
        let sealed = bytes
            .strip_prefix(MAGIC)
            .ok_or(Error::Codec("a stored entry is in an unknown format"))?;
        let (_, body) = sealed
            .split_first_chunk()
            .filter(|(sum, body)| **sum == checksum(key, body))
            .ok_or(DAMAGED)?;
        let ((loaded_at, lifetime, keep, versions, format, fingerprint), length): (Header<'_>, _) =
            bincode::serde::borrow_decode_from_slice(body, standard()).map_err(|_| DAMAGED)?;
        let versions = versions
            .into_iter()
            .map(|(kind, text, version)| Some((names::label(kind, text)?, version)));
        Ok(Self {
            loaded_at: Duration::from_millis(loaded_at),
            lifetime: Duration::from_millis(lifetime),
            keep: Duration::from_millis(keep),
            versions: versions.collect::<Option<_>>().ok_or(DAMAGED)?,
            value: Encoded { format, bytes: body.get(length..).ok_or(DAMAGED)?, fingerprint },
        })
    }
}

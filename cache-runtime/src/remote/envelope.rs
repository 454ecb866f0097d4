//! The bytes of an entry in a store. `docs/format.md` gives the format.

use std::num::NonZeroU64;
use std::time::Duration;

use sha2::{Digest, Sha256};

use super::names::{self, Few};
use crate::base::error::Error;
use crate::engine::tier::Encoded;
use crate::invalidation::{Tag, TagKind};

/// Ends in the format's version.
const MAGIC: &[u8; 4] = b"CRT\x01";
const CHECKSUM_BYTES: usize = 16;

pub(super) struct Envelope<'a> {
    /// Since 1970, by the writer's clock.
    pub(super) loaded_at: Duration,
    pub(super) lifetime: Duration,
    /// How long after `loaded_at` the store drops it.
    pub(super) keep: Duration,
    pub(super) tags: Few<Listed<'a>>,
    pub(super) value: Encoded<&'a [u8]>,
}

/// A tag, and the version of it that an entry was loaded under.
pub(super) struct Listed<'a> {
    kind: TagKind,
    /// Empty for the entry's own call, which its key names.
    text: &'a [u8],
    pub(super) version: NonZeroU64,
}

impl<'a> Listed<'a> {
    #[inline]
    pub(super) fn new(tag: &'a Tag, version: NonZeroU64) -> Self {
        let text = if tag.kind == TagKind::Call { "" } else { &tag.text };
        Self { kind: tag.kind, text: text.as_bytes(), version }
    }

    #[inline]
    pub(super) fn is(&self, tag: &Tag) -> bool {
        self.kind == tag.kind && (tag.kind == TagKind::Call || self.text == tag.text.as_bytes())
    }

    pub(super) fn tag(&self, address: &Tag) -> Option<Tag> {
        let text = if self.kind == TagKind::Call {
            &address.text
        } else {
            str::from_utf8(self.text).ok()?
        };
        Some(Tag::new(self.kind, text))
    }
}

/// Covers the key too, so that bytes which end up under another key are a miss.
#[inline]
fn checksum(key: &str, body: &[u8]) -> [u8; CHECKSUM_BYTES] {
    let digest: [u8; 32] = Sha256::new().chain_update(key).chain_update(body).finalize().into();
    digest.as_chunks().0[0]
}

/// The bytes that have yet to be read.
struct Input<'a>(&'a [u8]);

impl<'a> Input<'a> {
    fn array<const N: usize>(&mut self) -> Option<[u8; N]> {
        self.0.split_off(..N)?.try_into().ok()
    }

    fn number(&mut self) -> Option<u64> {
        self.array().map(u64::from_le_bytes)
    }

    fn length(&mut self) -> Option<usize> {
        self.array().map(u32::from_le_bytes)?.try_into().ok()
    }

    fn listed(&mut self) -> Option<Listed<'a>> {
        let ([kind], version, length) = (self.array()?, self.number()?, self.length()?);
        let text = self.0.split_off(..length)?;
        Some(Listed { kind: names::kind(kind)?, text, version: NonZeroU64::new(version)? })
    }

    fn envelope(mut self) -> Option<Envelope<'a>> {
        let mut millis = || self.number().map(Duration::from_millis);
        let (loaded_at, lifetime, keep) = (millis()?, millis()?, millis()?);
        // Grows with what is there, and not with what the count claims.
        let mut tags = Few::new();
        for _ in 0..self.length()? {
            tags.push(self.listed()?);
        }
        let ([format], fingerprint) = (self.array()?, self.array()?);
        let value = Encoded { format, fingerprint, bytes: self.0 };
        Some(Envelope { loaded_at, lifetime, keep, tags, value })
    }
}

impl<'a> Envelope<'a> {
    pub(super) fn to_bytes(&self, key: &str) -> Result<Vec<u8>, Error> {
        let length = |length: usize| {
            u32::try_from(length)
                .map(u32::to_le_bytes)
                .map_err(|_| Error::Codec("a tag is too long"))
        };
        let mut body = Vec::new();
        for duration in [self.loaded_at, self.lifetime, self.keep] {
            body.extend(u64::try_from(duration.as_millis()).unwrap_or(u64::MAX).to_le_bytes());
        }
        body.extend(length(self.tags.len())?);
        for Listed { kind, text, version } in &self.tags {
            body.push(names::kind_number(*kind));
            body.extend(version.get().to_le_bytes());
            body.extend(length(text.len())?);
            body.extend_from_slice(text);
        }
        body.push(self.value.format);
        body.extend(self.value.fingerprint);
        body.extend_from_slice(self.value.bytes);
        Ok([MAGIC, &checksum(key, &body)[..], &body].concat())
    }

    #[inline]
    pub(super) fn parse(key: &str, bytes: &'a [u8]) -> Result<Self, Error> {
        let Some(sealed) = bytes.strip_prefix(MAGIC) else {
            return Err(Error::Codec("a stored entry is in an unknown format"));
        };
        let whole = sealed.split_first_chunk().filter(|(sum, body)| **sum == checksum(key, body));
        let envelope = whole.and_then(|(_, body)| Input(body).envelope());
        envelope.ok_or(Error::Codec("a stored entry is damaged"))
    }
}

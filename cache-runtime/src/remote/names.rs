//! The keys in a store. All of this is stored format.
//!
//! Each tag has a *marker* there: a key with a random value, which is the tag's version. An
//! entry lists the versions that it was loaded under, and holds while they all stand. Deleting a
//! marker is an invalidation, and so is losing it.

use std::num::NonZeroU64;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use sha2::{Digest, Sha256};

use crate::invalidation::{Tag, TagKind, TagVersion};
use crate::key::Key;

const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'_').remove(b'-').remove(b'.');
/// Where a colon cannot be mistaken for a separator.
const ESCAPED_BUT_COLON: &AsciiSet = &ESCAPED.remove(b':');

/// Without broadcast, the marker that every invalidation of a shared tag deletes first.
pub(super) const ANY: &str = "{m}:any";

pub(super) const PROBE: &str = "{m}:probe";

/// The part of a key that decides its node in a sharded store.
pub(super) fn hash_tag(key: &str) -> &str {
    key.split_once('{').and_then(|(_, rest)| rest.split_once('}')).map_or(key, |(tag, _)| tag)
}

/// Whether a key is with the markers that many entries share.
pub(super) fn is_shared(key: &str) -> bool {
    hash_tag(key) == hash_tag(ANY)
}

#[cfg_attr(not(feature = "redis"), expect(dead_code))]
pub(super) fn escape(text: &str) -> String {
    utf8_percent_encode(text, ESCAPED).to_string()
}

#[inline]
pub(super) fn address(prefix: &str, name: &str, key: Key) -> Tag {
    let mut text = String::with_capacity(prefix.len() + name.len() + ":{}:".len() + Key::DIGITS);
    text.extend(utf8_percent_encode(prefix, ESCAPED));
    text.push(':');
    text.extend(utf8_percent_encode(name, ESCAPED_BUT_COLON));
    text.push_str(":{");
    key.write_hex(&mut text);
    text.push('}');
    Tag::new(TagKind::Call, text)
}

/// An entry's key is its address, or this where one address can have a value of each type.
pub(super) fn typed(address: &Tag, value_type: &str) -> String {
    format!("{}:{:016x}", address.text, digest(value_type.as_bytes()))
}

/// A list with an item for each of an entry's tags, which are seldom many.
pub(super) type Few<T> = smallvec::SmallVec<[T; 5]>;

/// Keys for one operation, in one buffer.
pub(super) struct Keys {
    text: String,
    ends: Few<usize>,
}

impl Keys {
    #[inline]
    pub(super) fn new() -> Self {
        Self { text: String::with_capacity(512), ends: Few::new() }
    }

    pub(super) fn markers<'a>(tags: impl IntoIterator<Item = &'a Tag>) -> Self {
        let mut keys = Self::new();
        tags.into_iter().for_each(|tag| keys.push_marker(tag));
        keys
    }

    #[inline]
    pub(super) fn push(&mut self, key: &str) {
        self.text.push_str(key);
        self.ends.push(self.text.len());
    }

    #[inline]
    pub(super) fn push_marker(&mut self, tag: &Tag) {
        let kind = match tag.kind {
            TagKind::All => return self.push("{m}:all"),
            TagKind::Call => {
                self.text.push_str(&tag.text);
                return self.push(":marker");
            }
            TagKind::Prefix => "{m}:prefix:",
            TagKind::User => "{m}:tag:",
            TagKind::Group => "{m}:uri:",
        };
        self.text.push_str(kind);
        self.text.extend(utf8_percent_encode(&tag.text, ESCAPED_BUT_COLON));
        self.ends.push(self.text.len());
    }

    #[inline]
    pub(super) fn list(&self) -> Few<&str> {
        let mut start = 0;
        self.ends.iter().map(|&end| &self.text[std::mem::replace(&mut start, end)..end]).collect()
    }
}

/// A load under other versions takes another lease, so nobody waits for one that is invalidated.
pub(super) fn lease(entry: &str, versions: &[NonZeroU64]) -> String {
    format!(
        "{entry}:lease:{:016x}",
        versions.iter().fold(0, |all: u64, one| all.rotate_left(7) ^ one.get())
    )
}

/// A marker holds its version. Any other bytes will do too, so a damaged one needs no repair.
#[inline]
pub(super) fn version(marker: &[u8]) -> NonZeroU64 {
    let written = marker.try_into().ok().and_then(|it| NonZeroU64::new(u64::from_le_bytes(it)));
    written.filter(|&it| it != TagVersion::CONFLICT).unwrap_or_else(|| digest(marker))
}

fn digest(bytes: &[u8]) -> NonZeroU64 {
    let digest: [u8; 32] = Sha256::digest(bytes).into();
    NonZeroU64::MIN | u64::from_le_bytes(digest.as_chunks().0[0])
}

/// A value that no marker, lease or process has had before.
pub(super) fn unique() -> u64 {
    // Not `fastrand`, which a program may seed, and so give the same numbers in every process.
    std::hash::BuildHasher::hash_one(&std::hash::RandomState::new(), 0)
}

const KINDS: [TagKind; 5] =
    [TagKind::All, TagKind::Prefix, TagKind::User, TagKind::Call, TagKind::Group];

pub(super) fn kind_number(kind: TagKind) -> u8 {
    (0..).zip(KINDS).find_map(|(number, it)| (it == kind).then_some(number)).unwrap_or_default()
}

#[inline]
pub(super) fn kind(number: u8) -> Option<TagKind> {
    KINDS.get(usize::from(number)).copied()
}

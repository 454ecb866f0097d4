//! The keys in a store. All of this is stored format.
//!
//! Each label has a *marker* there: a key with a random value, which is the label's version. An
//! entry lists the versions that it was loaded under, and holds while they all stand. Deleting a
//! marker is an invalidation, and so is losing it.

use std::borrow::Cow;
use std::num::NonZeroU64;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use sha2::{Digest, Sha256};

use crate::key::Key;
use crate::tags::{Kind, Label};

const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'_').remove(b'-').remove(b'.');
/// Where a colon cannot be mistaken for a separator.
const ESCAPED_BUT_COLON: &AsciiSet = &ESCAPED.remove(b':');

/// Without broadcast, the marker that every invalidation of a shared label deletes first.
pub(super) const ANY: &str = "{m}:any";

pub(super) const PROBE: &str = "{m}:probe";

pub(super) fn escape(text: &str) -> Cow<'_, str> {
    utf8_percent_encode(text, ESCAPED).into()
}

fn escape_but_colon(text: &str) -> Cow<'_, str> {
    utf8_percent_encode(text, ESCAPED_BUT_COLON).into()
}

pub(super) fn address(prefix: &str, name: &str, key: Key) -> Label {
    let (prefix, name) = (escape(prefix), escape_but_colon(name));
    Label::new(Kind::Call, [&prefix, ":", &name, ":{", &key.hex(), "}"].concat())
}

/// `value_type` is given where one address can have a value of each type.
pub(super) fn entry(address: &Label, value_type: Option<&str>) -> String {
    match value_type {
        Some(name) => format!("{}:{:016x}", address.text, version(name.as_bytes())),
        None => address.text.to_string(),
    }
}

pub(super) fn marker(label: &Label) -> String {
    let kind = match label.kind {
        Kind::All => return "{m}:all".into(),
        Kind::Call => return [&label.text, ":marker"].concat(),
        Kind::Prefix => "{m}:prefix:",
        Kind::Tag => "{m}:tag:",
        Kind::Uri => "{m}:uri:",
    };
    [kind, &escape_but_colon(&label.text)].concat()
}

/// A load under other versions takes another lease, so nobody waits for one that is invalidated.
pub(super) fn lease(entry: &str, versions: &[NonZeroU64]) -> String {
    format!(
        "{entry}:lease:{:016x}",
        versions.iter().fold(0, |all: u64, one| all.rotate_left(7) ^ one.get())
    )
}

/// Any bytes will do as a marker's value, so a damaged marker needs no repair.
pub(super) fn version(marker: &[u8]) -> NonZeroU64 {
    let digest: [u8; 32] = Sha256::digest(marker).into();
    NonZeroU64::MIN | u64::from_le_bytes(digest.as_chunks().0[0])
}

/// A value that no marker, lease or process has had before.
pub(super) fn unique() -> u64 {
    // Not `fastrand`, which a program may seed, and so give the same numbers in every process.
    std::hash::BuildHasher::hash_one(&std::hash::RandomState::new(), 0)
}

const KINDS: [Kind; 5] = [Kind::All, Kind::Prefix, Kind::Tag, Kind::Call, Kind::Uri];

pub(super) fn kind_number(kind: Kind) -> u8 {
    (0..).zip(KINDS).find_map(|(number, it)| (it == kind).then_some(number)).unwrap_or_default()
}

pub(super) fn label(kind_number: u8, text: &str) -> Option<Label> {
    Some(Label::new(*KINDS.get(usize::from(kind_number))?, text))
}

//! What processes tell each other. Releases that run side by side must agree on it.

use bincode::config::standard;

use super::names;
use crate::invalidation::Tag;

const VERSION: u8 = 1;

type Wire<'a> = (u8, u64, u64, Vec<(u8, &'a str)>);

pub(crate) struct Message {
    pub(crate) node: u64,
    /// Not zero if the sender is waiting to see this message come back.
    pub(crate) echo: u64,
    /// Those that have been invalidated.
    pub(crate) tags: Vec<Tag>,
}

impl Message {
    pub(crate) fn to_bytes(&self) -> Vec<u8> {
        let tags = self.tags.iter().map(|tag| (names::kind_number(tag.kind), &*tag.text));
        let wire: Wire<'_> = (VERSION, self.node, self.echo, tags.collect());
        // An empty message is unreadable, and so drops everything.
        bincode::serde::encode_to_vec(wire, standard()).unwrap_or_default()
    }

    pub(crate) fn parse(bytes: &[u8]) -> Option<Self> {
        let ((version, node, echo, tags), _): (Wire<'_>, _) =
            bincode::serde::borrow_decode_from_slice(bytes, standard()).ok()?;
        let tags = tags
            .into_iter()
            .map(|(kind, text)| Some(Tag::new(names::kind(kind)?, text)))
            .collect::<Option<_>>()?;
        (version == VERSION).then_some(Self { node, echo, tags })
    }
}

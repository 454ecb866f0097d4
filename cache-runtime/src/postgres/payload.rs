//! Messages as the payloads of notifications. Releases that run side by side must agree on this.
//!
//! Anyone may send `tag:..`, `prefix:..` or `all`. A cache sends the message that it would send through
//! a store, as `cache:NUMBER:PART` and at last `cache-end:NUMBER:PART`. A payload must be text without
//! NUL and under 8,000 bytes, so the message is percent-encoded and cut into parts. Those of one
//! transaction arrive together, and the number keeps PostgreSQL from folding two that are alike.

use percent_encoding::{AsciiSet, CONTROLS, percent_decode_str, percent_encode};

use crate::invalidation::{Tag, TagKind};
use crate::remote::message::Message;

const ESCAPED: &AsciiSet = &CONTROLS.add(b'%');
/// A byte takes up to three in a payload.
const PART_BYTES: usize = 2600;
/// Parts that never end must not fill memory.
const MAX_MESSAGE_BYTES: usize = 16 << 20;

/// For the messages of one transaction.
pub(super) fn write<'a>(messages: impl Iterator<Item = &'a [u8]>) -> Vec<String> {
    let mut payloads = Vec::new();
    for message in messages {
        let mut parts = message.chunks(PART_BYTES).peekable();
        while let Some(part) = parts.next() {
            let head = if parts.peek().is_some() { "cache" } else { "cache-end" };
            payloads.push(format!("{head}:{}:{}", payloads.len(), percent_encode(part, ESCAPED)));
        }
    }
    payloads
}

#[derive(Default)]
pub(super) struct Reader {
    parts: Vec<u8>,
}

impl Reader {
    /// The message that `payload` completes. An empty one is unreadable, and so drops everything.
    pub(super) fn read(&mut self, payload: &str) -> Option<Vec<u8>> {
        let mut parts = std::mem::take(&mut self.parts);
        let tag = match payload.split_once(':') {
            Some((head @ ("cache" | "cache-end"), rest)) if parts.len() < MAX_MESSAGE_BYTES => {
                parts.extend(percent_decode_str(rest.split_once(':').map_or("", |it| it.1)));
                if head == "cache-end" {
                    return Some(parts);
                }
                self.parts = parts;
                return None;
            }
            Some(("tag", text)) => Some(Tag::new(TagKind::User, text)),
            Some(("prefix", text)) => Some(Tag::new(TagKind::Prefix, text)),
            _ => (payload == "all").then(Tag::all),
        };
        let message = |tag| Message { node: 0, echo: 0, tags: vec![tag] }.to_bytes();
        Some(tag.filter(|_| parts.is_empty()).map_or(Vec::new(), message))
    }
}

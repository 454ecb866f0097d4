//! Keys: how arguments become words, and how those are compared, hashed and shown.

mod walk;
mod weigh;
mod words;

use std::any::TypeId;
use std::fmt;
use std::hash::{BuildHasher, Hash, Hasher};
use std::ops::Deref;
use std::sync::Arc;

use once_cell::sync::Lazy;
use serde::Serialize;
use sha2::{Digest, Sha256};

use self::walk::Walk;
pub use self::weigh::serialized_size;
use self::words::Words;
use crate::base::error::{KeyError, catch_panic};

/// Seeded at random, so that nobody can choose arguments that collide.
pub(crate) static HASHER: Lazy<ahash::RandomState> = Lazy::new(ahash::RandomState::new);

/// Encodes the parts of one key, on the stack while it is of ordinary size.
#[doc(hidden)]
pub struct KeyWriter {
    walk: Walk<Words<false>>,
    bypass: bool,
}

#[doc(hidden)]
impl KeyWriter {
    #[inline]
    pub(crate) fn new() -> Self {
        Self { walk: Walk::new(Words::new()), bypass: false }
    }

    #[inline]
    pub(crate) fn write<T: Serialize + ?Sized>(&mut self, part: &T) {
        self.walk.visit(part);
    }

    /// Adds parts that were encoded earlier.
    pub(crate) fn append(&mut self, parts: &Parts) {
        match &parts.0 {
            Ok(words) => self.walk.note(|sink| words.iter().try_for_each(|&word| sink.push(word))),
            Err(fault) => self.walk.note(|_| Err(*fault)),
        }
    }

    /// Keeps the first `len` words, which must be whole parts, and lets `write` go on from there.
    #[inline]
    pub(crate) fn replace_after(&mut self, len: usize, write: impl FnOnce(&mut Self)) {
        self.walk.recover();
        self.walk.sink.truncate(len);
        if catch_panic("", || write(self)).is_err() {
            self.walk.note(|_| Err(KeyError::Serialize));
        }
    }

    #[inline]
    pub fn bypass_if(&mut self, condition: bool) {
        self.bypass |= condition;
    }

    #[inline]
    pub(crate) fn bypasses(&self) -> bool {
        self.bypass
    }

    #[inline]
    pub(crate) fn words(&self) -> Result<&[u64], KeyError> {
        self.walk.finish().map(Words::as_slice)
    }
}

impl fmt::Debug for KeyWriter {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("KeyWriter").finish_non_exhaustive()
    }
}

/// Parts of a key, encoded ahead of the call so that it need not borrow them.
#[derive(Clone)]
pub(crate) struct Parts(Result<KeyWords, KeyError>);

impl Parts {
    pub(crate) fn new(write: impl FnOnce(&mut KeyWriter)) -> Self {
        let mut key = KeyWriter::new();
        let written = catch_panic("", || write(&mut key)).map_err(|_| KeyError::Serialize);
        Self(written.and_then(|()| key.words()).map(KeyWords::new))
    }

    pub(crate) fn into_words(self) -> Option<KeyWords> {
        self.0.ok()
    }
}

/// The encoded arguments, as an entry keeps them.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(crate) enum KeyWords {
    /// An id, the most common key.
    One(u64),
    Many(Arc<[u64]>),
}

impl KeyWords {
    pub(crate) fn new(words: &[u64]) -> Self {
        if let [word] = words { Self::One(*word) } else { Self::Many(words.into()) }
    }
}

impl Deref for KeyWords {
    type Target = [u64];

    fn deref(&self) -> &[u64] {
        match self {
            Self::One(word) => std::slice::from_ref(word),
            Self::Many(words) => words,
        }
    }
}

/// The identity of a call within one cache.
#[derive(Clone, Copy)]
pub(crate) struct KeyRef<'a> {
    /// Differs for every function, and for every choice of its type parameters.
    pub(crate) kind: TypeId,
    pub(crate) words: &'a [u64],
    pub(crate) hash: u64,
}

impl<'a> KeyRef<'a> {
    #[inline(always)]
    pub(crate) fn new(kind: TypeId, words: &'a [u64]) -> Self {
        let mut hasher = HASHER.build_hasher();
        kind.hash(&mut hasher);
        for &word in words {
            hasher.write_u64(word);
        }
        Self { kind, words, hash: hasher.finish() }
    }

    pub(crate) fn to_owned(self) -> OwnedKey {
        OwnedKey { kind: self.kind, words: KeyWords::new(self.words), hash: self.hash }
    }
}

#[derive(Clone, PartialEq, Eq, Hash)]
pub(crate) struct OwnedKey {
    pub(crate) hash: u64,
    pub(crate) kind: TypeId,
    pub(crate) words: KeyWords,
}

impl OwnedKey {
    pub(crate) fn as_ref(&self) -> KeyRef<'_> {
        KeyRef { kind: self.kind, words: &self.words, hash: self.hash }
    }
}

/// Names one call of one function without showing its arguments.
///
/// It prints as the SHA-256 digest that is also part of the call's remote key.
#[derive(Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Key([u8; 32]);

impl Key {
    pub(crate) const DIGITS: usize = 64;

    /// Part of the stored format: a change here loses every remote entry.
    pub(crate) fn new(function: &str, words: &[u64]) -> Self {
        let mut digest = Sha256::new();
        digest.update((function.len() as u64).to_le_bytes());
        digest.update(function);
        Self(finish(digest, words))
    }

    #[inline]
    pub(crate) fn write_hex(&self, text: &mut String) {
        let digit = |nibble: u8| if nibble < 10 { b'0' + nibble } else { b'a' - 10 + nibble };
        let digits = self.0.map(|byte| [digit(byte >> 4), digit(byte & 0xf)]);
        text.push_str(str::from_utf8(digits.as_flattened()).unwrap_or_default());
    }

    pub(crate) fn hex(&self) -> String {
        let mut text = String::with_capacity(Self::DIGITS);
        self.write_hex(&mut text);
        text
    }
}

fn finish(mut digest: Sha256, words: &[u64]) -> [u8; 32] {
    let mut block = [[0; 8]; 64];
    for words in words.chunks(block.len()) {
        for (bytes, word) in block.iter_mut().zip(words) {
            *bytes = word.to_le_bytes();
        }
        digest.update(block[..words.len()].as_flattened());
    }
    digest.finalize().into()
}

/// A digest of all that serde shows of a value, the names of its fields and variants included.
pub(crate) fn fingerprint<T: Serialize + ?Sized>(value: &T) -> Result<[u8; 32], KeyError> {
    let mut walk = Walk::new(Words::<true>::new());
    walk.visit(value);
    Ok(finish(Sha256::new(), walk.finish()?.as_slice()))
}

impl fmt::Display for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.hex())
    }
}

impl fmt::Debug for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Key({self})")
    }
}

//! The serialized size of a value, counted without writing it.

use serde::Serialize;

use super::walk::{Sink, Token, Walk};
use crate::base::error::KeyError;

/// The bytes that `value` takes in a compact binary format: numbers at their full width, and
/// eight more for the length of each string and collection.
///
/// A value of many small parts takes several times as much in memory, so for `weigh` prefer
/// [`estimated_size`](crate::query::estimated_size).
pub fn serialized_size<T: Serialize + ?Sized>(value: &T) -> usize {
    let mut walk = Walk::new(Size(0));
    walk.visit(value);
    walk.sink.0
}

struct Size(usize);

impl Size {
    #[expect(clippy::unnecessary_wraps, reason = "the tail of each method of `Sink`")]
    #[inline]
    fn add(&mut self, token: Token, text: usize) -> Result<(), KeyError> {
        let bytes = match token {
            Token::Bool | Token::I8 | Token::U8 | Token::None | Token::Some => 1,
            Token::I16 | Token::U16 => 2,
            Token::I32 | Token::U32 | Token::F32 | Token::Char | Token::VariantIndex => 4,
            Token::I64 | Token::U64 | Token::F64 | Token::Seq | Token::Map => 8,
            Token::I128 | Token::U128 => 16,
            Token::Str | Token::Bytes => 8 + text,
            Token::Unit
            | Token::Tuple
            | Token::Struct
            | Token::End
            | Token::TypeName
            | Token::FieldName
            | Token::VariantName => 0,
        };
        self.0 = self.0.saturating_add(bytes);
        Ok(())
    }
}

impl Sink for Size {
    const MAX_DEPTH: u32 = 256;

    #[inline]
    fn mark(&mut self, token: Token) -> Result<(), KeyError> {
        self.add(token, 0)
    }

    #[inline]
    fn number(&mut self, token: Token, _: u64) -> Result<(), KeyError> {
        self.add(token, 0)
    }

    #[inline]
    fn text(&mut self, token: Token, bytes: &[u8]) -> Result<(), KeyError> {
        self.add(token, bytes.len())
    }

    fn position(&mut self) -> usize {
        0
    }

    fn sort(&mut self, _: &[usize]) {}
}

//! The serialized size of a value, counted without writing it.

use serde::Serialize;

use super::walk::{Sink, Tag, Walk};
use crate::base::error::KeyError;

/// The bytes that `value` takes in a compact binary format: numbers at their full width, and
/// eight more for the length of each string and collection.
///
/// The function API cannot see whether a value is `Serialize`, so there it can be weighed with
/// `.weigh(serialized_size)`. A value of many small parts takes several times as much in memory.
pub fn serialized_size<T: Serialize + ?Sized>(value: &T) -> usize {
    let mut walk = Walk::new(Size(0));
    walk.visit(value);
    walk.sink.0
}

struct Size(usize);

impl Size {
    #[expect(clippy::unnecessary_wraps, reason = "the tail of each method of `Sink`")]
    #[inline]
    fn add(&mut self, tag: Tag, text: usize) -> Result<(), KeyError> {
        let bytes = match tag {
            Tag::Bool | Tag::I8 | Tag::U8 | Tag::None | Tag::Some => 1,
            Tag::I16 | Tag::U16 => 2,
            Tag::I32 | Tag::U32 | Tag::F32 | Tag::Char | Tag::VariantIndex => 4,
            Tag::I64 | Tag::U64 | Tag::F64 | Tag::Seq | Tag::Map => 8,
            Tag::I128 | Tag::U128 => 16,
            Tag::Str | Tag::Bytes => 8 + text,
            Tag::Unit
            | Tag::Tuple
            | Tag::Struct
            | Tag::End
            | Tag::TypeName
            | Tag::FieldName
            | Tag::VariantName => 0,
        };
        self.0 = self.0.saturating_add(bytes);
        Ok(())
    }
}

impl Sink for Size {
    const MAX_DEPTH: u32 = 256;

    #[inline]
    fn version(&mut self, tag: Tag) -> Result<(), KeyError> {
        self.add(tag, 0)
    }

    #[inline]
    fn number(&mut self, tag: Tag, _: u64) -> Result<(), KeyError> {
        self.add(tag, 0)
    }

    #[inline]
    fn text(&mut self, tag: Tag, bytes: &[u8]) -> Result<(), KeyError> {
        self.add(tag, bytes.len())
    }

    fn position(&mut self) -> usize {
        0
    }

    fn sort(&mut self, _: &[usize]) {}
}

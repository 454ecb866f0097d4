//! Weighing by a serde walk, which counts what the value takes in memory and not on a wire.
//!
//! Each part adds its heap to the scale, and returns its own size. serde shows the type of a field,
//! but hides the elements of a collection behind references, so their size is known only that way.

use std::any::type_name;
use std::fmt::Display;

use serde::ser::{self, Serialize};

use super::{MAX_DEPTH, Scale};
use crate::base::error::KeyError;

/// The size of a part without its heap. An error only ends the walk.
type Size = Result<usize, KeyError>;

const COLLECTION: usize = size_of::<Vec<u8>>();
const JSON_VALUE: usize = 32;
/// The entries that a node of a B-tree has room for, and those that it has in a large tree.
const NODE: (usize, usize) = (11, 7);

impl Scale {
    pub(crate) fn add_serialized<T: Serialize + ?Sized>(&mut self, value: &T) {
        // What was seen before an error still counts.
        let _ = self.field(value);
    }

    #[inline]
    fn part<T: Serialize + ?Sized>(&mut self, value: &T) -> Size {
        if !self.step() {
            return Err(KeyError::TooLarge);
        } else if self.depth >= MAX_DEPTH {
            return Ok(0);
        }
        self.depth += 1;
        let size = value.serialize(Walk(self));
        self.depth -= 1;
        size
    }

    /// A part whose real type is `T`. If it shows more than fits into that, it is a pointer.
    #[inline]
    fn field<T: Serialize + ?Sized>(&mut self, value: &T) -> Size {
        let (shown, size) = (self.part(value)?, size_of_val(value));
        if shown > size && std::mem::needs_drop::<T>() {
            self.add_block(shown);
        }
        Ok(size)
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Layout {
    /// The parts lie in the value itself.
    Inline,
    Array,
    /// One that has grown by doubling, as those of a parser have.
    JsonArray,
    HashTable,
    BTree,
}

impl Layout {
    fn of<C>(otherwise: Self) -> Self {
        let name = type_name::<C>().trim_start_matches('&');
        if ["std::collections::hash::", "hashbrown::", "indexmap::"]
            .iter()
            .any(|it| name.starts_with(it))
        {
            Self::HashTable
        } else if name.starts_with("alloc::collections::btree::") {
            Self::BTree
        } else if name == "alloc::vec::Vec<serde_json::value::Value>" {
            Self::JsonArray
        } else {
            otherwise
        }
    }
}

struct Walk<'a>(&'a mut Scale);

struct Parts<'a> {
    scale: &'a mut Scale,
    layout: Layout,
    len: usize,
    /// The sum of the parts if they are inline, and else the largest element or key.
    size: usize,
    /// The largest value of a map.
    value_size: usize,
}

impl<'a> Walk<'a> {
    #[expect(clippy::unnecessary_wraps, reason = "the tail of many methods of `Serializer`")]
    fn open(self, layout: Layout) -> Result<Parts<'a>, KeyError> {
        Ok(Parts { scale: self.0, layout, len: 0, size: 0, value_size: 0 })
    }
}

impl Parts<'_> {
    #[inline]
    fn field<T: Serialize + ?Sized>(&mut self, value: &T) -> Result<(), KeyError> {
        self.size = self.size.saturating_add(self.scale.field(value)?);
        Ok(())
    }

    #[inline]
    fn element<T: Serialize + ?Sized>(&mut self, value: &T) -> Result<(), KeyError> {
        self.len += 1;
        self.size = self.size.max(self.scale.part(value)?);
        Ok(())
    }

    fn value<T: Serialize + ?Sized>(&mut self, value: &T) -> Result<(), KeyError> {
        self.value_size = self.value_size.max(self.scale.part(value)?).max(size_of_val(value));
        Ok(())
    }

    #[expect(clippy::unnecessary_wraps, reason = "the tail of each `end`")]
    fn close(self) -> Size {
        let (len, size) = (self.len, self.size.saturating_add(self.value_size));
        let (places, size) = match self.layout {
            Layout::Inline => return Ok(size),
            _ if len == 0 => (0, 0),
            Layout::Array => (len, size),
            Layout::JsonArray => (len.next_power_of_two().max(4), JSON_VALUE),
            Layout::HashTable => ((len + len / 7).next_power_of_two().max(4), size + 1),
            Layout::BTree if len <= NODE.0 => (NODE.0, size + 1),
            Layout::BTree => ((len / NODE.1 + 2) * NODE.0, size + 2),
        };
        self.scale.add_block(places.saturating_mul(size));
        Ok(COLLECTION)
    }
}

macro_rules! numbers {
    ($($method:ident($type:ty))*) => {$(
        #[inline]
        fn $method(self, _: $type) -> Size {
            Ok(size_of::<$type>())
        }
    )*};
}

macro_rules! inline {
    ($($method:ident($($type:ty),*))*) => {$(
        #[inline]
        fn $method(self, $(_: $type),*) -> Result<Parts<'a>, KeyError> {
            self.open(Layout::Inline)
        }
    )*};
}

impl<'a> ser::Serializer for Walk<'a> {
    type Ok = usize;
    type Error = KeyError;
    type SerializeSeq = Parts<'a>;
    type SerializeTuple = Parts<'a>;
    type SerializeTupleStruct = Parts<'a>;
    type SerializeTupleVariant = Parts<'a>;
    type SerializeMap = Parts<'a>;
    type SerializeStruct = Parts<'a>;
    type SerializeStructVariant = Parts<'a>;

    numbers! {
        serialize_bool(bool) serialize_char(char) serialize_f32(f32) serialize_f64(f64)
        serialize_i8(i8) serialize_i16(i16) serialize_i32(i32) serialize_i64(i64) serialize_i128(i128)
        serialize_u8(u8) serialize_u16(u16) serialize_u32(u32) serialize_u64(u64) serialize_u128(u128)
    }

    inline! {
        serialize_tuple(usize)
        serialize_tuple_struct(&'static str, usize)
        serialize_tuple_variant(&'static str, u32, &'static str, usize)
        serialize_struct(&'static str, usize)
        serialize_struct_variant(&'static str, u32, &'static str, usize)
    }

    fn serialize_str(self, text: &str) -> Size {
        self.serialize_bytes(text.as_bytes())
    }

    /// Timestamps and decimals come this way, and have no heap.
    fn collect_str<T: Display + ?Sized>(self, value: &T) -> Size {
        if std::mem::needs_drop::<T>() {
            self.serialize_str(&value.to_string())
        } else {
            Ok(size_of_val(value))
        }
    }

    fn serialize_bytes(self, bytes: &[u8]) -> Size {
        self.0.add_block(bytes.len());
        Ok(COLLECTION)
    }

    /// In a list of nothing but `None`, this guess at its size stands.
    fn serialize_none(self) -> Size {
        Ok(size_of::<usize>())
    }

    fn serialize_some<T: Serialize + ?Sized>(self, value: &T) -> Size {
        let tag = if std::mem::needs_drop::<T>() { 0 } else { align_of_val(value) };
        Ok(self.0.field(value)? + tag)
    }

    fn serialize_unit(self) -> Size {
        Ok(0)
    }

    fn serialize_unit_struct(self, _: &'static str) -> Size {
        Ok(0)
    }

    fn serialize_unit_variant(self, _: &'static str, _: u32, _: &'static str) -> Size {
        Ok(1)
    }

    fn serialize_newtype_struct<T: Serialize + ?Sized>(self, _: &'static str, value: &T) -> Size {
        self.0.field(value)
    }

    fn serialize_newtype_variant<T: Serialize + ?Sized>(
        self,
        _: &'static str,
        _: u32,
        _: &'static str,
        value: &T,
    ) -> Size {
        self.serialize_some(value)
    }

    fn serialize_seq(self, _: Option<usize>) -> Result<Parts<'a>, KeyError> {
        self.open(Layout::Array)
    }

    fn collect_seq<C: IntoIterator<Item: Serialize>>(self, items: C) -> Size {
        let mut parts = self.open(Layout::of::<C>(Layout::Array))?;
        items.into_iter().try_for_each(|item| parts.element(&item))?;
        parts.close()
    }

    /// A JSON object comes this way and, without a length, a struct with a flattened field.
    fn serialize_map(self, len: Option<usize>) -> Result<Parts<'a>, KeyError> {
        self.open(if len.is_some() { Layout::BTree } else { Layout::Array })
    }

    fn collect_map<K: Serialize, V: Serialize, C: IntoIterator<Item = (K, V)>>(
        self,
        pairs: C,
    ) -> Size {
        let mut parts = self.open(Layout::of::<C>(Layout::HashTable))?;
        if type_name::<V>() == "&serde_json::value::Value" {
            parts.value_size = JSON_VALUE;
        }
        for (key, value) in pairs {
            parts.element(&key)?;
            parts.value(&value)?;
        }
        parts.close()
    }

    fn is_human_readable(&self) -> bool {
        false
    }
}

macro_rules! parts {
    ($($trait:ident::$method:ident($($name:ty)?) => $step:ident $({ $($more:tt)* })?;)*) => {$(
        impl ser::$trait for Parts<'_> {
            type Ok = usize;
            type Error = KeyError;

            #[inline]
            fn $method<T: Serialize + ?Sized>(&mut self, $(_: $name,)? value: &T) -> Result<(), KeyError> {
                self.$step(value)
            }

            $($($more)*)?

            fn end(self) -> Size {
                self.close()
            }
        }
    )*};
}

parts! {
    SerializeSeq::serialize_element() => element;
    SerializeTuple::serialize_element() => field;
    SerializeTupleStruct::serialize_field() => field;
    SerializeTupleVariant::serialize_field() => field;
    SerializeStructVariant::serialize_field(&'static str) => field;
    SerializeStruct::serialize_field(&'static str) => field {
        /// Most such fields are an `Option<String>` or a `Vec`.
        fn skip_field(&mut self, _: &'static str) -> Result<(), KeyError> {
            self.size += COLLECTION;
            Ok(())
        }
    };
    SerializeMap::serialize_key() => element {
        fn serialize_value<T: Serialize + ?Sized>(&mut self, value: &T) -> Result<(), KeyError> {
            self.value(value)
        }
    };
}

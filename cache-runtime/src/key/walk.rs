//! A serde `Serializer` that reports every token of a value to a [`Sink`].
//!
//! Nothing is left out that could tell two values apart: each token has a kind, each name is
//! given, and each collection is closed. A format that relies on the reader knowing the type
//! would not do: under `skip_serializing_if`, `{min: 5}` and `{max: 5}` would look alike.

use std::any::type_name;
use std::fmt::Display;
use std::io::Write;

use serde::ser::{self, Serialize};

use crate::base::error::KeyError;

type Done = Result<(), KeyError>;

/// The numbers are part of the stored format.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Token {
    Bool = 1,
    I8 = 2,
    I16 = 3,
    I32 = 4,
    I64 = 5,
    I128 = 6,
    U8 = 7,
    U16 = 8,
    U32 = 9,
    U64 = 10,
    U128 = 11,
    F32 = 12,
    F64 = 13,
    Char = 14,
    Str = 15,
    Bytes = 16,
    None = 17,
    Some = 18,
    Unit = 19,
    Seq = 20,
    Tuple = 21,
    Map = 22,
    Struct = 23,
    End = 24,
    TypeName = 25,
    FieldName = 26,
    VariantName = 27,
    VariantIndex = 28,
}

pub(super) trait Sink {
    const MAX_DEPTH: u32;
    /// Whether every map is taken as unordered, and not only the hash maps.
    const SORTS_ALL_MAPS: bool = false;

    fn mark(&mut self, token: Token) -> Done;
    fn number(&mut self, token: Token, bits: u64) -> Done;
    fn text(&mut self, token: Token, bytes: &[u8]) -> Done;
    /// Where the next element of an unordered collection starts.
    fn position(&mut self) -> usize;
    /// Puts the elements that start at `starts` into a canonical order.
    fn sort(&mut self, starts: &[usize]);
}

pub(super) struct Walk<S> {
    pub(super) sink: S,
    depth: u32,
    /// `Some` is no level to a reader, but can recurse all the same.
    options: u32,
    fault: Option<KeyError>,
}

impl<S: Sink> Walk<S> {
    #[inline]
    pub(super) fn new(sink: S) -> Self {
        Self { sink, depth: 0, options: 0, fault: None }
    }

    #[inline]
    pub(super) fn visit<T: Serialize + ?Sized>(&mut self, value: &T) {
        // `child` keeps the fault for `finish`.
        let _ = self.child(value);
    }

    /// Forgets a part that has failed or panicked half way.
    #[inline]
    pub(super) fn recover(&mut self) {
        (self.depth, self.options, self.fault) = (0, 0, None);
    }

    pub(super) fn note(&mut self, write: impl FnOnce(&mut S) -> Done) {
        self.fault = self.fault.or(write(&mut self.sink).err());
    }

    #[inline]
    pub(super) fn finish(&self) -> Result<&S, KeyError> {
        self.fault.map_or(Ok(&self.sink), Err)
    }

    /// Remembers a fault, since a `Serialize` implementation may swallow it.
    #[inline]
    fn child<T: Serialize + ?Sized>(&mut self, value: &T) -> Done {
        value.serialize(&mut *self).inspect_err(|&fault| self.fault = self.fault.or(Some(fault)))
    }

    #[inline]
    fn open(&mut self, token: Token) -> Result<Compound<'_, S>, KeyError> {
        self.depth += 1;
        if self.depth > S::MAX_DEPTH {
            return Err(KeyError::TooDeep);
        }
        self.sink.mark(token)?;
        Ok(Compound { walk: self, starts: None })
    }

    fn open_unless_ordered(
        &mut self,
        token: Token,
        ordered: bool,
    ) -> Result<Compound<'_, S>, KeyError> {
        Ok(Compound { starts: (!ordered).then(Vec::new), ..self.open(token)? })
    }

    #[inline]
    fn name(&mut self, name: &str) -> Done {
        self.sink.text(Token::TypeName, name.as_bytes())
    }

    #[inline]
    fn variant(&mut self, name: &str, index: u32, variant: &str) -> Done {
        self.name(name)?;
        self.sink.number(Token::VariantIndex, index.into())?;
        self.sink.text(Token::VariantName, variant.as_bytes())
    }

    #[inline]
    fn newtype<T: Serialize + ?Sized>(&mut self, value: &T) -> Done {
        let mut tuple = self.open(Token::Tuple)?;
        tuple.element(value)?;
        tuple.close()
    }
}

/// Whether `C`, which serde is about to iterate over, does so in an order without meaning.
fn is_hashed<C>() -> bool {
    let name = type_name::<C>().trim_start_matches('&');
    ["std::collections::hash::", "hashbrown::"].iter().any(|path| name.starts_with(path))
}

macro_rules! numbers {
    ($($method:ident($value:ident: $type:ty) => $token:ident, $bits:expr;)*) => {$(
        #[inline]
        fn $method(self, $value: $type) -> Done {
            self.sink.number(Token::$token, u64::from($bits))
        }
    )*};
}

impl<'a, S: Sink> ser::Serializer for &'a mut Walk<S> {
    type Ok = ();
    type Error = KeyError;
    type SerializeSeq = Compound<'a, S>;
    type SerializeTuple = Compound<'a, S>;
    type SerializeTupleStruct = Compound<'a, S>;
    type SerializeTupleVariant = Compound<'a, S>;
    type SerializeMap = Compound<'a, S>;
    type SerializeStruct = Compound<'a, S>;
    type SerializeStructVariant = Compound<'a, S>;

    numbers! {
        serialize_bool(value: bool) => Bool, value;
        serialize_i8(value: i8) => I8, value.cast_unsigned();
        serialize_i16(value: i16) => I16, value.cast_unsigned();
        serialize_i32(value: i32) => I32, value.cast_unsigned();
        serialize_i64(value: i64) => I64, value.cast_unsigned();
        serialize_u8(value: u8) => U8, value;
        serialize_u16(value: u16) => U16, value;
        serialize_u32(value: u32) => U32, value;
        serialize_u64(value: u64) => U64, value;
        serialize_f32(value: f32) => F32, value.to_bits();
        serialize_f64(value: f64) => F64, value.to_bits();
        serialize_char(value: char) => Char, value;
    }

    fn serialize_i128(self, value: i128) -> Done {
        self.sink.text(Token::I128, &value.to_le_bytes())
    }

    fn serialize_u128(self, value: u128) -> Done {
        self.sink.text(Token::U128, &value.to_le_bytes())
    }

    #[inline]
    fn serialize_str(self, value: &str) -> Done {
        self.sink.text(Token::Str, value.as_bytes())
    }

    /// Timestamps and decimals come this way, and serde's default would allocate for them.
    fn collect_str<T: Display + ?Sized>(self, value: &T) -> Done {
        let mut buffer = [0; 64];
        let mut rest = &mut buffer[..];
        if write!(rest, "{value}").is_ok() {
            let unused = rest.len();
            return self.sink.text(Token::Str, &buffer[..buffer.len() - unused]);
        }
        self.serialize_str(&value.to_string())
    }

    #[inline]
    fn serialize_bytes(self, value: &[u8]) -> Done {
        self.sink.text(Token::Bytes, value)
    }

    #[inline]
    fn serialize_none(self) -> Done {
        self.sink.mark(Token::None)
    }

    #[inline]
    fn serialize_some<T: Serialize + ?Sized>(self, value: &T) -> Done {
        self.options += 1;
        if self.options > 2 * S::MAX_DEPTH {
            return Err(KeyError::TooDeep);
        }
        self.sink.mark(Token::Some)?;
        self.child(value)?;
        self.options -= 1;
        Ok(())
    }

    #[inline]
    fn serialize_unit(self) -> Done {
        self.sink.mark(Token::Unit)
    }

    fn serialize_unit_struct(self, name: &'static str) -> Done {
        self.name(name)?;
        self.serialize_unit()
    }

    fn serialize_unit_variant(self, name: &'static str, index: u32, variant: &'static str) -> Done {
        self.variant(name, index, variant)?;
        self.serialize_unit()
    }

    #[inline]
    fn serialize_newtype_struct<T: Serialize + ?Sized>(
        self,
        name: &'static str,
        value: &T,
    ) -> Done {
        self.name(name)?;
        self.newtype(value)
    }

    fn serialize_newtype_variant<T: Serialize + ?Sized>(
        self,
        name: &'static str,
        index: u32,
        variant: &'static str,
        value: &T,
    ) -> Done {
        self.variant(name, index, variant)?;
        self.newtype(value)
    }

    fn serialize_seq(self, _: Option<usize>) -> Result<Compound<'a, S>, KeyError> {
        self.open(Token::Seq)
    }

    fn collect_seq<C: IntoIterator<Item: Serialize>>(self, items: C) -> Done {
        let mut seq = self.open_unless_ordered(Token::Seq, !is_hashed::<C>())?;
        items.into_iter().try_for_each(|item| seq.element(&item))?;
        seq.close()
    }

    #[inline]
    fn serialize_tuple(self, _: usize) -> Result<Compound<'a, S>, KeyError> {
        self.open(Token::Tuple)
    }

    fn serialize_tuple_struct(
        self,
        name: &'static str,
        _: usize,
    ) -> Result<Compound<'a, S>, KeyError> {
        self.name(name)?;
        self.open(Token::Tuple)
    }

    fn serialize_tuple_variant(
        self,
        name: &'static str,
        index: u32,
        variant: &'static str,
        _: usize,
    ) -> Result<Compound<'a, S>, KeyError> {
        self.variant(name, index, variant)?;
        self.open(Token::Tuple)
    }

    fn serialize_map(self, _: Option<usize>) -> Result<Compound<'a, S>, KeyError> {
        self.open_unless_ordered(Token::Map, !S::SORTS_ALL_MAPS)
    }

    fn collect_map<K: Serialize, V: Serialize, C: IntoIterator<Item = (K, V)>>(
        self,
        pairs: C,
    ) -> Done {
        let ordered = !S::SORTS_ALL_MAPS && !is_hashed::<C>();
        let mut map = self.open_unless_ordered(Token::Map, ordered)?;
        for (key, value) in pairs {
            map.element(&key)?;
            map.walk.child(&value)?;
        }
        map.close()
    }

    #[inline]
    fn serialize_struct(self, name: &'static str, _: usize) -> Result<Compound<'a, S>, KeyError> {
        self.name(name)?;
        self.open(Token::Struct)
    }

    fn serialize_struct_variant(
        self,
        name: &'static str,
        index: u32,
        variant: &'static str,
        _: usize,
    ) -> Result<Compound<'a, S>, KeyError> {
        self.variant(name, index, variant)?;
        self.open(Token::Struct)
    }

    fn is_human_readable(&self) -> bool {
        false
    }
}

pub(super) struct Compound<'a, S> {
    walk: &'a mut Walk<S>,
    /// Where each element starts, if their order has no meaning.
    starts: Option<Vec<usize>>,
}

impl<S: Sink> Compound<'_, S> {
    #[inline]
    fn element<T: Serialize + ?Sized>(&mut self, value: &T) -> Done {
        if let Some(starts) = &mut self.starts {
            starts.push(self.walk.sink.position());
        }
        self.walk.child(value)
    }

    #[inline]
    fn field<T: Serialize + ?Sized>(&mut self, name: &str, value: &T) -> Done {
        self.walk.sink.text(Token::FieldName, name.as_bytes())?;
        self.walk.child(value)
    }

    #[inline]
    fn close(self) -> Done {
        if let Some(starts) = &self.starts {
            self.walk.sink.sort(starts);
        }
        self.walk.depth -= 1;
        self.walk.sink.mark(Token::End)
    }
}

macro_rules! compound {
    ($($trait:ident::$method:ident($($name:ident)?) => $step:ident $({ $($more:tt)* })?;)*) => {$(
        impl<S: Sink> ser::$trait for Compound<'_, S> {
            type Ok = ();
            type Error = KeyError;

            #[inline]
            fn $method<T: Serialize + ?Sized>(&mut self, $($name: &'static str,)? value: &T) -> Done {
                self.$step($($name,)? value)
            }

            $($($more)*)?

            #[inline]
            fn end(self) -> Done {
                self.close()
            }
        }
    )*};
}

compound! {
    SerializeSeq::serialize_element() => element;
    SerializeTuple::serialize_element() => element;
    SerializeTupleStruct::serialize_field() => element;
    SerializeTupleVariant::serialize_field() => element;
    SerializeStruct::serialize_field(name) => field;
    SerializeStructVariant::serialize_field(name) => field;
    SerializeMap::serialize_key() => element {
        fn serialize_value<T: Serialize + ?Sized>(&mut self, value: &T) -> Done {
            self.walk.child(value)
        }
    };
}

//! A wrapper for any deserializer that bounds what its input can make it do: how deep it recurses,
//! how many values it makes, and how much it allocates on the word of a length prefix.

use std::cell::Cell;
use std::fmt;

use serde::de::{self, DeserializeSeed, Deserializer, Visitor};

const MAX_DEPTH: u32 = 256;
/// Wrappers and units take no bytes, so there can be more values than bytes.
const VALUES_PER_BYTE: usize = 16;
const MAX_PREALLOCATED: usize = 1024;

pub(super) fn deserialize<'de, T: de::Deserialize<'de>, D: Deserializer<'de>>(
    input: D,
    bytes: usize,
) -> Result<T, D::Error> {
    let budget = Budget {
        depth: Cell::new(MAX_DEPTH),
        values: Cell::new(bytes.saturating_add(64).saturating_mul(VALUES_PER_BYTE)),
    };
    T::deserialize(Bounded(input, &budget))
}

struct Budget {
    depth: Cell<u32>,
    values: Cell<usize>,
}

impl Budget {
    fn nested<T, E: de::Error>(&self, read: impl FnOnce() -> Result<T, E>) -> Result<T, E> {
        let (depth, values) = (self.depth.get(), self.values.get());
        if depth == 0 || values == 0 {
            return Err(E::custom("too deep or too large"));
        }
        self.depth.set(depth - 1);
        self.values.set(values - 1);
        let value = read();
        self.depth.set(depth);
        value
    }
}

/// Stands around each of serde's parties, and passes the budget on to the next.
struct Bounded<'a, X>(X, &'a Budget);

macro_rules! forward_requests {
    ($($method:ident($($name:ident: $type:ty),*) $(as $instead:ident)?;)*) => {$(
        fn $method<V: Visitor<'de>>(self, $($name: $type,)* visitor: V) -> Result<V::Value, Self::Error> {
            forward_requests!(@call self.0, [$($instead)? $method], ($($name,)* Bounded(visitor, self.1)))
        }
    )*};
    (@call $inner:expr, [$method:ident $($unused:ident)?], ($($argument:expr),*)) => { $inner.$method($($argument),*) };
}

impl<'de, D: Deserializer<'de>> Deserializer<'de> for Bounded<'_, D> {
    type Error = D::Error;

    forward_requests! {
        deserialize_any(); deserialize_ignored_any(); deserialize_identifier();
        deserialize_bool(); deserialize_char(); deserialize_f32(); deserialize_f64();
        deserialize_i8(); deserialize_i16(); deserialize_i32(); deserialize_i64(); deserialize_i128();
        deserialize_u8(); deserialize_u16(); deserialize_u32(); deserialize_u64(); deserialize_u128();
        deserialize_str(); deserialize_bytes();
        // Asked for something owned, bincode allocates what the prefix claims before it reads.
        deserialize_string() as deserialize_str;
        deserialize_byte_buf() as deserialize_bytes;
        deserialize_option(); deserialize_unit(); deserialize_seq(); deserialize_map();
        deserialize_unit_struct(name: &'static str);
        deserialize_newtype_struct(name: &'static str);
        deserialize_tuple(len: usize);
        deserialize_tuple_struct(name: &'static str, len: usize);
        deserialize_struct(name: &'static str, fields: &'static [&'static str]);
        deserialize_enum(name: &'static str, variants: &'static [&'static str]);
    }

    fn is_human_readable(&self) -> bool {
        self.0.is_human_readable()
    }
}

macro_rules! forward_values {
    ($($method:ident($($value:ident: $type:ty)?);)*) => {$(
        fn $method<E: de::Error>(self, $($value: $type)?) -> Result<V::Value, E> {
            self.0.$method($($value)?)
        }
    )*};
}

impl<'de, V: Visitor<'de>> Visitor<'de> for Bounded<'_, V> {
    type Value = V::Value;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.expecting(f)
    }

    forward_values! {
        visit_bool(value: bool); visit_char(value: char); visit_f32(value: f32); visit_f64(value: f64);
        visit_i8(value: i8); visit_i16(value: i16); visit_i32(value: i32); visit_i64(value: i64); visit_i128(value: i128);
        visit_u8(value: u8); visit_u16(value: u16); visit_u32(value: u32); visit_u64(value: u64); visit_u128(value: u128);
        visit_str(value: &str); visit_borrowed_str(value: &'de str); visit_string(value: String);
        visit_bytes(value: &[u8]); visit_borrowed_bytes(value: &'de [u8]); visit_byte_buf(value: Vec<u8>);
        visit_none(); visit_unit();
    }

    fn visit_some<D: Deserializer<'de>>(self, input: D) -> Result<V::Value, D::Error> {
        self.1.nested(|| self.0.visit_some(Bounded(input, self.1)))
    }

    fn visit_newtype_struct<D: Deserializer<'de>>(self, input: D) -> Result<V::Value, D::Error> {
        self.1.nested(|| self.0.visit_newtype_struct(Bounded(input, self.1)))
    }

    fn visit_seq<A: de::SeqAccess<'de>>(self, seq: A) -> Result<V::Value, A::Error> {
        self.0.visit_seq(Bounded(seq, self.1))
    }

    fn visit_map<A: de::MapAccess<'de>>(self, map: A) -> Result<V::Value, A::Error> {
        self.0.visit_map(Bounded(map, self.1))
    }

    fn visit_enum<A: de::EnumAccess<'de>>(self, variants: A) -> Result<V::Value, A::Error> {
        self.0.visit_enum(Bounded(variants, self.1))
    }
}

impl<'de, S: DeserializeSeed<'de>> DeserializeSeed<'de> for Bounded<'_, S> {
    type Value = S::Value;

    fn deserialize<D: Deserializer<'de>>(self, input: D) -> Result<S::Value, D::Error> {
        self.1.nested(|| self.0.deserialize(Bounded(input, self.1)))
    }
}

impl<'de, A: de::SeqAccess<'de>> de::SeqAccess<'de> for Bounded<'_, A> {
    type Error = A::Error;

    fn next_element_seed<S: DeserializeSeed<'de>>(
        &mut self,
        seed: S,
    ) -> Result<Option<S::Value>, A::Error> {
        self.0.next_element_seed(Bounded(seed, self.1))
    }

    fn size_hint(&self) -> Option<usize> {
        self.0.size_hint().map(|claimed| claimed.min(MAX_PREALLOCATED))
    }
}

impl<'de, A: de::MapAccess<'de>> de::MapAccess<'de> for Bounded<'_, A> {
    type Error = A::Error;

    fn next_key_seed<S: DeserializeSeed<'de>>(
        &mut self,
        seed: S,
    ) -> Result<Option<S::Value>, A::Error> {
        self.0.next_key_seed(Bounded(seed, self.1))
    }

    fn next_value_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<S::Value, A::Error> {
        self.0.next_value_seed(Bounded(seed, self.1))
    }

    fn size_hint(&self) -> Option<usize> {
        self.0.size_hint().map(|claimed| claimed.min(MAX_PREALLOCATED))
    }
}

impl<'a, 'de, A: de::EnumAccess<'de>> de::EnumAccess<'de> for Bounded<'a, A> {
    type Error = A::Error;
    type Variant = Bounded<'a, A::Variant>;

    fn variant_seed<S: DeserializeSeed<'de>>(
        self,
        seed: S,
    ) -> Result<(S::Value, Self::Variant), A::Error> {
        let (name, variant) = self.0.variant_seed(Bounded(seed, self.1))?;
        Ok((name, Bounded(variant, self.1)))
    }
}

impl<'de, A: de::VariantAccess<'de>> de::VariantAccess<'de> for Bounded<'_, A> {
    type Error = A::Error;

    fn unit_variant(self) -> Result<(), A::Error> {
        self.0.unit_variant()
    }

    fn newtype_variant_seed<S: DeserializeSeed<'de>>(self, seed: S) -> Result<S::Value, A::Error> {
        self.0.newtype_variant_seed(Bounded(seed, self.1))
    }

    forward_requests! {
        tuple_variant(len: usize);
        struct_variant(fields: &'static [&'static str]);
    }
}

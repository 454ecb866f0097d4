//! Whatever bytes a store holds: the right value or a miss, in bounded memory, and the entry heals.

use std::collections::HashMap;

use behaviour_tests::{MapStore, faults, heap, paused_with, seal, seeded};
use cache_runtime::{Error, cached_query};
use proptest::prelude::*;
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
enum Tree {
    Node(Box<Tree>),
    Text(String),
    List(Vec<Tree>),
    Units(Vec<()>),
    Map(HashMap<u64, Option<Tree>>),
}

#[cached_query(ttl = "1m", prefix = "trees", tags = ["tree"], remote(local_ttl = "0s"))]
async fn tree() -> Tree {
    Tree::Text("abc".into())
}

/// The bytes of [`tree`]'s value, which end its envelope. Before them are the fingerprint and the format.
const VALUE: [u8; 5] = [1, 3, b'a', b'b', b'c'];

fn survives(damages: impl FnOnce(&str, &[u8]) -> Vec<Vec<u8>>) {
    let store = MapStore::default();
    paused_with(store.builder(), async |cache| {
        let (expected, mut events) = (tree().await, cache.subscribe());
        let (key, whole) = store.entry();
        assert!(whole.ends_with(&VALUE));
        for damaged in damages(&key, &whole) {
            store.put(&key, &damaged);
            let books = heap::measure(async { assert_eq!(tree().await, expected) }).await;
            assert!(books.peak.cast_unsigned() < (16 << 20) + 4 * damaged.len(), "{books:?}");
            assert!(faults(&mut events).iter().all(|(_, cause)| matches!(cause, Error::Codec(_))));
            let misses = cache.stats().total.miss;
            assert_eq!(
                (tree().await, cache.stats().total.miss),
                (expected.clone(), misses),
                "it has healed"
            );
        }
    });
}

/// An envelope that passes every check until its value is decoded.
fn with_value(key: &str, whole: &[u8], format: u8, value: &[u8]) -> Vec<u8> {
    let mut body = [&whole[20..whole.len() - VALUE.len()], value].concat();
    body[whole.len() - 20 - VALUE.len() - 33] = format;
    seal(key, &body)
}

#[test]
fn truncated_bytes_and_flipped_bits() {
    survives(|_, whole| {
        let flip = |bit: usize| {
            let mut bytes = whole.to_vec();
            bytes[bit / 8] ^= 1 << (bit % 8);
            bytes
        };
        (0..whole.len())
            .map(|length| whole[..length].to_vec())
            .chain((0..8 * whole.len()).map(flip))
            .collect()
    });
}

#[test]
fn huge_length_prefixes_and_endless_nesting() {
    survives(|key, whole| {
        assert_eq!(with_value(key, whole, 1, &VALUE), whole);
        let huge = |variant| [&[variant, 253][..], &(1_u64 << 40).to_le_bytes()].concat();
        let bincode = [huge(1), huge(2), huge(3), huge(4), vec![0; 1 << 20], huge(2).repeat(1000)];
        let packed = [
            b"\x81\xa4Node".repeat(100_000),
            b"\x81\xa4List\xdd\xff\xff\xff\xff".repeat(1000),
            b"\x81\xa4Text\xdb\xff\xff\xff\xff".to_vec(),
        ];
        let values = bincode
            .into_iter()
            .map(|it| (1, it))
            .chain(packed.map(|it| (2, it)))
            .chain([(3, br#"{"Node":"#.repeat(100_000)), (9, Vec::new())]);
        values.map(|(format, value)| with_value(key, whole, format, &value)).collect()
    });
}

#[test]
fn an_entry_under_another_key_or_in_a_later_format_is_a_miss() {
    #[cached_query(ttl = "1m", remote(local_ttl = "0s"))]
    async fn echo(id: u8) -> u8 {
        id
    }
    let store = MapStore::default();
    paused_with(store.builder(), async |cache| {
        echo(1).await;
        let (key, mut bytes) = store.entry();
        echo(2).await;
        store
            .contents()
            .keys()
            .filter(|key| key.ends_with('}'))
            .for_each(|key| store.put(key, &bytes));
        assert_eq!(echo(2).await, 2);
        bytes[3] = 2;
        store.put(&key, &bytes);
        assert_eq!(
            (echo(1).await, cache.stats().total.miss, cache.stats().total.errors),
            (1, 4, 2)
        );
    });
}

proptest! {
    #![proptest_config(seeded(100))]

    #[test]
    fn any_bytes(cases in prop::collection::vec((0..4_u8, 0..200_usize, prop::collection::vec(prop_oneof![any::<u8>(), 0..5_u8, 250..=255_u8], 0..100)), 20)) {
        survives(|key, whole| {
            let damage = |(format, kept, bytes): (u8, usize, Vec<u8>)| match format {
                0 => seal(key, &[&whole[20..whole.len().min(20 + kept)], &bytes].concat()),
                _ => with_value(key, whole, format, &bytes),
            };
            cases.into_iter().map(damage).collect()
        });
    }
}

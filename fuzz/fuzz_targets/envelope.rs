//! Whatever a store holds for an entry, the call gives the right value and nothing panics.
//!
//! The first byte picks what the others replace: the value in one of its formats, the whole header,
//! or everything. The checksum is mended, or no input would get past it.

#![no_main]

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use cache_runtime::remote::{Store, StoreError};
use cache_runtime::{Cache, cached_query};
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
enum Value {
    Empty,
    Text(String),
    List(Vec<Value>),
    Units(Vec<()>),
    Map(HashMap<u64, Option<Value>>),
    Struct { wide: u128, real: f64, next: Box<Value> },
    Json(serde_json::Value),
}

#[cached_query(ttl = "1h", tags = ["tag"], remote(local_ttl = "0s"))]
async fn value() -> Value {
    Value::Empty
}

#[derive(Default)]
struct Map(Mutex<HashMap<String, Vec<u8>>>);

impl Store for Map {
    async fn get(&self, key: &str) -> Result<Option<Vec<u8>>, StoreError> {
        Ok(self.0.lock().unwrap().get(key).cloned())
    }

    async fn set(&self, key: &str, value: &[u8], _: Duration) -> Result<(), StoreError> {
        self.0.lock().unwrap().insert(key.into(), value.into());
        Ok(())
    }

    async fn delete(&self, key: &str) -> Result<(), StoreError> {
        self.0.lock().unwrap().remove(key);
        Ok(())
    }
}

fn damage(key: &str, entry: &mut Vec<u8>, choice: u8, bytes: &[u8]) {
    // The entry ends in its format, a fingerprint of 32 bytes, and the one byte of `Value::Empty`.
    let (header, fingerprint) = entry[20..entry.len() - 1].split_last_chunk::<33>().unwrap();
    let body = match choice % 5 {
        0 => return *entry = bytes.into(),
        4 => bytes.into(),
        format => [header, &[format], &fingerprint[1..], bytes].concat(),
    };
    let checksum = Sha256::new().chain_update(key).chain_update(&body).finalize();
    *entry = [b"CRT\x01", &checksum[..16], &body].concat();
}

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let Some((&choice, bytes)) = input.split_first() else { return };
    let store = Arc::new(Map::default());
    let cache = Cache::builder().max_entries(1).store(Arc::clone(&store)).build();
    let runtime = tokio::runtime::Builder::new_current_thread().enable_time().build().unwrap();
    runtime.block_on(cache.enter(value()));
    for (key, entry) in store.0.lock().unwrap().iter_mut().filter(|(key, _)| key.ends_with('}')) {
        damage(key, entry, choice, bytes);
    }
    assert_eq!(runtime.block_on(cache.enter(value())), Value::Empty);
});

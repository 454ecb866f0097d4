//! A store of three methods on tokio's clock, whose contents and troubles a test can set.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use cache_runtime::remote::{Store, StoreError};
use cache_runtime::{Cache, CacheBuilder};
use sha2::{Digest, Sha256};
use tokio::time::Instant;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Trouble {
    #[default]
    None,
    Fails,
    Panics,
    Hangs,
    /// Deletes take half a second, and the rest no time.
    DeletesSlowly,
    /// Reads take half a second to bring what they have found.
    ReadsSlowly,
}

#[derive(Clone, Default)]
pub struct MapStore(Arc<Mutex<State>>);

#[derive(Default)]
struct State {
    values: BTreeMap<String, (Vec<u8>, Instant)>,
    trouble: Trouble,
}

impl MapStore {
    pub fn builder(&self) -> CacheBuilder {
        Cache::builder().store(self.clone())
    }

    /// As another process would have.
    pub fn cache(&self) -> Cache {
        self.builder().build()
    }

    pub fn set_trouble(&self, trouble: Trouble) {
        self.0.lock().unwrap().trouble = trouble;
    }

    pub fn put(&self, key: &str, value: &[u8]) {
        self.0
            .lock()
            .unwrap()
            .values
            .insert(key.into(), (value.into(), Instant::now() + Duration::from_hours(1)));
    }

    pub fn contents(&self) -> BTreeMap<String, Vec<u8>> {
        self.0
            .lock()
            .unwrap()
            .values
            .iter()
            .map(|(key, (value, _))| (key.clone(), value.clone()))
            .collect()
    }

    /// The one key that is no marker, and its value.
    pub fn entry(&self) -> (String, Vec<u8>) {
        let mut entries: Vec<_> = self
            .contents()
            .into_iter()
            .filter(|(key, _)| !key.starts_with("{m}") && !key.ends_with(":marker"))
            .collect();
        assert_eq!(entries.len(), 1);
        entries.remove(0)
    }

    /// `try_lease` for a store that is built on this one. Without trouble it never yields, and so is
    /// atomic.
    pub async fn set_if_free(
        &self,
        key: &str,
        owner: &[u8],
        lifetime: Duration,
    ) -> Result<bool, StoreError> {
        let is_free = self.get(key).await?.is_none_or(|holder| holder == owner);
        if is_free {
            self.set(key, owner, lifetime).await?;
        }
        Ok(is_free)
    }

    async fn suffer(&self, slow_under: Trouble) -> Result<(), StoreError> {
        let trouble = self.0.lock().unwrap().trouble;
        match trouble {
            Trouble::Fails => return Err("as planned".into()),
            Trouble::Panics => panic!("as planned"),
            Trouble::Hangs => std::future::pending().await,
            _ if trouble == slow_under => crate::wait(0.5).await,
            _ => {}
        }
        Ok(())
    }
}

impl Store for MapStore {
    async fn get(&self, key: &str) -> Result<Option<Vec<u8>>, StoreError> {
        let found = self
            .0
            .lock()
            .unwrap()
            .values
            .get(key)
            .cloned()
            .filter(|(_, end)| Instant::now() < *end);
        self.suffer(Trouble::ReadsSlowly).await?;
        Ok(found.map(|(value, _)| value))
    }

    async fn set(&self, key: &str, value: &[u8], lifetime: Duration) -> Result<(), StoreError> {
        self.suffer(Trouble::Hangs).await?;
        self.0.lock().unwrap().values.insert(key.into(), (value.into(), Instant::now() + lifetime));
        Ok(())
    }

    async fn delete(&self, key: &str) -> Result<(), StoreError> {
        self.suffer(Trouble::DeletesSlowly).await?;
        self.0.lock().unwrap().values.remove(key);
        Ok(())
    }
}

/// An envelope around `body`, as the manual describes it.
pub fn seal(key: &str, body: &[u8]) -> Vec<u8> {
    [b"CRT\x01", &Sha256::new().chain_update(key).chain_update(body).finalize()[..16], body]
        .concat()
}

/// Lines of a key and its value in hex.
pub fn unhex_lines(text: &str) -> BTreeMap<&str, Vec<u8>> {
    let bytes = |hex: &str| {
        (0..hex.len())
            .step_by(2)
            .map(|at| u8::from_str_radix(&hex[at..at + 2], 16).unwrap())
            .collect()
    };
    text.lines()
        .map(|line| line.split_once(' ').unwrap())
        .map(|(key, hex)| (key, bytes(hex)))
        .collect()
}

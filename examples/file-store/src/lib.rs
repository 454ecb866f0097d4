//! A [`Store`] with only the three required methods. Tags, prefixes and `clear` work on it.
//!
//! An expired file stays until its key is written again. A store for real use would sweep them.

use std::io::{self, ErrorKind, Write};
use std::path::PathBuf;
use std::time::{Duration, SystemTime};

use cache_runtime::remote::{Store, StoreError};
use sha2::{Digest, Sha256};

/// One file for each key: when it expires, and then the value.
#[derive(Clone, Debug)]
pub struct FileStore {
    folder: PathBuf,
}

impl FileStore {
    pub fn open(folder: impl Into<PathBuf>) -> io::Result<Self> {
        let folder = folder.into();
        std::fs::create_dir_all(&folder)?;
        Ok(Self { folder })
    }

    /// A key may be longer than a file's name can be.
    fn path(&self, key: &str) -> PathBuf {
        let digest: [u8; 32] = Sha256::digest(key).into();
        self.folder.join(digest.map(|byte| format!("{byte:02x}")).concat())
    }
}

fn millis_since_1970(later_by: Duration) -> u128 {
    (SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default() + later_by).as_millis()
}

fn unless_missing<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        result => result.map(Some),
    }
}

impl Store for FileStore {
    async fn get(&self, key: &str) -> Result<Option<Vec<u8>>, StoreError> {
        let file = unless_missing(tokio::fs::read(self.path(key)).await)?.unwrap_or_default();
        let alive = file
            .split_first_chunk()
            .filter(|(end, _)| millis_since_1970(Duration::ZERO) < u128::from_le_bytes(**end));
        Ok(alive.map(|(_, value)| value.to_vec()))
    }

    async fn set(&self, key: &str, value: &[u8], lifetime: Duration) -> Result<(), StoreError> {
        let contents = [&millis_since_1970(lifetime).to_le_bytes(), value].concat();
        let (folder, path) = (self.folder.clone(), self.path(key));
        // Written beside its place and then renamed, so that nobody reads half of it.
        let write = move || -> Result<(), StoreError> {
            let mut file = tempfile::NamedTempFile::new_in(folder)?;
            file.write_all(&contents)?;
            file.persist(path)?;
            Ok(())
        };
        tokio::task::spawn_blocking(write).await?
    }

    async fn delete(&self, key: &str) -> Result<(), StoreError> {
        unless_missing(tokio::fs::remove_file(self.path(key)).await)?;
        Ok(())
    }
}

//! A table for batches, which notes the ids of each query.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use crate::{Db, Down};

/// An id, and the version of the database that it was read at.
pub type Row = (u64, u64);

/// It has a row for each id below 100. Clones share it.
#[derive(Clone, Default)]
pub struct Table {
    pub db: Db,
    queries: Arc<Mutex<Vec<Vec<u64>>>>,
}

impl Table {
    /// One whose queries take this long.
    pub fn slow(seconds: u64) -> Self {
        Self { db: Db::slow(seconds), ..Self::default() }
    }

    pub async fn select(&self, ids: &[u64]) -> Result<HashMap<u64, Row>, Down> {
        self.queries.lock().unwrap().push(ids.to_vec());
        let version = self.db.try_read().await?;
        Ok(ids.iter().filter(|&&id| id < 100).map(|&id| (id, (id, version))).collect())
    }

    /// The ids of each query since the last look.
    pub fn queries(&self) -> Vec<Vec<u64>> {
        std::mem::take(&mut self.queries.lock().unwrap())
    }

    pub fn was_spared(&self) -> bool {
        self.queries().is_empty()
    }
}

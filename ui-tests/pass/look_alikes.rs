//! Code that resembles a hazard and has none, and each fix of each warning. A warning here is an error.

#![forbid(deprecated)]
#![allow(unused)]

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::future::Future;
use std::marker::PhantomData;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Mutex, OnceLock, RwLock};

use cache_runtime::{cache_invalidate, cache_proxy, cached_query, Cache};
use http::StatusCode;

#[derive(Clone, Debug)]
struct PgPool;
#[derive(Clone, Debug)]
struct Client;

impl PgPool {
    async fn exec(&self, _sql: &str) -> u8 {
        1
    }

    async fn fetch(&self, _sql: &str) -> Result<Option<u8>, String> {
        Ok(None)
    }
}

#[derive(Clone)]
struct UserRepo {
    pool: PgPool,
}

impl UserRepo {
    #[cached_query(ttl = "30s", prefix = "users", swr = "10s")]
    async fn by_email(&self, email: &str) -> Result<Option<u8>, String> {
        self.pool.fetch(email).await
    }
}

macro_rules! ignore {
    ($($tokens:tt)*) => {};
}

struct Handles<'a, D> {
    pool: PgPool,
    client: Arc<Client>,
    generic: D,
    lock: Mutex<HashMap<u64, String>>,
    shared_lock: Option<Arc<RwLock<String>>>,
    once: OnceLock<String>,
    atomic: AtomicU64,
    shared_atomic: Arc<AtomicU64>,
    borrowed_atomic: &'a AtomicU64,
    cells: (Cell<u8>, RefCell<String>),
    marker: PhantomData<u8>,
    span: tracing::Span,
    timeout: std::time::Duration,
    label: String,
}

#[cache_proxy]
impl<D> Handles<'_, D> {
    async fn uses_handles(&self) -> u64 {
        let _ = (&self.pool, &self.client, &self.generic, &self.shared_lock, self.once.get());
        let _ = (self.cells.0.get(), &self.cells.1, self.marker, &self.span, self.timeout, self.borrowed_atomic);
        let Self { pool, label: _, .. } = self;
        self.lock.lock().unwrap().insert(1, "a map is no table".into());
        self.helper();
        self.atomic.fetch_add(1, SeqCst) + self.shared_atomic.load(SeqCst)
    }

    async fn only_logs(&self) -> u8 {
        tracing::info!(label = self.label, "delete from the list failed");
        1
    }

    async fn names_what_is_not_there(&self) -> &'static str {
        #[cfg(any())]
        let _ = self.missing;
        ignore!(self.missing);
        struct Nested(u8);
        impl Nested {
            fn get(&self) -> u8 {
                self.0
            }
        }
        stringify!(self.id)
    }

    async fn last_updated(&self) -> Result<Option<u8>, String> {
        self.pool.fetch("SELECT updated_at, deleted FROM jobs WHERE state = 'FOR UPDATE'").await
    }

    async fn claims(&self) -> u8 { 1 }
    async fn claim_by_id(&self) -> u8 { 1 }
    async fn record_count(&self) -> u8 { 1 }
    async fn lock_status(&self) -> u8 { 1 }
    async fn find_by_sku_and_store(&self) -> u8 { 1 }
    async fn prepared(&self) -> u8 { self.pool.exec("SELECT 1").await }
    async fn markets(&self) -> u8 { 1 }
    async fn get_or_default(&self) -> u8 { 1 }

    fn helper(&self) {}
}

#[derive(Clone, Hash, serde::Serialize)]
struct User {
    id: u64,
    address: (String, u16),
}

impl User {
    fn host(&self) -> &str {
        &self.address.0
    }

    #[cached_query(ttl = "1m", vary = self.id)]
    async fn varies(&self) -> String {
        format!("{} {}", self.id, self.host())
    }

    #[cached_query(ttl = "1m", key = (&self.address, self.id.to_string()))]
    async fn keyed(&self) -> u64 {
        self.id + u64::from(self.address.1)
    }

    #[cached_query(ttl = "1m", vary = self)]
    async fn whole(&self) -> u64 {
        self.id
    }

    #[cached_query(ttl = "1m", skip(self))]
    async fn shared(&self) -> u64 {
        self.id
    }
}

struct Account<'a> {
    id: u64,
    tenant: User,
    next_id: &'a AtomicU64,
}

impl Account<'_> {
    fn account_id(&self) -> u64 { self.id }
    fn tenant_id(&self) -> u64 { self.tenant.id }
    fn cache_key(&self) -> (u64, u64) { (self.id, self.tenant.id) }

    #[cached_query(ttl = "1m", vary = (self.account_id(), self.tenant_id()))]
    async fn getters(&self) -> u64 {
        self.id + self.tenant.id + self.next_id.load(SeqCst)
    }

    #[cached_query(ttl = "1m", vary = self.cache_key())]
    async fn a_method_for_all(&self) -> u64 {
        self.id + self.tenant.id
    }
}

enum Only {
    Variant { pool: PgPool },
}

impl Only {
    #[cached_query(ttl = "1m")]
    async fn variant(&self) -> u8 {
        use Only::Variant;
        let Variant { pool } = self;
        1
    }
}

#[repr(C, packed)]
struct Packed(u8, [Cell<u64>; 1]);

impl Packed {
    #[cached_query(ttl = "1m")]
    async fn unaligned(&self) -> usize {
        (&raw const self.1).addr()
    }
}

struct Tenant {
    name: String,
    cache: Cache,
}

#[cache_proxy(cache = self.cache, exclude(mark_seen, left_alone))]
impl Tenant {
    async fn own_cache(&self) -> String {
        self.name.clone()
    }

    async fn mark_seen(&self) -> u8 { 1 }
    #[cache_invalidate]
    async fn claim_job(&self) -> u8 { 1 }
    #[cached_query]
    async fn follow_links(&self) -> u8 { 1 }

    fn left_alone(&self) -> impl Future<Output = ()> { async {} }
    #[cache_invalidate]
    fn save(&self) -> impl Future<Output = ()> + '_ { async {} }
    #[cached_query]
    fn find(&self) -> impl Future<Output = u8> + '_ { async { 1 } }
    fn not_a_future(&self) -> impl Iterator<Item = u8> { 0..1 }
}

struct PgConnection(bool);
struct DatabaseConnection;
struct Pool<C>(C);
#[derive(serde::Serialize)]
struct Transaction {
    id: u64,
}

#[cached_query(ttl = "1m", skip(pool, orm, r2d2, client))]
async fn pools(pool: &PgPool, orm: &DatabaseConnection, r2d2: &Pool<PgConnection>, client: &Client) -> u8 { 1 }

#[cached_query(ttl = "1m", key = payment.id)]
async fn a_row_called_transaction(payment: &Transaction) -> u8 { 1 }

#[cached_query(ttl = "1m", skip(db), bypass_if = db.0)]
async fn bypassed(db: &mut PgConnection) -> u8 { 1 }

#[cache_proxy(skip(self, db), allow(open_transaction))]
impl User {
    #[cached_query(allow(stored_failure))]
    async fn allowed(&self, db: &mut PgConnection) -> Option<Result<u64, u8>> {
        Some(Ok(self.id))
    }
}

#[derive(Clone)]
struct SearchResult;
type Lookup = Result<(StatusCode, u8), StatusCode>;

#[cached_query(ttl = "1m")]
async fn results() -> (u16, Vec<SearchResult>) { (1, Vec::new()) }

#[cached_query(ttl = "1m", cache_if = |(status, _)| status.is_success())]
async fn filtered() -> (StatusCode, u8) { (StatusCode::OK, 1) }

#[cached_query(ttl = "1m")]
async fn outside() -> Result<(StatusCode, u8), StatusCode> { Err(StatusCode::GONE) }

#[cached_query(ttl = "1m")]
async fn outside_under_an_alias() -> Lookup { Err(StatusCode::GONE) }

type AppResult<T> = Result<T, StatusCode>;

#[cached_query(ttl = "1m")]
async fn a_true_result() -> AppResult<Option<u8>> { Err(StatusCode::GONE) }

#[cached_query(ttl = "1m", skip(tx))]
async fn json(tx: &mut std::sync::mpsc::Sender<u8>) -> serde_json::Value { 1.into() }

fn main() {}

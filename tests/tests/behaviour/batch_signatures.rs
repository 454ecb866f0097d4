//! The signatures that a batch may have.

use std::collections::{BTreeMap, HashMap};
use std::rc::Rc;
use std::sync::Arc;

use async_trait::async_trait;
use behaviour_tests::{Down, Row, Table, paused};
use cache_runtime::{cache_invalidate, cache_proxy, cached_query, spawn};
use serde::Serialize;

type Rows = Result<HashMap<u64, Row>, Down>;

#[async_trait]
trait Source: Send + Sync {
    async fn many(&self, ids: &[u64]) -> Rows;
    async fn owned(&self, ids: Vec<u64>) -> Rows;
    async fn write(&self);
}

#[derive(Clone)]
struct Repo {
    table: Table,
    org: u8,
}

#[cache_proxy(swr = "1m", bg_update, vary = self.org)]
#[async_trait]
impl Source for Repo {
    #[cached_query(batch(id in ids, wait = "1ms"), tags = ["{self.org}:{id}"])]
    async fn many(&self, ids: &[u64]) -> Rows {
        self.table.select(ids).await
    }

    #[cached_query(batch(id in ids), swr = "0s")]
    async fn owned(&self, mut ids: Vec<u64>) -> Rows {
        ids.sort_unstable();
        self.table.select(&ids).await
    }

    #[cache_invalidate]
    async fn write(&self) {
        self.table.db.write();
    }
}

#[test]
fn a_batch_works_in_a_proxy_under_async_trait() {
    paused(async |_| {
        let table = Table::default();
        let repo = |org| -> Arc<dyn Source> { Arc::new(Repo { table: table.clone(), org }) };
        for org in [1, 1, 2] {
            repo(org).many(&[1]).await.unwrap();
            repo(org).owned(vec![3, 2]).await.unwrap();
        }
        repo(1).write().await;
        assert_eq!(repo(1).many(&[1]).await.unwrap()[&1], (1, 1));
        assert_eq!(table.queries(), [vec![1], vec![2, 3], vec![1], vec![2, 3], vec![1]]);
    });
}

#[derive(Clone, Debug, PartialEq)]
struct User {
    name: String,
}

impl User {
    fn name(&self) -> &str {
        &self.name
    }
}

fn users(names: &[impl AsRef<str>]) -> Vec<User> {
    names.iter().rev().map(|name| User { name: name.as_ref().into() }).collect()
}

#[cached_query(ttl = "1m", batch(name in names))]
async fn by_borrowed(names: &[&str]) -> BTreeMap<String, Arc<User>> {
    users(names).into_iter().map(|user| (user.name.clone(), user.into())).collect()
}

#[cached_query(ttl = "1m", batch(name in names, by = |user| &user.name))]
#[expect(clippy::ptr_arg, reason = "users write this")]
async fn by_reference(names: &Vec<String>) -> Vec<User> {
    users(names)
}

#[cached_query(ttl = "1m", batch(name in names, by = User::name))]
fn by_path(names: &[&str]) -> impl Future<Output = Vec<User>> {
    async move { users(names) }
}

#[cached_query(ttl = "1m", sync, batch(name in names, by = |user: &User| user.name.clone()))]
fn blocking(names: &[String]) -> Vec<User> {
    users(names)
}

#[cached_query(ttl = "1m", batch(id in ids, by = |id| *id))]
async fn generic<I: Serialize + Copy + PartialEq + Send + Sync + 'static>(ids: &[I]) -> Vec<I> {
    ids.to_vec()
}

#[cached_query(ttl = "1m", batch(id in ids), key = filter.len())]
async fn with_an_error_that_is_not_send(
    filter: String,
    ids: &[(u8, u8)],
) -> Result<HashMap<(u8, u8), usize>, Rc<u8>> {
    Ok(ids.iter().map(|&id| (id, filter.len())).collect())
}

#[test]
fn lists_ids_and_rows_may_have_many_types() {
    paused(async |cache| {
        let all = async {
            let (names, expected) = (vec!["a".to_owned(), "b".to_owned()], users(&["b", "a"]));
            assert_eq!(by_borrowed(&["a", "b"]).await["b"].name, "b");
            assert_eq!(by_reference(&names).await, expected);
            assert_eq!(by_path(&["a", "b"]).await, expected);
            assert_eq!(blocking(&names), expected);
            assert_eq!((generic(&[1_u8]).await, generic(&[1_i64]).await), (vec![1], vec![1]));
            assert_eq!(
                with_an_error_that_is_not_send("abc".into(), &[(1, 2), (2, 1)]).await.unwrap()
                    [&(2, 1)],
                3
            );
        };
        let again = || async { (by_borrowed(&["a"]).await.len(), blocking(&["b".into()]).len()) };
        spawn(all).await.unwrap();
        assert_eq!(again().await, (1, 1));
        let total = cache.stats().total;
        assert_eq!((total.miss, total.local, total.errors), (12, 2, 0));
    });
}

#[test]
fn long_keys_keep_their_ids_apart() {
    #[cached_query(ttl = "1m", batch(id in ids, by = |row| row.0))]
    async fn long(other: &str, ids: &[String]) -> Vec<(String, usize)> {
        ids.iter().map(|id| (id.clone(), other.len())).collect()
    }
    paused(async |cache| {
        let ids = ["a".repeat(900), "b".into(), "a".repeat(901)];
        for len in [0, 496, 504, 512, 0, 496, 504, 512] {
            let expected: Vec<_> = ids.iter().map(|id| (id.clone(), len)).collect();
            assert_eq!(long(&"x".repeat(len), &ids).await, expected);
        }
        assert_eq!((cache.stats().total.miss, cache.stats().total.local), (12, 12));
    });
}

#[test]
fn max_without_wait_is_reported_by_the_function_api() {
    behaviour_tests::paused(async |cache| {
        let mut events = cache.subscribe();
        let batch = cache.query("rows").batch([1_u8]).max(10);
        let rows: std::collections::HashMap<u8, u8> =
            batch.get_or_load(async |_| [(1, 2)].into()).await;
        assert_eq!(rows[&1], 2);
        behaviour_tests::assert_faults!(events, [(_, cache_runtime::Error::Config(_))]);
    });
}

#[test]
fn vary_may_have_a_field_or_a_closures_parameter_with_the_name_of_the_id() {
    tokio::task_local!(static TENANT: u64);
    struct Org {
        id: u64,
    }
    impl Org {
        #[cached_query(
            ttl = "1m",
            batch(id in ids, by = |row| row.0),
            vary = (TENANT.with(|id| *id), format!("org {}", self.id))
        )]
        async fn rows(&self, ids: &[u64]) -> Vec<(u64, u64)> {
            ids.iter().map(|&id| (id, self.id + TENANT.get())).collect()
        }
    }
    paused(async |_| {
        for (id, tenant) in [(1, 10), (2, 10), (1, 20)] {
            assert_eq!(TENANT.scope(tenant, Org { id }.rows(&[7])).await, [(7, id + tenant)]);
        }
    });
}

//! What holds on every store: files with three methods, Redis, a cluster, and Redis over TLS.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

use behaviour_tests::{Db, eventually, secs};
use cache_runtime::{
    Cache, Policy, cache_invalidate, cached_query, control, invalidate, peek, refresh,
};
use tokio::sync::Barrier;

use crate::user;

/// Two caches on one store, as two processes would have.
struct Pair {
    a: Cache,
    b: Cache,
    db: Db,
    has_broadcast: bool,
}

/// Waits until `b` has heard all that `a` has said, if it ever will. A message that arrives during
/// a load keeps that load out of the store, even if it began after the invalidation.
async fn catch_up(Pair { a, b, has_broadcast, .. }: &Pair) {
    static NEXT: AtomicU64 = AtomicU64::new(0);
    if *has_broadcast {
        let tag = format!("heard:{}", NEXT.fetch_add(1, SeqCst));
        let query = || b.query(&tag).tags([&tag]).ttl(secs(3600));
        query().get_or_load(async || ()).await;
        a.invalidate_tag(&tag).await.unwrap();
        eventually("it has been heard", async || query().get::<()>().await.is_none()).await;
    }
}

async fn a_value_that_one_loads_is_a_hit_for_the_other(Pair { a, b, db, .. }: &Pair) {
    assert_eq!(b.enter(peek(user(db, 1))).await, None);
    a.enter(user(db, 1)).await.unwrap();
    db.write();
    assert_eq!(
        (b.enter(user(db, 1)).await, b.enter(peek(user(db, 1))).await, b.enter(user(db, 2)).await),
        (Ok(0), Some(Ok(0)), Ok(1))
    );
    assert_eq!((b.stats().total.remote, b.len()), (2, 0));
}

async fn each_kind_of_invalidation_reaches_the_store_and_spares_the_rest(pair: &Pair) {
    #[cache_invalidate(tags = ["user:1"])]
    async fn save() -> Result<(), Box<dyn std::error::Error>> {
        Ok(())
    }
    let Pair { a, b, db, .. } = pair;
    let both = async || {
        catch_up(pair).await;
        (b.enter(user(db, 1)).await.unwrap(), b.enter(user(db, 2)).await.unwrap())
    };
    both().await;
    db.write();
    a.invalidate_tag("user:1").await.unwrap();
    assert_eq!(both().await, (1, 0));
    db.write();
    a.enter(invalidate(user(db, 2))).await.unwrap();
    assert_eq!(both().await, (1, 2));
    db.write();
    a.enter(save()).await.unwrap();
    assert_eq!(both().await, (3, 2));
    db.write();
    a.enter(refresh(user(db, 2))).await.unwrap();
    db.write();
    assert_eq!(both().await, (3, 4));
    a.invalidate_prefix("users").await.unwrap();
    assert_eq!(both().await, (5, 5));
    db.write();
    a.clear().await.unwrap();
    assert_eq!(both().await, (6, 6));
}

async fn a_call_is_dropped_for_every_type_of_argument(pair: &Pair) {
    #[cached_query(ttl = "1m", remote(local_ttl = "0s"), skip(db))]
    async fn stored(db: impl std::borrow::Borrow<Db>, id: u64) -> u64 {
        db.borrow().read().await + id
    }
    #[cached_query(ttl = "1m", skip(db))]
    async fn in_memory<D: std::borrow::Borrow<Db>>(db: D) -> u64 {
        db.borrow().read().await
    }
    let Pair { a, b, db, has_broadcast } = pair;
    let all = async || {
        catch_up(pair).await;
        b.enter(async { (stored(db, 10).await, stored(db, 20).await, in_memory(db).await) }).await
    };
    assert_eq!(all().await, (10, 20, 0));
    db.write();
    a.enter(invalidate(stored(db.clone(), 10))).await.unwrap();
    a.enter(invalidate(in_memory(db.clone()))).await.unwrap();
    let heard = u64::from(*has_broadcast);
    assert_eq!(all().await, (11, 20, heard));
    db.write();
    a.enter(refresh(stored(db.clone(), 10))).await;
    db.write();
    assert_eq!((all().await, b.enter(stored(db.clone(), 10)).await), ((13, 20, heard), 12));
}

async fn a_match_of_a_predicate_is_dropped_from_the_store(Pair { a, b, db, .. }: &Pair) {
    a.enter(crate::copied(db)).await;
    db.write();
    assert_eq!(a.invalidate_where(|_| true).await.unwrap(), 1);
    assert_eq!(b.enter(crate::copied(db)).await, 1);
}

async fn bubbled_and_added_tags_are_stored(Pair { a, b, db, .. }: &Pair) {
    #[cached_query(ttl = "1m", remote(local_ttl = "0s"), skip(db))]
    async fn page(db: &Db) -> u64 {
        control::add_tag("added");
        user(db, 1).await.unwrap() * 100 + db.read().await
    }
    a.enter(page(db)).await;
    a.invalidate_tag("unrelated").await.unwrap();
    db.write();
    assert_eq!(b.enter(page(db)).await, 0);
    b.invalidate_tag("added").await.unwrap();
    assert_eq!(b.enter(page(db)).await, 1);
    b.invalidate_tag("user:1").await.unwrap();
    assert_eq!(b.enter(page(db)).await, 101);
    db.write();
    b.invalidate_prefix("users").await.unwrap();
    assert_eq!(a.enter(page(db)).await, 202);
}

async fn a_load_that_another_process_invalidated_is_never_served_from_the_store(
    Pair { a, b, db, .. }: &Pair,
) {
    #[cached_query(tags = ["bubbled"])]
    async fn nested() {}
    #[cached_query(ttl = "1m", prefix = "slow", tags = ["declared"], remote(local_ttl = "0s"), skip(db, gate))]
    async fn slow(db: &Db, way: &str, gate: Option<&Barrier>) -> u64 {
        let version = db.read().await;
        if let Some(gate) = gate {
            gate.wait().await;
            gate.wait().await;
        }
        match way {
            "added" => control::add_tag("added"),
            "bubbled" => nested().await,
            _ => {}
        }
        version
    }
    for way in ["declared", "added", "bubbled", "prefix", "clear", "call", "refresh"] {
        let gate = Arc::new(Barrier::new(2));
        let write = async {
            gate.wait().await;
            let version = db.write();
            match way {
                "prefix" => b.invalidate_prefix("slow").await.unwrap(),
                "clear" => b.clear().await.unwrap(),
                "call" => b.enter(invalidate(slow(db, way, None))).await.unwrap(),
                "refresh" => _ = b.enter(refresh(slow(db, way, None))).await,
                tag => b.invalidate_tag(tag).await.unwrap(),
            }
            gate.wait().await;
            version
        };
        let (old, new) = tokio::join!(a.enter(slow(db, way, Some(&gate))), write);
        assert_eq!((old + 1, b.enter(slow(db, way, None)).await), (new, new), "{way}");
    }
}

async fn an_entry_built_from_a_copy_in_memory_falls_with_the_copy(Pair { a, b, db, .. }: &Pair) {
    #[cached_query(ttl = "1m", remote(local_ttl = "0s"), skip(db))]
    async fn page(db: &Db) -> u64 {
        crate::copied(db).await
    }
    // The copy in `b` comes from its own body, and then from the store.
    for loader in [b, a] {
        a.clear().await.unwrap();
        b.clear().await.unwrap();
        loader.enter(crate::copied(db)).await;
        b.enter(crate::copied(db)).await;
        let new = db.write();
        a.invalidate_tag("copied").await.unwrap();
        // `b` may not have heard yet, but what it builds must not come back to `a`.
        b.enter(page(db)).await;
        assert_eq!(a.enter(page(db)).await, new);
    }
}

async fn a_copy_from_the_store_has_each_tag_once_and_falls_with_it(Pair { a, b, db, .. }: &Pair) {
    #[cached_query(ttl = "1h", tags = ["user:{from}", "user:{to}"], remote, skip(db))]
    async fn messages(db: &Db, from: u64, to: u64) -> u64 {
        db.read().await
    }
    a.enter(messages(db, 7, 7)).await;
    db.write();
    assert_eq!((b.enter(messages(db, 7, 7)).await, b.len()), (0, 1));
    assert_eq!(b.invalidate_where(|entry| !entry.tags().eq(["user:7"])).await.unwrap(), 0);
    b.invalidate_tag("user:7").await.unwrap();
    assert_eq!(b.enter(messages(db, 7, 7)).await, 1);
}

async fn a_copy_in_memory_ends_with_local_ttl_at_the_latest(Pair { a, b, db, .. }: &Pair) {
    #[cached_query(ttl = "1h", tags = ["t"], remote(local_ttl = "200ms"), skip(db))]
    async fn read(db: &Db) -> u64 {
        db.read().await
    }
    b.enter(read(db)).await;
    db.write();
    a.invalidate_tag("t").await.unwrap();
    eventually("the copy has ended", async || b.enter(read(db)).await == 1).await;
}

async fn names_are_plain_text(pair: &Pair) {
    let Pair { a, b, db, .. } = pair;
    let names = ["a", "a*", "a:b", "a%3Ab", "{a}", "a{", "}{m}", "a b", "a\nb", "ä", ""];
    let read = async |name: &str| {
        let query = b.query(()).prefix(name).tags([name]).ttl(secs(60)).remote().local_ttl(secs(0));
        query.get_or_load(|| db.read()).await
    };
    let mut expected = Vec::new();
    for name in names {
        expected.push(read(name).await);
    }
    for (position, name) in names.into_iter().enumerate() {
        expected[position] = db.write();
        if position % 2 == 0 {
            a.invalidate_tag(name).await
        } else {
            a.invalidate_prefix(name).await
        }
        .unwrap();
        catch_up(pair).await;
        assert_eq!(futures_util::future::join_all(names.map(&read)).await, expected, "{name:?}");
    }
}

async fn the_function_api_sets_gets_and_invalidates(Pair { a, b, db, .. }: &Pair) {
    fn query<T>(
        cache: &Cache,
    ) -> cache_runtime::query::Query<
        cache_runtime::query::Foreground,
        cache_runtime::query::ForValue<T>,
    >
    where
        T: serde::Serialize + serde::de::DeserializeOwned + Send + Sync + 'static,
    {
        cache.query("key").ttl(secs(60)).remote().local_ttl(secs(0))
    }
    query(a).set(String::from("seven")).await.unwrap();
    query(a).get_or_load(async || 7_u8).await;
    assert_eq!(
        (query(b).get::<u8>().await, query(b).get::<String>().await),
        (Some(7), Some("seven".into()))
    );
    b.query("key").invalidate().await.unwrap();
    assert_eq!((query(a).get::<u8>().await, query(a).get::<String>().await), (None, None));

    let memoize = |cache: &Cache| {
        let db = db.clone();
        cache.memoize(Policy::new().ttl(secs(60)).name("shared").remote(), move |()| {
            std::future::ready(db.write())
        })
    };
    assert_eq!((memoize(a).call(()).await, memoize(b).call(()).await), (1, 1));
}

async fn a_load_whose_value_is_not_stored_removes_the_old_one(Pair { a, b, db, .. }: &Pair) {
    #[cached_query(ttl = "1ms", swr = "1h", none_ttl = "0s", remote(local_ttl = "0s"), skip(db))]
    async fn row(db: &Db) -> Option<u64> {
        Some(db.read().await).filter(|version| *version == 0)
    }
    a.enter(row(db)).await;
    db.write();
    eventually("the row has gone", async || b.enter(row(db)).await.is_none()).await;
    eventually("the store has nothing", async || a.enter(peek(row(db))).await.is_none()).await;
}

macro_rules! on_every_store {
    ($($test:ident),* $(,)?) => {
        mod files {$(
            #[tokio::test]
            async fn $test() {
                super::check(&crate::conformance::files(), false, super::$test).await;
            }
        )*}

        mod redis {$(
            #[tokio::test]
            #[ignore = "needs redis-server; `tests/run` installs it"]
            async fn $test() {
                let server = test_servers::Redis::start();
                super::check(&|| crate::on(cache_runtime::remote::RedisStore::open(server.url()).unwrap()), true, super::$test).await;
            }
        )*}

        /// For stores that take long to start. Each test gets a namespace.
        pub async fn all(store: impl Fn() -> cache_runtime::remote::RedisStore) {$(
            check(&|| crate::on(store().namespace(stringify!($test))), true, $test).await;
        )*}
    };
}

on_every_store!(
    a_value_that_one_loads_is_a_hit_for_the_other,
    each_kind_of_invalidation_reaches_the_store_and_spares_the_rest,
    a_call_is_dropped_for_every_type_of_argument,
    a_match_of_a_predicate_is_dropped_from_the_store,
    bubbled_and_added_tags_are_stored,
    a_load_that_another_process_invalidated_is_never_served_from_the_store,
    an_entry_built_from_a_copy_in_memory_falls_with_the_copy,
    a_copy_from_the_store_has_each_tag_once_and_falls_with_it,
    a_copy_in_memory_ends_with_local_ttl_at_the_latest,
    names_are_plain_text,
    the_function_api_sets_gets_and_invalidates,
    a_load_whose_value_is_not_stored_removes_the_old_one,
);

fn files() -> impl Fn() -> Cache {
    let folder = tempfile::tempdir().unwrap();
    move || Cache::builder().store(file_store::FileStore::open(folder.path()).unwrap()).build()
}

async fn check(cache: &dyn Fn() -> Cache, has_broadcast: bool, test: impl AsyncFn(&Pair)) {
    let pair = Pair { a: cache(), b: cache(), db: Db::new(), has_broadcast };
    let mut events = [pair.a.subscribe(), pair.b.subscribe()];
    test(&pair).await;
    for events in &mut events {
        behaviour_tests::assert_faults!(*events, []);
    }
}

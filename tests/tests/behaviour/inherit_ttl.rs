//! `inherit_ttl`: a value ends with the first of the cached values that it was built from.

use behaviour_tests::{Db, MapStore, paused, paused_with, secs, wait};
use cache_runtime::{Policy, cache_proxy, cached_query, control, peek, scope};

#[cached_query(ttl = "10s", swr = "1m", skip(db))]
async fn row(db: &Db) -> u64 {
    db.read().await
}

#[cached_query(ttl = "1h", inherit_ttl, skip(db))]
async fn page(db: &Db) -> u64 {
    row(db).await
}

/// Checks that the value of `call` is cached for this many more seconds, and no longer.
async fn assert_lasts<F: Future>(seconds: f64, call: impl Fn() -> F) {
    wait(seconds - 0.1).await;
    assert!(peek(call()).await.is_some(), "it ended early");
    wait(0.2).await;
    assert!(peek(call()).await.is_none(), "it lasts");
}

#[test]
fn a_value_ends_with_a_nested_load_or_hit() {
    for age in [0.0, 6.0] {
        paused(async |_| {
            let db = Db::new();
            if age > 0.0 {
                row(&db).await;
                wait(age).await;
            }
            page(&db).await;
            assert_lasts(10.0 - age, || page(&db)).await;
        });
    }
}

#[test]
fn a_value_ends_with_a_hit_in_the_remote_store() {
    #[cached_query(ttl = "10s", remote(local_ttl = "0s"), skip(db))]
    async fn shared(db: &Db) -> u64 {
        db.read().await
    }
    #[cached_query(ttl = "1h", inherit_ttl, skip(db))]
    async fn over_shared(db: &Db) -> u64 {
        shared(db).await
    }
    let store = MapStore::default();
    paused_with(store.builder(), async |cache| {
        let db = Db::new();
        store.cache().enter(shared(&db)).await;
        wait(6.0).await;
        over_shared(&db).await;
        assert_eq!(cache.stats().total.remote, 1);
        assert_lasts(4.0, || over_shared(&db)).await;
    });
}

#[test]
fn a_value_that_is_built_from_a_stale_one_is_not_kept() {
    paused(async |_| {
        let db = Db::new();
        row(&db).await;
        db.write();
        wait(11.0).await;
        assert_eq!(page(&db).await, 0);
        wait(0.1).await;
        assert_eq!(page(&db).await, 1);
    });
}

#[test]
fn a_value_ends_with_one_that_is_not_stored_for_its_lifetime_or_its_size() {
    #[cached_query(ttl = "1m", weigh = |bytes| *bytes)]
    async fn token(seconds: u64, bytes: usize) -> usize {
        control::set_ttl(secs(seconds));
        bytes
    }
    #[cached_query(ttl = "1h", inherit_ttl)]
    async fn session(seconds: u64, bytes: usize) -> usize {
        token(seconds, bytes).await
    }
    paused(async |_| {
        session(0, 1).await;
        assert_eq!(peek(session(0, 1)).await, None);
        session(5, 1 << 30).await;
        assert_lasts(5.0, || session(5, 1 << 30)).await;
    });
}

#[test]
fn the_end_passes_through_functions_that_have_no_lifetime_or_a_longer_one() {
    #[cached_query(skip(db))]
    async fn per_request(db: &Db) -> u64 {
        row(db).await
    }
    #[cached_query(ttl = "1h", inherit_ttl, skip(db))]
    async fn over_request(db: &Db) -> u64 {
        per_request(db).await
    }
    #[cached_query(ttl = "2h", inherit_ttl, skip(db))]
    async fn over_page(db: &Db) -> u64 {
        page(db).await
    }
    paused(async |_| {
        let db = Db::new();
        scope(async { (per_request(&db).await, over_request(&db).await) }).await;
        assert_lasts(10.0, || over_request(&db)).await;
    });
    paused(async |_| {
        let db = Db::new();
        page(&db).await;
        over_page(&db).await;
        assert_lasts(10.0, || over_page(&db)).await;
    });
}

#[test]
fn a_shorter_ttl_of_its_own_holds_and_without_the_option_ages_add_up() {
    paused(async |cache| {
        let db = Db::new();
        let short = || cache.query("short").ttl(secs(3)).inherit_ttl().get_or_load(|| row(&db));
        let plain = || cache.query("plain").ttl(secs(30)).get_or_load(|| row(&db));
        short().await;
        plain().await;
        assert_lasts(3.0, short).await;
        assert_lasts(26.9, plain).await;
    });
}

#[test]
fn it_works_in_a_proxy_a_batch_a_query_and_a_policy() {
    struct Pages;
    #[cache_proxy(ttl = "1h", inherit_ttl, skip(db))]
    impl Pages {
        async fn one(db: &Db) -> u64 {
            row(db).await
        }
        #[cached_query(batch(id in ids, by = |row| row.0))]
        async fn many(db: &Db, ids: &[u8]) -> Vec<(u8, u64)> {
            let row = row(db).await;
            ids.iter().map(|&id| (id, row)).collect()
        }
    }
    for way in 0..4 {
        paused(async |cache| {
            let (db, policy) = (Db::new(), Policy::new().inherit_ttl());
            let query = || cache.query("page").ttl(secs(3600));
            let call = || async {
                match way {
                    0 => Pages::one(&db).await,
                    1 => Pages::many(&db, &[1, 2]).await[1].1,
                    2 => query().inherit_ttl().get_or_load(|| row(&db)).await,
                    _ => query().policy(&policy).get_or_load(|| row(&db)).await,
                }
            };
            call().await;
            assert_lasts(10.0, call).await;
        });
    }
}

#[test]
fn its_own_swr_follows_the_inherited_end() {
    #[cached_query(ttl = "1h", swr = "5s", inherit_ttl, skip(db))]
    async fn lagging(db: &Db) -> u64 {
        row(db).await
    }
    paused(async |_| {
        let db = Db::new();
        lagging(&db).await;
        assert_lasts(15.0, || lagging(&db)).await;
    });
}

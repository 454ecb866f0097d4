//! `detach`: a load that outlives its callers.

use std::collections::HashMap;
use std::sync::Arc;

use async_trait::async_trait;
use behaviour_tests::{
    Db, Down, Row, Table, assert_faults, give_up_after, paused, secs, timed, wait,
};
use cache_runtime::{
    Cache, Error, Phase, Policy, Source, bypass, cache_proxy, cached_query, invalidate, observe,
    peek, scope, spawn,
};
use futures_util::future::join_all;
use tracing::{Instrument, Span};

tokio::task_local! {
    static TENANT: u64;
}

fn tenant() -> u64 {
    TENANT.try_with(u64::clone).unwrap_or(0)
}

#[cached_query(ttl = "1h", detach, tags = ["row"], skip(db))]
async fn read(db: Db, name: &str) -> Result<u64, Down> {
    Ok(db.try_read().await? + name.len() as u64)
}

#[test]
fn a_body_that_is_slower_than_every_callers_timeout_is_cached() {
    paused(async |cache| {
        let (db, mut callers) = (Db::slow(3), Vec::new());
        for _ in 0..240 {
            callers.push(spawn(tokio::time::timeout(secs(2), read(db.clone(), "ab"))));
            wait(0.25).await;
        }
        let answers = join_all(callers).await.into_iter().filter_map(|it| it.unwrap().ok());
        assert!(answers.filter(|answer| *answer == Ok(2)).count() >= 235);
        let total = cache.stats().total;
        assert_eq!((db.reads(), total.background, total.miss), (1, 1, 0));
    });
}

#[test]
fn the_body_runs_in_its_callers_task_until_that_goes() {
    #[cached_query(ttl = "1h", detach)]
    async fn tenants(_id: u8) -> (u64, u64) {
        let before = tenant();
        wait(3.0).await;
        (before, tenant())
    }
    paused(async |_| {
        assert_eq!(TENANT.scope(7, tenants(1)).await, (7, 7));
        give_up_after(1.0, TENANT.scope(7, tenants(2))).await;
        assert_eq!(timed(tenants(2)).await, ((7, 0), 2));
    });
}

#[test]
fn an_invalidation_beats_a_load_that_has_moved() {
    for by_tag in [true, false] {
        paused(async |cache| {
            let db = Db::slow(3);
            give_up_after(1.0, read(db.clone(), "")).await;
            db.write();
            if by_tag {
                cache.invalidate_tag("row").await.unwrap();
            } else {
                invalidate(read(db.clone(), "")).await.unwrap();
            }
            wait(5.0).await;
            assert_eq!(read(db, "").await, Ok(1));
        });
    }
}

#[test]
fn a_load_whose_key_differs_in_its_new_task_is_dropped_and_a_waiter_takes_over() {
    #[cached_query(ttl = "1h", detach, vary = (format!("{id}:{}", tenant()), name.len()), skip(db))]
    async fn per_tenant(db: Db, id: u8, name: &str) -> u64 {
        db.read().await + tenant() * u64::from(id)
    }
    paused(async |cache| {
        let (db, mut events) = (Db::slow(3), cache.subscribe());
        let call = |tenant| TENANT.scope(tenant, per_tenant(db.clone(), 1, "ab"));
        let ((), waited) = tokio::join!(biased; give_up_after(1.0, call(7)), timed(call(7)));
        assert_eq!((waited, db.reads()), ((7, 4), 2));
        assert_faults!(events, [(Phase::Revalidate, Error::KeyChanged)]);

        give_up_after(1.0, call(0)).await;
        assert_eq!((timed(call(0)).await, db.reads()), ((0, 2), 3));
    });
}

#[test]
fn a_nested_load_is_stored_too_unless_a_task_local_may_be_in_its_key() {
    #[cached_query(ttl = "1h", vary = tenant())]
    async fn varying() -> u64 {
        wait(3.0).await;
        tenant()
    }
    #[cached_query(ttl = "1h")]
    async fn same_for_all() -> u64 {
        wait(3.0).await;
        1
    }
    #[cached_query(ttl = "1h", detach)]
    async fn page() -> u64 {
        tokio::join!(varying(), same_for_all()).1
    }
    paused(async |_| {
        give_up_after(1.0, TENANT.scope(7, page())).await;
        wait(5.0).await;
        assert_eq!((peek(page()).await, peek(same_for_all()).await), (Some(1), Some(1)));
        assert_eq!(TENANT.scope(7, varying()).await, 7);
    });
}

#[test]
fn a_load_that_has_moved_writes_nothing_to_its_callers_scope() {
    #[cached_query(skip(db))]
    async fn per_request(db: &Db, _id: u8) -> u64 {
        db.read().await
    }
    #[cached_query(ttl = "1h", detach, skip(db))]
    async fn page(db: Db) -> u64 {
        per_request(&db, 1).await + per_request(&db, 2).await + per_request(&db, 3).await
    }
    paused(async |_| {
        let db = Db::slow(2);
        scope(async {
            give_up_after(3.0, page(db.clone())).await;
            wait(5.0).await;
            assert_eq!(observe(page(db.clone())).await.1, Some(Source::Local));
            for (id, source) in [(1, Source::Scope), (2, Source::Miss), (3, Source::Miss)] {
                assert_eq!(observe(per_request(&db, id)).await.1, Some(source));
            }
        })
        .await;
    });
}

#[test]
fn the_caller_does_not_get_a_per_request_value_from_a_load_that_has_moved() {
    tokio::task_local!(static LOCALE: u8);
    #[cached_query]
    async fn locale() -> u8 {
        wait(2.0).await;
        LOCALE.try_with(u8::clone).unwrap_or_default()
    }
    #[cached_query(ttl = "1h", detach)]
    async fn page() -> u8 {
        wait(2.0).await;
        locale().await
    }
    paused(async |_| {
        let handler = async {
            give_up_after(1.0, page()).await;
            wait(2.0).await;
            assert_eq!(locale().await, 7);
        };
        scope(LOCALE.scope(7, handler)).await;
    });
}

#[test]
fn a_load_that_has_moved_keeps_its_span() {
    #[cached_query(ttl = "1h", detach)]
    async fn spans() -> bool {
        let before = Span::current().id();
        wait(3.0).await;
        before.is_some() && before == Span::current().id()
    }
    let _subscriber = tracing::subscriber::set_default(tracing_subscriber::registry());
    paused(async |_| {
        give_up_after(1.0, spans().instrument(tracing::info_span!("request"))).await;
        assert_eq!(timed(spans()).await, (true, 2));
    });
}

#[test]
fn a_bypassed_call_and_a_waiter_end_with_their_callers() {
    paused(async |_| {
        let (db, waiters) = (Db::slow(3), Db::new());
        give_up_after(1.0, bypass(read(db.clone(), ""))).await;
        assert_eq!((db.running(), db.holders()), (0, 1));

        give_up_after(1.0, read(db.clone(), "")).await;
        give_up_after(1.0, read(waiters.clone(), "")).await;
        assert_eq!((db.running(), waiters.holders()), (1, 1));
    });
}

#[test]
fn a_load_that_is_queueing_for_a_permit_moves_too() {
    #[cached_query(ttl = "1h", detach, concurrency = 1, skip(db))]
    async fn limited(db: Db, id: u64) -> u64 {
        db.read().await + id
    }
    paused(async |_| {
        let db = Db::slow(3);
        give_up_after(1.0, join_all((0..3).map(|id| limited(db.clone(), id)))).await;
        wait(10.0).await;
        assert_eq!((peek(limited(db.clone(), 2)).await, db.most_at_once()), (Some(2), 1));
    });
}

#[test]
fn a_failure_or_a_panic_after_the_move_is_reported() {
    paused(async |cache| {
        let (db, mut events) = (Db::slow(3), cache.subscribe());
        for breaks in [Db::set_down, Db::set_panics] {
            breaks(&db, true);
            give_up_after(1.0, read(db.clone(), "")).await;
            wait(5.0).await;
        }
        assert_faults!(events, [(_, Error::RefreshFailed), (_, Error::Panicked("the body"))]);
        let total = cache.stats().total;
        assert_eq!((total.failed_background, total.failed, total.calls()), (2, 0, 0));
    });
}

#[test]
fn loads_that_have_moved_are_bounded_in_number_and_in_time() {
    paused(async |cache| {
        let db = Db::slow(86_400);
        let names: Vec<_> = (0..1100).map(|id| id.to_string()).collect();
        give_up_after(1.0, join_all(names.iter().map(|name| read(db.clone(), name)))).await;
        assert_eq!((db.running(), cache.stats().total.errors), (1024, 76));
        wait(31.0).await;
        assert_eq!(timed(read(Db::new(), "0")).await, (Ok(1), 0));
        wait(300.0).await;
        assert_eq!(db.running(), 0);
    });
}

#[test]
fn dropping_the_cache_ends_a_load_that_has_moved() {
    paused(async |_| {
        let (cache, db) = (Cache::new(), Db::slow(9));
        give_up_after(1.0, cache.enter(read(db.clone(), ""))).await;
        drop(cache);
        wait(1.0).await;
        assert_eq!((db.reads(), db.running()), (1, 0));
    });
}

#[test]
fn a_batch_moves_and_still_serves_the_calls_that_were_merged_into_it() {
    #[cached_query(ttl = "1h", detach, batch(id in ids, wait = "10ms"), vary = org.len(), skip(table))]
    async fn by_ids(table: &Table, org: &str, ids: &[u64]) -> Result<HashMap<u64, Row>, Down> {
        table.select(ids).await
    }
    paused(async |_| {
        let table = Table::slow(3);
        let (leader, follower) = (by_ids(&table, "a", &[1, 2]), by_ids(&table, "a", &[3]));
        let ((), rows) = tokio::join!(biased; give_up_after(1.0, leader), follower);
        wait(0.1).await;
        assert_eq!(rows.unwrap().len(), 1);
        assert_eq!(by_ids(&table, "a", &[1, 2, 3]).await.unwrap().len(), 3);
        assert_eq!(table.queries(), [[1, 2, 3]]);
    });
}

#[test]
fn queries_batches_and_closures_of_the_function_api_move() {
    paused(async |cache| {
        let (db, policy) = (Db::slow(3), Policy::new().ttl(secs(60)).detach());
        let slow = db.clone();
        let load = move || async move { slow.read().await };
        let (one, many, each) = (load.clone(), load.clone(), load);
        let load_many = |ids: Vec<u8>| async move { HashMap::from([(ids[0], many().await)]) };
        let closure = cache.memoize(policy.clone(), move |(): ()| each.clone()());
        let all = || async {
            tokio::join!(
                cache.query(1).policy(&policy).get_or_load(one.clone()),
                cache.query(2).policy(&policy).batch([1]).get_or_load(load_many.clone()),
                closure.call(()),
            )
        };
        give_up_after(1.0, all()).await;
        assert_eq!((timed(all()).await.1, db.reads()), (2, 3));
    });
}

#[test]
fn every_kind_of_input_moves_in_a_block_and_under_async_trait() {
    struct Request {
        id: u64,
    }
    #[derive(Clone)]
    struct Repo(Db);
    #[cache_proxy(ttl = "1h", detach)]
    impl Repo {
        #[cached_query(key = (request.id, tags.concat(), filter), swr = "1m")]
        async fn inputs(
            &self,
            request: Request,
            mut tags: Vec<String>,
            filter: Option<&str>,
        ) -> u64 {
            tags.clear();
            self.0.read().await + request.id
        }

        #[cached_query(bg_update, vary = self.0.holders() > 0)]
        async fn generic<T: serde::Serialize + Clone + Send + Sync + 'static>(
            self: &Arc<Self>,
            _id: T,
        ) -> u64 {
            self.0.read().await
        }

        #[cached_query(detach = false)]
        async fn stays(&self) -> u64 {
            self.0.read().await
        }
    }
    #[async_trait]
    trait Source {
        async fn find(&self, name: &str) -> u64;
    }
    #[async_trait]
    impl Source for Repo {
        #[cached_query(ttl = "1h", detach)]
        async fn find(&self, name: &str) -> u64 {
            self.0.read().await + name.len() as u64
        }
    }
    paused(async |_| {
        let repo = Arc::new(Repo(Db::slow(3)));
        let all = || {
            let repo = Arc::clone(&repo);
            async move {
                let inputs = repo.inputs(Request { id: 1 }, vec!["a".into()], Some("b"));
                tokio::join!(inputs, repo.generic(1), repo.find("ab"))
            }
        };
        give_up_after(1.0, async { tokio::join!(all(), repo.stays()) }).await;
        assert_eq!(repo.0.running(), 3);
        assert_eq!(timed(async { spawn(all()).await.unwrap() }).await, ((1, 0, 2), 2));
    });
}

//! `observe`: how the first cached call in a future was answered.

use behaviour_tests::{Db, Down, MapStore, paused, wait};
use cache_runtime::Source::{Bypassed, Fallback, Local, Miss, Remote, Scope, Stale, Wait};
use cache_runtime::{Source, bypass, cached_query, observe, scope};
use tokio::join;

#[cached_query(ttl = "10s", swr = "10s", fallback = "1m", remote, skip(db))]
async fn read(db: &Db, _id: u64) -> Result<u64, Down> {
    db.try_read().await
}

async fn source(future: impl Future) -> Option<Source> {
    observe(future).await.1
}

#[test]
fn each_way_to_an_answer_has_its_source() {
    paused(async |_| {
        let db = Db::slow(1);
        assert_eq!(
            join!(biased; source(read(&db, 1)), source(read(&db, 1))),
            (Some(Miss), Some(Wait))
        );
        let twice = scope(async { (source(read(&db, 1)).await, source(read(&db, 1)).await) });
        assert_eq!(twice.await, (Some(Local), Some(Scope)));
        assert_eq!(source(bypass(read(&db, 1))).await, Some(Bypassed));
        db.set_down(true);
        wait(10.0).await;
        assert_eq!(observe(read(&db, 1)).await, (Ok(0), Some(Stale)));
        wait(20.0).await;
        assert_eq!(observe(read(&db, 1)).await, (Ok(0), Some(Fallback)));
        assert_eq!(observe(read(&db, 2)).await, (Err(Down), Some(Miss)));
        assert_eq!(source(async {}).await, None);

        let (store, db) = (MapStore::default(), Db::new());
        for expected in [Miss, Remote] {
            assert_eq!(store.cache().enter(source(read(&db, 1))).await, Some(expected));
        }
    });
    let all = [Scope, Local, Stale, Remote, Wait, Fallback, Miss, Bypassed];
    assert_eq!(all.map(Source::is_hit), [true, true, true, true, true, false, false, false]);
}

#[test]
fn the_first_call_to_begin_counts_for_every_observer_around_it() {
    #[cached_query(ttl = "10s", skip(db))]
    async fn outer(db: &Db) -> Option<Source> {
        source(read(db, 1)).await
    }
    paused(async |cache| {
        let db = Db::slow(1);
        read(&db, 1).await.unwrap();
        assert_eq!(observe(outer(&db)).await, (Some(Local), Some(Miss)));
        assert_eq!(source(async { join!(biased; read(&db, 2), read(&db, 1)) }).await, Some(Miss));
        let nested = observe(async { (source(read(&db, 1)).await, source(read(&db, 3)).await) });
        assert_eq!(nested.await, ((Some(Local), Some(Miss)), Some(Local)));
        assert_eq!(
            source(cache.query("key").ttl(behaviour_tests::secs(1)).get::<u8>()).await,
            Some(Miss)
        );
    });
}

#[test]
fn a_batch_gives_the_last_source_of_any_id() {
    #[cached_query(ttl = "10s", batch(id in ids, by = |id| *id))]
    async fn echo(ids: &[u8]) -> Vec<u8> {
        ids.to_vec()
    }
    paused(async |_| {
        echo(&[1, 2]).await;
        scope(async {
            for (ids, expected) in
                [([1, 1], Local), ([1, 1], Scope), ([2, 1], Local), ([3, 1], Miss)]
            {
                assert_eq!(source(echo(&ids)).await, Some(expected));
            }
        })
        .await;
    });
}

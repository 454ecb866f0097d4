//! `bg_update`.

use std::time::Duration;

use behaviour_tests::{Db, Down, drain, paused, paused_with, secs, timed, wait};
use cache_runtime::{Cache, Event, cached_query, invalidate};

#[cached_query(ttl = "20s", max_wait = "3s", tags = ["key:{id}"], skip(db), bg_update(delay = "1s", period = "5s", idle = "1m"))]
async fn warm(db: &Db, id: String) -> Result<u64, Down> {
    db.try_read().await
}

async fn read(db: &Db, id: &str) -> u64 {
    warm(db, id.into()).await.unwrap()
}

#[test]
fn a_key_that_is_read_stays_warm() {
    paused(async |cache| {
        let db = Db::slow(1);
        read(&db, "a").await;
        for _ in 0..20 {
            let version = db.write();
            wait(13.0).await;
            assert_eq!(timed(read(&db, "a")).await, (version, 0));
        }
        assert_eq!(cache.stats().total.miss, 1);
    });
}

#[test]
fn each_round_is_reported() {
    paused(async |cache| {
        let (db, mut events) = (Db::slow(2), cache.subscribe());
        tokio::join!(read(&db, "a"), read(&db, "b"), read(&db, "c"));
        wait(14.0).await;
        let [Event::BgStats { cycle_time, delay_time, update_time, updated, .. }] =
            &drain(&mut events)[..]
        else {
            panic!()
        };
        assert_eq!([*cycle_time, *delay_time, *update_time], [8, 2, 6].map(secs));
        assert_eq!(*updated, 3);
    });
}

#[test]
fn the_defaults_are_100ms_5s_and_an_hour() {
    #[cached_query(ttl = "forever", bg_update, skip(db))]
    async fn read(db: Db, id: u8) -> u64 {
        db.read().await + u64::from(id)
    }
    paused(async |_| {
        let db = Db::new();
        tokio::join!(read(db.clone(), 0), read(db.clone(), 1));
        for (pause, reads) in [(4.99, 2), (0.02, 3), (0.1, 4)] {
            wait(pause).await;
            assert_eq!(db.reads(), reads);
        }
        wait(3590.0).await;
        assert!(db.holders() > 1);
        wait(30.0).await;
        assert_eq!(db.holders(), 1);

        // Still fresh, so this is a hit, and it must bring the polling back.
        db.write();
        assert_eq!((read(db.clone(), 0).await, wait(6.0).await, read(db, 0).await), (0, (), 1));
    });
}

#[test]
fn idle_evicted_and_invalidated_keys_are_dropped() {
    #[cached_query(ttl = "1h")]
    async fn filler(id: u8) -> u8 {
        id
    }
    for way in ["idle", "evicted", "tag", "call", "clear"] {
        paused_with(Cache::builder().max_entries(1), async |cache| {
            let (db, mut events) = (Db::new(), cache.subscribe());
            read(&db, "a").await;
            wait(6.0).await;
            match way {
                "idle" => wait(60.0).await,
                "evicted" => _ = filler(1).await,
                "tag" => cache.invalidate_tag("key:a").await.unwrap(),
                "call" => invalidate(read(&db, "a")).await.unwrap(),
                _ => cache.clear().await.unwrap(),
            }
            let reads = db.reads();
            wait(30.0).await;
            assert_eq!((db.reads(), db.holders()), (reads, 1), "{way}");
            assert_eq!(
                drain(&mut events)
                    .iter()
                    .filter(|event| matches!(event, Event::BgBreakOff { .. }))
                    .count(),
                1
            );
        });
    }
}

#[test]
fn polling_survives_a_body_that_fails_panics_or_hangs() {
    for trouble in ["fails", "panics", "hangs"] {
        paused(async |cache| {
            let (db, other) = (Db::new(), Db::new());
            tokio::join!(read(&db, "a"), read(&other, "b"));
            db.set_down(trouble == "fails");
            db.set_panics(trouble == "panics");
            db.set_delay(secs(if trouble == "hangs" { 9_999 } else { 0 }));
            other.write();
            wait(40.0).await;
            assert_eq!(read(&other, "b").await, 1);

            db.set_down(false);
            db.set_panics(false);
            db.set_delay(Duration::ZERO);
            db.write();
            wait(15.0).await;
            assert_eq!((read(&db, "a").await, cache.stats().total.miss), (1, 2), "{trouble}");
            if trouble == "hangs" {
                // It counts as failed only once it is dropped.
                wait(300.0).await;
            }
            assert!(cache.stats().total.failed_background > 0, "{trouble}");
        });
    }
}

#[test]
fn close_stops_the_background_and_a_later_call_starts_afresh() {
    paused(async |cache| {
        let db = Db::slow(2);
        read(&db, "a").await;
        wait(6.0).await;
        assert_eq!(db.running(), 1);
        cache.close().await.unwrap();
        assert_eq!((db.running(), db.holders(), cache.len()), (0, 1, 0));
        wait(30.0).await;
        assert_eq!(db.reads(), 2);

        read(&db, "a").await;
        wait(6.0).await;
        assert_eq!(db.reads(), 4);
    });
}

#[test]
fn dropping_the_last_handle_stops_the_background() {
    paused(async |_| {
        let (db, cache) = (Db::slow(2), Cache::new());
        cache.enter(read(&db, "a")).await;
        wait(6.0).await;
        drop(cache);
        wait(0.1).await;
        assert_eq!((db.running(), db.holders()), (0, 1));
        assert_eq!(tokio::runtime::Handle::current().metrics().num_alive_tasks(), 0);
    });
}

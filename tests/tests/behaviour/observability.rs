//! Statistics, events, spans and metrics.

use std::fmt::Debug;
use std::sync::{Arc, Mutex};

use behaviour_tests::{Db, Down, drain, paused, paused_with, secs, wait};
use cache_runtime::{Cache, Event, bypass, cached_query, control, scope};
use tokio::sync::broadcast::error::TryRecvError;
use tracing::field::Field;
use tracing::span::{Attributes, Id};
use tracing::{Instrument, Subscriber};
use tracing_subscriber::layer::{Context, Layer, SubscriberExt};
use tracing_subscriber::registry::LookupSpan;

#[cached_query(ttl = "10s", swr = "10s", fallback = "1m", name = "user", skip(db))]
async fn user(db: &Db, email: &str) -> Result<String, Down> {
    db.try_read().await?;
    Ok(format!("{email} {}", control::key().unwrap()))
}

#[cached_query(ttl = "1m", name = "huge", weigh = |()| usize::MAX)]
async fn huge() {}

#[test]
fn statistics_print_as_a_table() {
    paused(async |cache| {
        let db = Db::new();
        assert_eq!(
            cache.stats().to_string(),
            "function  calls  hit ratio\ntotal         0          -"
        );
        let _ = scope(async { (user(&db, "a").await, user(&db, "a").await) }).await;
        let _ = (user(&db, "a").await, user(&db, "a").await, bypass(huge()).await);
        let table = "\
function  calls  hit ratio  scope  local  miss  bypassed  update
huge          1          -      0      0     0         1       0
user          4      75.0%      1      2     1         0       1
total         5      75.0%      1      2     1         1       1";
        assert_eq!(cache.stats().to_string(), table);
    });
}

#[test]
fn usage_tells_what_each_function_holds_and_saves() {
    paused(async |cache| {
        let db = Db::slow(1);
        user(&db, "a").await.unwrap();
        db.set_delay(secs(3));
        for email in ["b", "a", "a", "b"] {
            user(&db, email).await.unwrap();
        }
        let (stats, bytes) = (cache.stats(), cache.bytes());
        let usage = stats.usage["user"];
        assert_eq!(
            (usage.entries, usage.bytes, usage.load_time, usage.time_saved),
            (2, bytes, secs(4), secs(6))
        );
        let table = format!(
            "\
function  calls  hit ratio  local  miss  update  entries  bytes  load_time  time_saved
user          5      60.0%      3     2       2        2  {bytes:5}       4.0s        6.0s
total         5      60.0%      3     2       2        2  {bytes:5}       4.0s        6.0s"
        );
        assert_eq!(stats.to_string(), table);
        cache.clear().await.unwrap();
        let usage = cache.stats().usage["user"];
        assert_eq!((usage.entries, usage.bytes, usage.load_time), (0, 0, secs(4)));
    });
}

#[test]
fn a_function_goes_by_its_path_without_type_parameters() {
    struct Repo<T>(T);
    impl<T> Repo<T> {
        #[cached_query(ttl = "1m")]
        async fn find<K>(&self) -> usize {
            size_of::<K>()
        }
    }
    paused(async |cache| {
        tokio::join!(Repo(1_u8).find::<u8>(), Repo("").find::<u16>());
        let name = "behaviour::observability::a_function_goes_by_its_path_without_type_parameters::Repo::find";
        assert_eq!(
            cache
                .stats()
                .functions
                .into_iter()
                .map(|(name, it)| (name, it.miss))
                .collect::<Vec<_>>(),
            [(name.into(), 2)]
        );
    });
}

#[test]
fn no_count_is_lost_among_many_threads() {
    let cache = Cache::new();
    let work = || {
        for _ in 0..2_000 {
            futures_util::FutureExt::now_or_never(cache.enter(bypass(huge()))).unwrap();
        }
    };
    for _ in 0..2 {
        std::thread::scope(|threads| (0..40).for_each(|_| drop(threads.spawn(work))));
    }
    assert_eq!(cache.stats().total.bypassed, 160_000);
}

#[test]
fn each_interval_is_reported_with_the_totals() {
    paused_with(Cache::builder().stats_interval(secs(3)), async |cache| {
        let (db, mut events) = (Db::new(), cache.subscribe());
        for calls in [2, 3] {
            for _ in 0..calls {
                user(&db, "a").await.unwrap();
            }
            wait(3.1).await;
        }
        let summary = |event| match event {
            Event::Stats { current, total, functions, .. } => {
                (current.calls(), total.calls(), functions["user"].local)
            }
            other => panic!("{other:?}"),
        };
        assert_eq!(
            drain(&mut events).into_iter().map(summary).collect::<Vec<_>>(),
            [(2, 2, 1), (3, 5, 4)]
        );
    });
}

#[test]
fn both_ends_of_an_entry_are_reported_by_its_key_and_not_its_arguments() {
    paused_with(Cache::builder().stats_interval(secs(999)), async |cache| {
        let mut events = cache.subscribe();
        let value = user(&Db::new(), "secret@example.com").await.unwrap();
        for (pause, expected) in [(19.5, None), (2.0, Some(false)), (48.0, None), (2.0, Some(true))]
        {
            wait(pause).await;
            let seen = drain(&mut events);
            assert!(!format!("{seen:?}").contains("secret"));
            match (&seen[..], expected) {
                ([], None) => {}
                ([Event::Expired { key, fallback, function, .. }], Some(expected)) => {
                    assert!(
                        value.ends_with(&key.to_string())
                            && *fallback == expected
                            && function == "user"
                    );
                }
                other => panic!("{other:?}"),
            }
        }
        assert_eq!((cache.stats().total.expired, cache.stats().total.fallback_expired), (1, 1));
    });
}

#[test]
fn a_subscriber_that_never_reads_holds_nothing_up_and_keeps_only_the_latest() {
    paused(async |cache| {
        let mut events = cache.subscribe();
        for _ in 0..5000 {
            huge().await;
        }
        assert!(matches!(events.try_recv(), Err(TryRecvError::Lagged(3976))));
    });
}

#[derive(Clone, Default)]
struct Log(Arc<Mutex<Vec<String>>>);

fn fields(line: &mut String) -> impl FnMut(&Field, &dyn Debug) {
    use std::fmt::Write;
    move |field, value| write!(line, " {field}={value:?}").unwrap()
}

impl<S: Subscriber + for<'a> LookupSpan<'a>> Layer<S> for Log {
    fn on_new_span(&self, span: &Attributes<'_>, id: &Id, all: Context<'_, S>) {
        let parent = all.span(id).unwrap().parent().map(|parent| parent.name());
        let mut line = format!("{} in {parent:?}", span.metadata().name());
        span.record(&mut fields(&mut line));
        self.0.lock().unwrap().push(line);
    }

    fn on_follows_from(&self, _: &Id, cause: &Id, all: Context<'_, S>) {
        self.0.lock().unwrap().push(format!("follows {}", all.span(cause).unwrap().name()));
    }

    fn on_event(&self, event: &tracing::Event<'_>, _: Context<'_, S>) {
        let mut line = event.metadata().level().to_string();
        event.record(&mut fields(&mut line));
        self.0.lock().unwrap().push(line);
    }
}

fn logged(test: impl AsyncFnOnce(Cache)) -> Vec<String> {
    logged_if(|_| true, test)
}

fn logged_if(
    filter: fn(&tracing::Metadata<'_>) -> bool,
    test: impl AsyncFnOnce(Cache),
) -> Vec<String> {
    // With a single subscriber in the process, tracing lets another thread's first use of a call
    // site switch it off for good.
    let _second = tracing::Dispatch::new(tracing_subscriber::registry());
    let log = Log::default();
    let filter = tracing_subscriber::filter::filter_fn(filter);
    let subscriber = tracing_subscriber::registry().with(log.clone()).with(filter);
    tracing::subscriber::with_default(subscriber, || paused(test));
    log.0.lock().unwrap().clone()
}

#[test]
fn each_load_has_a_span_and_one_in_the_background_follows_from_its_cause() {
    let log = logged(async |_| {
        let db = Db::new();
        let request = async {
            (user(&db, "a").await, user(&db, "a").await, wait(11.0).await, user(&db, "a").await)
        };
        let _ = request.instrument(tracing::info_span!("request")).await;
        wait(1.0).await;
    });
    let expected = [
        "request in None",
        r#"cache.load in Some("request") function="user" background=false"#,
        r#"cache.load in None function="user" background=true"#,
        "follows request",
    ];
    assert_eq!(log, expected);
}

#[test]
fn a_filter_can_pick_the_span_by_its_name() {
    let log = logged_if(|it| it.name() == "cache.load", async |_| _ = user(&Db::new(), "a").await);
    assert_eq!(log.len(), 1);
}

#[test]
fn warnings_are_rate_limited() {
    let log = logged(async |_| {
        for _ in 0..101 {
            huge().await;
            wait(0.1).await;
        }
    });
    let warnings: Vec<_> = log.iter().filter(|line| line.starts_with("WARN")).collect();
    assert!(
        matches!(&warnings[..], [first, second] if first.contains("phase=write") && second.ends_with("suppressed=99")),
        "{warnings:?}"
    );
}

#[test]
fn metrics_have_the_counters_the_load_time_and_the_size() {
    let recorder = metrics_exporter_prometheus::PrometheusBuilder::new().build_recorder();
    metrics::with_local_recorder(&recorder, || {
        paused(async |cache| {
            let db = Db::slow(2);
            for _ in 0..3 {
                user(&db, "a").await.unwrap();
                wait(1.5).await;
            }
            let page = recorder.handle().render();
            for line in [
                r#"cache_local_total{function="user"} 2"#,
                r#"cache_miss_total{function="user"} 1"#,
                r#"cache_load_seconds_sum{function="user"} 2"#,
                r#"cache_usage_entries{function="user"} 1"#,
                r#"cache_usage_load_time_seconds{function="user"} 2"#,
                r#"cache_usage_time_saved_seconds{function="user"} 4"#,
                "cache_entries 1",
                &format!("cache_bytes {}", cache.bytes()),
            ] {
                assert!(page.lines().any(|it| it == line), "no `{line}` in\n{page}");
            }
            cache.close().await.unwrap();
            assert!(recorder.handle().render().contains("cache_entries 0"));
        });
    });
}

//! `#[cache_proxy]`.

#![deny(warnings)]

use std::sync::Arc;

use async_trait::async_trait;
use behaviour_tests::{Db, Down, paused, wait};
use cache_runtime::{cache_invalidate, cache_proxy, cached_query, cached_query as renamed, scope};

#[derive(Clone)]
struct Orders {
    db: Db,
    tenant: u8,
}

#[cache_proxy(exclude(next_number), vary = self.tenant, tags = ["orders"], skip(trace), swr = "10s")]
impl Orders {
    const ZERO: u64 = 0;

    fn new(db: &Db, tenant: u8) -> Self {
        Self { db: db.clone(), tenant }
    }

    async fn recent(&self, trace: u64) -> u64 {
        self.db.read().await + trace * Self::ZERO
    }

    #[cached_query(ttl = "5s", swr = "0s", tags = ["order:{id}"], vary = id % 2, key = ())]
    async fn find(&self, id: u64) -> u64 {
        self.db.read().await
    }

    #[cfg_attr(test, renamed(prefix = "reports"))]
    async fn report(&self) -> u64 {
        self.db.read().await
    }

    #[cached_query(ttl = "request")]
    async fn per_request(&self) -> u64 {
        self.db.read().await
    }

    #[cached_query]
    async fn set_of_ids(&self) -> u64 {
        self.db.read().await
    }

    async fn settings(&self) -> u64 {
        self.db.read().await
    }

    #[cfg(any())]
    async fn delete_missing(&self, gone: NoSuchType) {}

    #[cache_invalidate]
    async fn cancel(&self) {
        self.db.write();
    }

    #[cache_invalidate(tags = ["order:{id}"])]
    async fn update(&mut self, id: u64) -> Result<(), Down> {
        self.db.write();
        Ok(())
    }

    async fn next_number(&self) -> u64 {
        self.db.write()
    }
}

#[test]
fn methods_get_the_blocks_defaults() {
    paused(async |cache| {
        let db = Db::new();
        let orders = Orders::new(&db, 1);
        orders.recent(1).await;
        db.write();
        wait(59.0).await;
        assert_eq!((orders.recent(2).await, Orders::new(&db, 2).recent(1).await), (0, 1));
        wait(2.0).await;
        assert_eq!((orders.recent(1).await, cache.stats().total.stale), (0, 1));
        cache.invalidate_prefix("Orders").await.unwrap();
        assert_eq!(orders.recent(1).await, 1);
    });
}

#[test]
fn a_method_overrides_option_by_option_and_adds_tags_and_vary() {
    paused(async |cache| {
        let db = Db::new();
        let orders = Orders::new(&db, 1);
        orders.find(1).await;
        db.write();
        assert_eq!(
            [orders.find(3).await, orders.find(2).await, Orders::new(&db, 2).find(1).await],
            [0, 1, 1]
        );
        wait(5.0).await;
        assert_eq!(orders.find(1).await, 1, "its own ttl, and no swr");
        for tag in ["orders", "order:1"] {
            let version = db.write();
            cache.invalidate_tag(tag).await.unwrap();
            assert_eq!(orders.find(1).await, version);
        }
    });
}

#[test]
fn a_request_lifetime_drops_the_blocks_shared_options() {
    paused(async |cache| {
        let db = Db::new();
        let orders = Orders::new(&db, 1);
        scope(async { orders.per_request().await + orders.per_request().await }).await;
        orders.per_request().await;
        assert_eq!((db.reads(), cache.len()), (2, 0));
    });
}

#[test]
fn excluded_methods_run_every_time_and_reads_may_look_like_writes() {
    paused(async |_| {
        let orders = Orders::new(&Db::new(), 1);
        assert_eq!((orders.set_of_ids().await, orders.settings().await), (0, 0));
        assert_eq!((orders.next_number().await, orders.next_number().await), (1, 2));
        assert_eq!((orders.set_of_ids().await, orders.settings().await), (0, 0));
    });
}

#[test]
fn a_bare_write_drops_every_prefix_of_the_block_and_a_tagged_one_only_its_tags() {
    paused(async |_| {
        let mut orders = Orders::new(&Db::new(), 1);
        let all = async |orders: &Orders| {
            [orders.recent(0).await, orders.report().await, orders.find(1).await]
        };
        all(&orders).await;
        orders.update(1).await.unwrap();
        assert_eq!(all(&orders).await, [0, 0, 1]);
        orders.cancel().await;
        assert_eq!(all(&orders).await, [2, 2, 2]);
    });
}

#[async_trait]
trait Users: Send + Sync {
    async fn name(&self, prefix: &str, ids: (u8, u8), unused: u8) -> Result<String, Down>;
    async fn stale(&self, text: &str, count: u64) -> u64;
    async fn save(&self);

    #[cached_query(ttl = "1m")]
    async fn provided(&self) -> u64 {
        self.stale("", 0).await
    }
}

macro_rules! users {
    ($name:ident, $(#[$attribute:meta])*) => {
        #[derive(Clone)]
        struct $name(Db);

        $(#[$attribute])*
        impl Users for $name {
            async fn name(&self, prefix: &str, (a, mut b): (u8, u8), _: u8) -> Result<String, Down> {
                b += a;
                Ok(format!("{prefix}{b} {}", self.0.try_read().await?))
            }

            #[tracing::instrument(skip(self))]
            #[cached_query(ttl = "1s", swr = "1m", tags = ["{text}"], vary = self.0.holders() > 0)]
            async fn stale(&self, text: &str, mut count: u64) -> u64 {
                count += self.0.read().await;
                count + text.len() as u64
            }

            #[cache_invalidate]
            async fn save(&self) {
                self.0.write();
            }
        }
    };
}
users!(Above, #[cache_proxy] #[async_trait]);
users!(Below, #[async_trait] #[cache_proxy]);

#[test]
fn a_proxy_caches_above_and_below_async_trait() {
    let makers: [fn(Db) -> Arc<dyn Users>; 2] =
        [|db| Arc::new(Above(db)), |db| Arc::new(Below(db))];
    for make in makers {
        paused(async |cache| {
            let db = Db::new();
            let users = make(db.clone());
            assert_eq!(
                (users.name("n", (1, 2), 0).await.unwrap(), users.provided().await),
                ("n3 0".into(), 0)
            );
            db.write();
            assert_eq!(users.name("n", (1, 2), 9).await.unwrap(), "n3 0");
            assert_eq!(users.name("n", (2, 2), 0).await.unwrap(), "n4 1");
            wait(2.0).await;
            assert_eq!(users.stale("", 0).await, 0);
            wait(0.1).await;
            assert_eq!((users.stale("", 0).await, users.provided().await), (1, 0));
            assert_eq!(cache.stats().total.background, 1);
            users.save().await;
            assert_eq!(
                (users.name("n", (1, 2), 0).await.unwrap(), users.provided().await),
                ("n3 2".into(), 2)
            );
        });
    }
}

#[test]
fn a_generic_native_trait_impl_is_cached() {
    trait Source<K> {
        fn fetch(&self, key: K) -> impl Future<Output = u64> + Send;
    }
    struct Table<T>(Db, T);
    #[cache_proxy(ttl = "5s")]
    impl<T: Sync, K: serde::Serialize + Send> Source<K> for Table<T> {
        async fn fetch(&self, _key: K) -> u64 {
            self.0.read().await
        }
    }
    paused(async |_| {
        let db = Db::new();
        Table(db.clone(), ()).fetch(1).await;
        db.write();
        assert_eq!(
            [
                Table(db.clone(), ()).fetch(1).await,
                Table(db.clone(), 0).fetch(1).await,
                Table(db, ()).fetch(2).await
            ],
            [0, 1, 1]
        );
    });
}

#[test]
fn a_blocks_fallback_applies_wherever_there_is_a_result() {
    #[derive(Debug, PartialEq)]
    struct Failure {
        is_final: bool,
    }
    type Lookup = Result<u64, Failure>;
    struct Repo(Db);
    #[cache_proxy(ttl = "1s", fallback, fallback_if = |failure| !failure.is_final, none_ttl = "0s")]
    impl Repo {
        async fn written_out(&self) -> Result<u64, Failure> {
            self.0.try_read().await.map_err(|_| Failure { is_final: false })
        }
        async fn aliased(&self) -> Lookup {
            self.0.try_read().await.map_err(|_| Failure { is_final: true })
        }
        async fn plain(&self) -> u8 {
            7
        }
    }
    paused(async |cache| {
        let repo = Repo(Db::new());
        assert_eq!(
            (repo.written_out().await, repo.aliased().await, repo.plain().await),
            (Ok(0), Ok(0), 7)
        );
        repo.0.set_down(true);
        wait(3.0).await;
        assert_eq!(cache.len(), 2, "the plain value is kept for no fallback");
        assert_eq!(
            (repo.written_out().await, repo.aliased().await),
            (Ok(0), Err(Failure { is_final: true }))
        );
    });
}

#[test]
fn a_method_that_is_configured_out_lends_the_block_neither_prefix_nor_error() {
    struct Repo(Db);
    #[cache_proxy(fallback, fallback_if = |_| true)]
    impl Repo {
        #[cfg(any())]
        #[cached_query(prefix = MISSING)]
        async fn gone(&self) -> Result<u8, Missing> {}

        async fn read(&self) -> u64 {
            self.0.read().await
        }

        async fn try_read(&self) -> Result<u64, Down> {
            self.0.try_read().await
        }

        #[cache_invalidate]
        async fn write(&self) {
            self.0.write();
        }
    }
    paused(async |_| {
        let repo = Repo(Db::new());
        repo.read().await;
        repo.write().await;
        assert_eq!((repo.read().await, repo.try_read().await), (1, Ok(1)));
    });
}

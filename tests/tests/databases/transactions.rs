//! Each way to take a connection, on each database.

use behaviour_tests::assert_faults;
use cache_runtime::{Cache, Source, cache_invalidate, cache_proxy, cached_query, observe, scope};
use test_servers::Postgres;

const SET_UP: &str = "CREATE TABLE rows (n BIGINT); INSERT INTO rows VALUES (0)";
const SELECT: &str = "SELECT n FROM rows";
const UPDATE: &str = "UPDATE rows SET n = n + 1";

/// Functions over one driver, and a test of them all.
macro_rules! repository {
    ($module:ident, $sqlx:ident, $database:ident) => {
        mod $module {
            use $sqlx::{Acquire, Database, Executor, Pool, Transaction, $database as Driver};

            use super::*;

            type Handle = <Driver as Database>::Connection;

            struct Repo;

            #[cache_proxy(ttl = "1h", skip(db), pool_only)]
            impl Repo {
                async fn by_connection(&self, db: &mut Handle) -> i64 {
                    $sqlx::query_scalar(SELECT).fetch_one(db).await.unwrap()
                }

                async fn by_transaction(&self, db: &mut Transaction<'_, Driver>) -> i64 {
                    $sqlx::query_scalar(SELECT).fetch_one(&mut **db).await.unwrap()
                }

                async fn by_executor(&self, db: impl Executor<'_, Database = Driver>) -> i64 {
                    $sqlx::query_scalar(SELECT).fetch_one(db).await.unwrap()
                }

                async fn by_acquire<'a, A: Acquire<'a, Database = Driver>>(&self, db: A) -> i64 {
                    let mut connection = db.acquire().await.unwrap();
                    $sqlx::query_scalar(SELECT).fetch_one(&mut *connection).await.unwrap()
                }

                #[cache_invalidate]
                async fn bump(&self, db: &mut Transaction<'_, Driver>, _way: u8) {
                    $sqlx::query(UPDATE).execute(&mut **db).await.unwrap();
                }

                #[cache_invalidate]
                async fn bump_connection(&self, db: &mut Handle) {
                    $sqlx::query(UPDATE).execute(db).await.unwrap();
                }

                #[cache_invalidate]
                async fn bump_executor(&self, db: impl Executor<'_, Database = Driver>) {
                    $sqlx::query(UPDATE).execute(db).await.unwrap();
                }
            }

            async fn outside(pool: &Pool<Driver>) -> [(i64, Option<Source>); 3] {
                let mut connection = pool.acquire().await.unwrap();
                [
                    observe(Repo.by_connection(&mut connection)).await,
                    observe(Repo.by_executor(pool)).await,
                    observe(Repo.by_acquire(pool)).await,
                ]
            }

            async fn inside(db: &mut Transaction<'_, Driver>) -> [i64; 4] {
                [
                    Repo.by_connection(db).await,
                    Repo.by_transaction(db).await,
                    Repo.by_executor(&mut **db).await,
                    Repo.by_acquire(db).await,
                ]
            }

            pub async fn test(url: &str) {
                let (pool, cache) = (Pool::<Driver>::connect(url).await.unwrap(), Cache::new());
                $sqlx::raw_sql(SET_UP).execute(&pool).await.unwrap();
                let (mut events, request) =
                    (cache.subscribe(), || cache.enter(scope(outside(&pool))));
                let (miss, hit) = (Some(Source::Miss), Some(Source::Local));
                assert_eq!((request().await, request().await), ([(0, miss); 3], [(0, hit); 3]));

                let rolled_back = async {
                    let mut db = pool.begin().await.unwrap();
                    $sqlx::query(UPDATE).execute(&mut *db).await.unwrap();
                    assert_eq!(inside(&mut db).await, [1; 4]);
                    db.rollback().await.unwrap();
                    let mut db = pool.begin().await.unwrap();
                    assert_eq!(inside(&mut db).await, [0; 4]);
                };
                cache.enter(scope(rolled_back)).await;
                assert_eq!(request().await, [(0, hit); 3]);

                for (old, way) in (0..).zip(0..3) {
                    let committed = async {
                        let mut db = pool.begin().await.unwrap();
                        match way {
                            0 => Repo.bump(&mut db, way).await,
                            1 => Repo.bump_connection(&mut db).await,
                            _ => Repo.bump_executor(&mut *db).await,
                        }
                        assert_eq!(
                            request().await,
                            [(old, miss); 3],
                            "another caches the old row again"
                        );
                        db.commit().await.unwrap();
                        assert_eq!(outside(&pool).await, [(old + 1, Some(Source::Bypassed)); 3]);
                    };
                    cache.enter(scope(committed)).await;
                    assert_eq!(request().await, [(old + 1, miss); 3]);
                }

                let through_a_pool =
                    async { (Repo.bump_executor(&pool).await, outside(&pool).await).1 };
                assert_eq!(cache.enter(scope(through_a_pool)).await, [(4, miss); 3]);
                assert_faults!(events, []);
            }
        }
    };
}

repository!(postgres, sqlx, Postgres);
repository!(sqlite, sqlx, Sqlite);
repository!(earlier, sqlx_0_8, Postgres);

#[tokio::test]
#[ignore = "needs PostgreSQL; `tests/run` installs it"]
async fn on_postgres_no_row_that_is_rolled_back_is_served_and_one_that_is_committed_is() {
    postgres::test(&Postgres::start().url()).await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL; `tests/run` installs it"]
async fn the_same_with_sqlx_0_8() {
    earlier::test(&Postgres::start().url()).await;
}

#[tokio::test]
async fn the_same_on_sqlite() {
    let folder = tempfile::tempdir().unwrap();
    sqlite::test(&format!("sqlite://{}?mode=rwc", folder.path().join("db").display())).await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL; `tests/run` installs it"]
async fn select_for_update_in_a_transaction_takes_its_lock_though_the_row_is_cached() {
    use sqlx::{PgConnection, PgExecutor, PgPool, PgTransaction, Postgres as Driver};
    const LOCK: &str = "SELECT n FROM rows FOR UPDATE";

    #[cached_query(ttl = "1h", skip(db))]
    async fn by_connection(db: &mut PgConnection) -> i64 {
        sqlx::query_scalar(LOCK).fetch_one(db).await.unwrap()
    }
    #[cached_query(ttl = "1h", key = ())]
    async fn by_transaction(db: &mut PgTransaction<'_>) -> i64 {
        sqlx::query_scalar(LOCK).fetch_one(&mut **db).await.unwrap()
    }
    #[cached_query(ttl = "1h", skip(db), pool_only)]
    async fn by_executor(db: impl PgExecutor<'_>) -> i64 {
        sqlx::query_scalar(LOCK).fetch_one(db).await.unwrap()
    }
    #[cached_query(ttl = "1h", skip(db), pool_only)]
    async fn by_acquire(db: impl sqlx::Acquire<'_, Database = Driver>) -> i64 {
        sqlx::query_scalar(LOCK).fetch_one(&mut *db.acquire().await.unwrap()).await.unwrap()
    }
    #[cached_query(ttl = "1h", skip(db), batch(id in ids, by = |n| *n))]
    async fn by_batch(db: Option<&mut PgConnection>, ids: &[i64]) -> Vec<i64> {
        sqlx::query_scalar(LOCK).fetch_all(db.unwrap()).await.unwrap()
    }
    let server = Postgres::start();
    server.psql(SET_UP);
    let pool = PgPool::connect(&server.url()).await.unwrap();
    let test = async {
        let mut connection = pool.acquire().await.unwrap();
        by_connection(&mut connection).await;
        by_batch(Some(&mut connection), &[0]).await;
        tokio::join!(by_executor(&pool), by_acquire(&pool));
        for way in (0..5).chain(0..5) {
            let mut db = pool.begin().await.unwrap();
            match way {
                0 => by_connection(&mut db).await,
                1 => by_transaction(&mut db).await,
                2 => by_executor(&mut *db).await,
                3 => by_acquire(&mut db).await,
                _ => by_batch(Some(&mut db), &[0]).await[0],
            };
            assert_eq!(server.psql("SELECT n FROM rows FOR UPDATE SKIP LOCKED"), "", "{way}");
            db.rollback().await.unwrap();
        }
    };
    Cache::new().enter(test).await;
}

#[tokio::test]
async fn a_connection_that_self_is_or_holds_is_asked_too() {
    use sqlx::{Connection, SqliteConnection};

    struct Rows<'a>(&'a mut SqliteConnection);
    impl Rows<'_> {
        #[cached_query(ttl = "1h", tags = ["rows"])]
        async fn get(&mut self) -> i64 {
            sqlx::query_scalar(SELECT).fetch_one(&mut *self.0).await.unwrap()
        }

        #[cache_invalidate(tags = ["rows"])]
        async fn bump(&mut self) {
            sqlx::query(UPDATE).execute(&mut *self.0).await.unwrap();
        }
    }
    struct Once<'a> {
        conn: &'a mut SqliteConnection,
    }
    impl Once<'_> {
        #[cached_query(ttl = "1h")]
        async fn get(self) -> i64 {
            sqlx::query_scalar(SELECT).fetch_one(self.conn).await.unwrap()
        }
    }
    #[async_trait::async_trait]
    trait Repo {
        async fn get(&mut self) -> i64;
    }
    #[async_trait::async_trait]
    impl Repo for SqliteConnection {
        #[cached_query(ttl = "1h")]
        async fn get(&mut self) -> i64 {
            sqlx::query_scalar(SELECT).fetch_one(self).await.unwrap()
        }
    }
    async fn all(conn: &mut SqliteConnection) -> [(i64, Option<Source>); 3] {
        [
            observe(Rows(conn).get()).await,
            observe(Once { conn }.get()).await,
            observe(Repo::get(conn)).await,
        ]
    }

    let (cache, mut db) =
        (Cache::new(), SqliteConnection::connect("sqlite::memory:").await.unwrap());
    let mut events = cache.subscribe();
    sqlx::raw_sql(SET_UP).execute(&mut db).await.unwrap();
    let test = async {
        let mut open = db.begin().await.unwrap();
        Rows(&mut open).bump().await;
        assert_eq!(all(&mut open).await, [(1, Some(Source::Bypassed)); 3]);
        open.rollback().await.unwrap();
        assert_eq!(all(&mut db).await, [(0, Some(Source::Miss)); 3]);
        assert_eq!(all(&mut db).await, [(0, Some(Source::Local)); 3]);
    };
    cache.enter(test).await;
    assert_faults!(events, [(_, cache_runtime::Error::OpenTransaction)]);
}

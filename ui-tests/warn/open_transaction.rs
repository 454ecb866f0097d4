use cache_runtime::{cache_proxy, cached_query};

struct PgConnection;
struct Transaction<'a>(&'a PgConnection);
type Handle = PgConnection;
trait PgExecutor<'a> {}

#[cached_query(ttl = "1m", skip(db))]
async fn connection(db: &mut PgConnection) -> u8 {
    1
}

#[cached_query(ttl = "1m", key = id)]
async fn transaction(db: Option<&Transaction<'_>>, id: u8) -> u8 {
    id
}

#[cached_query(skip(conn))]
async fn alias(conn: &mut Handle) -> u8 {
    1
}

struct Repo;

#[cache_proxy(skip(db))]
impl Repo {
    async fn executor(db: impl PgExecutor<'_>) -> u8 {
        1
    }

    async fn parameter<'a, E>(db: E) -> u8
    where
        E: PgExecutor<'a>,
    {
        1
    }
}

use cache_runtime::{cache_proxy, cached_query};

#[derive(Clone, Debug, serde::Serialize)]
struct User {
    id: u64,
    name: String,
}

macro_rules! fetch {
    ($id:expr) => {
        $id.to_string()
    };
}

fn posts_of(user: &User) -> usize {
    user.name.len()
}

impl User {
    #[cached_query(ttl = "1m")]
    async fn email(&self) -> String {
        format!("{}@example.com, {}", self.id, self.id)
    }

    #[cached_query(ttl = "1m", swr = "1s")]
    async fn posts(&self) -> usize {
        posts_of(self)
    }

    #[cached_query(ttl = "1m")]
    async fn shown(&self) -> String {
        format!("{self:?}")
    }

    #[cached_query(vary = self.id, tags = ["user:{self.name}"])]
    async fn greeting(&self) -> String {
        let Self { id, name } = self;
        format!("{id} {name}")
    }

    #[cached_query(ttl = "1m")]
    async fn through_a_macro(&self) -> String {
        fetch!(self.id)
    }
}

struct Name(String);

impl Name {
    #[cached_query(ttl = "1m")]
    async fn length(&self) -> usize {
        #[cfg(any())]
        {
            self.missing;
        }
        let Self(name) = self;
        name.len()
    }
}

struct Settings {
    url: String,
}

struct Api(std::sync::Arc<Settings>, f64);

#[async_trait::async_trait]
trait Rates {
    async fn rate(&self) -> f64;
}

#[cache_proxy]
#[async_trait::async_trait]
impl Rates for Api {
    async fn rate(&self) -> f64 {
        if self.0.url.is_empty() { 0.0 } else { self.1 }
    }
}

#[derive(serde::Serialize)]
struct Row {
    id: u64,
}

impl Row {
    fn id(&self) -> u64 {
        self.id
    }

    #[cached_query(ttl = "1m")]
    async fn not_clone(&self) -> u64 {
        self.id()
    }
}

macro_rules! query_file_scalar_unchecked {
    ($argument:expr) => {
        $argument
    };
}

struct Pool;
#[derive(Clone, Copy)]
struct UserId(u64);

struct Session {
    pool: Pool,
    org: u64,
    tenant_id: u64,
    user_id: UserId,
}

impl Session {
    fn tenant_id(&self) -> u64 {
        self.tenant_id
    }

    #[cached_query(ttl = "1m")]
    async fn in_a_query(&self) -> u64 {
        query_file_scalar_unchecked!(self.org)
    }

    #[cached_query(ttl = "1m")]
    async fn by_its_name(&self) -> u64 {
        let Session { pool, tenant_id, .. } = self;
        *tenant_id
    }

    #[cached_query(ttl = "1m", vary = self.tenant_id())]
    async fn beside_a_getter(&self) -> u64 {
        let user = self.user_id;
        self.tenant_id + user.0
    }
}

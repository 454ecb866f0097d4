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

use cache_runtime::{cache_invalidate, cache_proxy, cached_query};

struct Repo;

#[cache_proxy(name = "repo")]
impl Repo {
    async fn find_0(&self, id: u64) -> u64 {
        id
    }
}

#[cache_proxy(key = id)]
impl Repo {
    async fn find_1(&self, id: u64) -> u64 {
        id
    }
}

#[cache_proxy(exclude(fnd_2))]
impl Repo {
    async fn find_2(&self, id: u64) -> u64 {
        id
    }
}

#[cache_proxy(skip(pool))]
impl Repo {
    async fn find_3(&self, id: u64) -> u64 {
        id
    }
}

#[cache_proxy(ttl = "request", swr = "1s")]
impl Repo {
    async fn find_4(&self, id: u64) -> u64 {
        id
    }
}

#[cache_proxy(ttl = 30)]
impl Repo {
    // The block's error is the only one.
    #[cached_query(swr = "1s")]
    async fn find(&self) -> u64 {
        0
    }

    #[cache_invalidate]
    async fn save(&self) {}
}

fn main() {}

//! A remote hit beside a bare `GET`.

use std::hint::black_box;
use std::time::Instant;

use cache_runtime::remote::RedisStore;
use cache_runtime::{Cache, cached_query, scope};
use redis::AsyncCommands;
use serde::{Deserialize, Serialize};
use test_servers::Redis;

use crate::measure::{compare, random_order};

const USERS: usize = 500;
const CALLS: usize = 3_000;

#[derive(Clone, Serialize, Deserialize)]
struct User {
    id: usize,
    name: String,
    email: String,
    roles: Vec<String>,
}

fn user(id: usize) -> User {
    User {
        id,
        name: format!("User {id}"),
        email: format!("user{id}@example.com"),
        roles: vec!["reader".into(), "writer".into()],
    }
}

#[cached_query(ttl = "1h", tags = ["user:{id}"], remote(local_ttl = "0s"))]
async fn tagged(id: usize) -> User {
    user(id)
}

#[cached_query(ttl = "1h", prefix = "users", tags = ["user:{id}"], remote(local_ttl = "0s"))]
async fn prefixed(id: usize) -> User {
    user(id)
}

/// To know whether this one is stale, a hit must also ask how long the entry has left.
#[cached_query(ttl = "1h", swr = "1m", prefix = "users", tags = ["user:{id}"], remote(local_ttl = "0s"))]
async fn aged(id: usize) -> User {
    user(id)
}

async fn micros_per_call<T>(mut call: impl AsyncFnMut(usize) -> T) -> f64 {
    let (order, began) = (random_order(USERS, CALLS, 1), Instant::now());
    for id in order {
        black_box(call(id).await);
    }
    began.elapsed().as_secs_f64() * 1e6 / CALLS as f64
}

pub fn run() {
    let server = Redis::start();
    let cache = Cache::builder().store(RedisStore::open(server.url()).unwrap()).build();
    let format = bincode::config::standard();
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    let bare = runtime.block_on(async {
        let info = redis::IntoConnectionInfo::into_connection_info(server.url()).unwrap();
        let client = redis::Client::open(
            info.set_tcp_settings(redis::io::tcp::TcpSettings::default().set_nodelay(true)),
        );
        let mut bare = client.unwrap().get_multiplexed_async_connection().await.unwrap();
        for id in 0..USERS {
            cache.enter(async { (prefixed(id).await, aged(id).await) }).await;
            let () = bare
                .set(
                    id,
                    bincode::serde::encode_to_vec(cache.enter(tagged(id)).await, format).unwrap(),
                )
                .await
                .unwrap();
        }
        bare
    });
    let get = async |id: usize| {
        let bytes: Vec<u8> = bare.clone().get(id).await.unwrap();
        bincode::serde::decode_from_slice::<User, _>(&bytes, format).unwrap().0
    };
    let scoped = |id| scope(tagged(id));
    let hits: [(&str, &dyn Fn() -> f64); 4] = [
        ("Remote hit with a tag", &|| runtime.block_on(cache.enter(micros_per_call(tagged)))),
        ("The same in a new scope", &|| runtime.block_on(cache.enter(micros_per_call(scoped)))),
        ("With a prefix too", &|| runtime.block_on(cache.enter(micros_per_call(prefixed)))),
        ("With its age too", &|| runtime.block_on(cache.enter(micros_per_call(aged)))),
    ];
    let bare = || runtime.block_on(micros_per_call(get));
    for (title, ours) in hits {
        compare(title, "us", &[("#[cached_query]", ours), ("GET and decode", &bare)]);
    }
    assert_eq!(cache.stats().total.miss, 3 * USERS as u64);

    let writes = || {
        let stats: String = server.run("INFO stats");
        stats
            .lines()
            .find_map(|line| line.strip_prefix("total_writes_processed:"))
            .unwrap()
            .parse::<f64>()
            .unwrap()
    };
    let before = writes();
    for (_, ours) in hits {
        ours();
    }
    let round_trips = (writes() - before) / (hits.len() * CALLS) as f64;
    println!("  {:<42}{round_trips:>10.2}", "round trips per hit");
}

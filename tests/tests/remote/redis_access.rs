//! The ways in which managed services let a client in, and the check at start-up.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Mutex};

use behaviour_tests::{Db, assert_faults, eventually, faults};
use cache_runtime::remote::{Credentials, RedisStore};
use cache_runtime::{Cache, Error};
use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, IsCa, KeyPair};
use test_servers::{Pace, Redis, Relay, free_port};

use crate::{assert_reported, caching_resumes, calls_work, on, open, user};

#[tokio::test]
#[ignore = "needs redis-server; `tests/run` installs it"]
async fn each_new_connection_asks_for_credentials_which_are_rotated_and_revoked() {
    for nodes in [vec![Redis::start()], Redis::cluster()] {
        let everywhere = |command: &str| nodes.iter().for_each(|node| node.run(command));
        let (password, asked) = (Arc::new(Mutex::new("hunter2-a")), Arc::new(AtomicUsize::new(0)));
        let (current, count) = (Arc::clone(&password), Arc::clone(&asked));
        let store = if nodes.len() == 1 {
            open(&nodes[0])
        } else {
            RedisStore::cluster([nodes[0].url()]).unwrap()
        };
        let store = store.credentials(move || {
            count.fetch_add(1, SeqCst);
            let password = *current.lock().unwrap();
            async move { Ok(("app", password)) }
        });
        everywhere("ACL SETUSER app on >hunter2-a ~* &* +@all");
        let cache = on(store.clone());
        let mut events = cache.subscribe();
        cache.check().await.unwrap();
        assert_eq!(asked.load(SeqCst), nodes.len() + 1, "one for each node, and one to subscribe");

        *password.lock().unwrap() = "hunter2-b";
        everywhere("ACL SETUSER app resetpass >hunter2-b");
        everywhere("CLIENT KILL USER app");
        eventually("it has the new one", async || cache.check().await.is_ok()).await;

        everywhere("ACL SETUSER app resetpass >hunter2-c");
        everywhere("CLIENT KILL USER app");
        calls_work(&cache).await;
        let error = cache.check().await.unwrap_err();
        assert_reported(&mut events, "WRONGPASS");
        let text = format!("{error} {error:?} {store:?} {:?}", Credentials::new("app", "hunter2"));
        assert!(text.contains("WRONGPASS") && !text.contains("hunter2"), "{text}");

        *password.lock().unwrap() = "hunter2-c";
        caching_resumes(&cache).await;
    }
}

#[tokio::test]
#[ignore = "needs redis-server; `tests/run` installs it"]
async fn a_provider_that_fails_or_panics_breaks_no_call() {
    let server = Redis::start();
    for (panics, cause) in
        [(false, "the vault is sealed"), (true, "provider of credentials panicked")]
    {
        let cache = on(open(&server).credentials(move || async move {
            assert!(!panics, "as planned");
            Err::<String, _>("the vault is sealed".into())
        }));
        let mut events = cache.subscribe();
        calls_work(&cache).await;
        assert_reported(&mut events, cause);
    }
}

#[tokio::test]
#[ignore = "needs redis-server; `tests/run` installs it"]
async fn mutual_tls_lets_in_only_a_client_with_a_certificate() {
    let mut authority = CertificateParams::default();
    authority.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    authority.distinguished_name.push(rcgen::DnType::CommonName, "authority");
    let authority = CertifiedIssuer::self_signed(authority, KeyPair::generate().unwrap()).unwrap();
    let [own, client] = [(); 2].map(|()| {
        let (key, names) =
            (KeyPair::generate().unwrap(), CertificateParams::new(["127.0.0.1".into()]));
        (names.unwrap().signed_by(&key, &authority).unwrap().pem(), key.serialize_pem())
    });
    let (folder, mut port) = (tempfile::tempdir().unwrap(), 0);
    let _server = Redis::start_with(|| {
        port = free_port();
        let mut arguments = vec!["--tls-port".into(), port.to_string()];
        for (name, pem) in [("ca-cert", &authority.pem()), ("cert", &own.0), ("key", &own.1)] {
            let path = folder.path().join(name);
            std::fs::write(&path, pem).unwrap();
            arguments.extend([format!("--tls-{name}-file"), path.display().to_string()]);
        }
        arguments
    });
    let plain = || RedisStore::open(format!("rediss://127.0.0.1:{port}")).unwrap();
    let trusting = || plain().root_certificates(authority.pem()).unwrap();
    assert!(on(trusting()).check().await.is_err());

    let known = plain().client_certificate(&*client.0, &*client.1).unwrap();
    on(known.root_certificates(authority.pem()).unwrap()).check().await.unwrap();
    caching_resumes(&on(trusting().client_certificate(&*client.0, &*client.1).unwrap())).await;

    let not_tls = RedisStore::open("redis://127.0.0.1:1").unwrap();
    for (store, key) in [(plain(), &*own.1), (plain(), "no PEM"), (not_tls, &*client.1)] {
        assert!(matches!(store.client_certificate(&*client.0, key), Err(Error::Config(_))));
    }
}

#[tokio::test]
#[ignore = "needs redis-server; `tests/run` installs it"]
async fn a_server_without_pubsub_fails_the_check_until_the_store_is_told() {
    let (server, db) = (Redis::start(), Db::new());
    server.run::<()>("ACL SETUSER default -@pubsub");
    let error = on(open(&server)).check().await.unwrap_err();
    assert!(matches!(error, Error::Check { step: "hear a message", .. }), "{error}");

    let (a, b) = (on(open(&server).without_pubsub()), on(open(&server).without_pubsub()));
    let mut events = a.subscribe();
    a.check().await.unwrap();
    assert_eq!(
        (a.enter(user(&db, 1)).await, db.write(), b.enter(user(&db, 1)).await),
        (Ok(0), 1, Ok(0))
    );
    a.invalidate_tag("user:1").await.unwrap();
    assert_eq!(b.enter(user(&db, 1)).await, Ok(1));
    assert_faults!(events, []);

    server.run::<()>(&format!("REPLICAOF 127.0.0.1 {}", free_port()));
    db.write();
    eventually("the replica is left alone", async || b.enter(user(&db, 1)).await == Ok(2)).await;
}

#[tokio::test]
#[ignore = "needs redis-server; `tests/run` installs it"]
async fn the_check_names_the_step_that_is_refused() {
    let steps = [
        ("set", "write a key"),
        ("mget", "read a key"),
        ("pexpire", "write an entry"),
        ("publish", "hear a message"),
    ];
    for (command, expected) in steps {
        let server = Redis::start();
        server.run::<()>(&format!("ACL SETUSER default -{command}"));
        let error = on(open(&server)).check().await.unwrap_err();
        assert!(matches!(error, Error::Check { step, .. } if step == expected), "{error}");
    }
    let nobody = RedisStore::open(format!("redis://127.0.0.1:{}", free_port())).unwrap();
    assert!(on(nobody).check().await.unwrap_err().to_string().contains("refused"));
    Cache::new().check().await.unwrap();
}

#[tokio::test]
#[ignore = "needs redis-server; `tests/run` installs it"]
async fn without_the_optional_permissions_it_works_and_says_so_once() {
    for is_at_once in [true, false] {
        let server = Redis::start();
        let cache = on(open(&server));
        let mut events = cache.subscribe();
        if !is_at_once {
            cache.check().await.unwrap();
        }
        server.run::<()>("ACL SETUSER default -evalsha -info");
        calls_work(&cache).await;
        server.run::<()>("CLIENT KILL TYPE normal");
        caching_resumes(&cache).await;
        let said =
            faults(&mut events).into_iter().filter(|(_, it)| it.to_string().contains("evalsha"));
        assert_eq!(said.count(), 1);
    }
}

#[tokio::test]
#[ignore = "needs redis-server; `tests/run` installs it"]
async fn the_check_waits_for_logins_that_take_longer_than_the_timeout() {
    let nodes = Redis::cluster();
    let store = RedisStore::cluster([nodes[0].url()]).unwrap().credentials(|| async {
        behaviour_tests::wait(0.4).await;
        Ok(("default", "any"))
    });
    Cache::builder().store(store).build().check().await.unwrap();

    let primary = Redis::start();
    let sentinel = Redis::sentinel(&primary, "");
    let relay = Relay::to(sentinel.port);
    relay.set_pace(Pace::HeldFrom("CLIENT"));
    let cache = Cache::builder().store(RedisStore::sentinel([&relay.url], "main").unwrap()).build();
    let mut events = cache.subscribe();
    let let_in = async {
        eventually("an attempt has timed out", async || !faults(&mut events).is_empty()).await;
        eventually("its login is held", async || relay.has_held()).await;
        behaviour_tests::wait(0.4).await;
        relay.set_pace(Pace::Direct);
    };
    tokio::join!(cache.check(), let_in).0.unwrap();
}

#[tokio::test]
#[ignore = "needs redis-server; `tests/run` installs it"]
async fn a_user_that_the_primary_refuses_does_not_become_the_default_one() {
    let primary = Redis::start();
    let sentinel = Redis::sentinel(&primary, "");
    let url = format!("redis://shop:hunter2@127.0.0.1:{}", sentinel.port);
    let error = on(RedisStore::sentinel([url], "main").unwrap()).check().await.unwrap_err();
    assert!(error.to_string().contains("WRONGPASS"), "{error}");
}

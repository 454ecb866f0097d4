//! Request scopes under axum, tonic and actix.

use behaviour_tests::{Db, paused, wait};
use cache_runtime::web::{ActixRequestScope, RequestScopeLayer};
use cache_runtime::{Cache, cached_query};
use futures_util::stream::BoxStream;
use tonic::{Request, Response, Status};
use tonic_health::pb::health_client::HealthClient;
use tonic_health::pb::health_server::{Health, HealthServer};
use tonic_health::pb::{HealthCheckRequest, HealthCheckResponse};
use tower::{Layer, ServiceExt};

use crate::{client, serve};

#[cached_query(skip(db))]
async fn ticket(db: Db) -> u64 {
    db.write()
}

/// The same number three times if there is a scope, and a new one for each scope.
async fn tickets(db: Db) -> u64 {
    let spawned = cache_runtime::spawn(ticket(db.clone())).await.unwrap();
    100 * spawned + 10 * ticket(db.clone()).await + ticket(db).await
}

async fn assert_scoped(url: &str, cache: &Cache) {
    for expected in ["111", "222"] {
        assert_eq!(client().get(url).send().await.unwrap().text().await.unwrap(), expected);
    }
    assert_eq!(cache.stats().total.scope, 4);
}

#[tokio::test]
async fn axum_gives_each_request_a_scope() {
    let (cache, db) = (Cache::new(), Db::new());
    let router = axum::Router::new()
        .route("/", axum::routing::get(async move || tickets(db).await.to_string()));
    assert_scoped(
        &serve(router.layer(RequestScopeLayer::new().cache(cache.clone()))).await,
        &cache,
    )
    .await;
}

#[actix_web::test]
async fn actix_gives_each_request_a_scope() {
    let (cache, db) = (Cache::new(), Db::new());
    let scopes = ActixRequestScope::new().cache(cache.clone());
    let app = move || {
        let db = db.clone();
        let handler =
            move || futures_util::FutureExt::map(tickets(db.clone()), |number| number.to_string());
        actix_web::App::new().wrap(scopes.clone()).default_service(actix_web::web::to(handler))
    };
    let server =
        actix_web::HttpServer::new(app).workers(2).disable_signals().bind("127.0.0.1:0").unwrap();
    let (url, server) = (format!("http://{}", server.addrs()[0]), server.run());
    let handle = server.handle();
    tokio::spawn(server);
    assert_scoped(&url, &cache).await;
    handle.stop(false).await;
}

#[tokio::test]
async fn tonic_gives_each_request_a_scope() {
    struct Service(Db);
    #[tonic::async_trait]
    impl Health for Service {
        type WatchStream = BoxStream<'static, Result<HealthCheckResponse, Status>>;

        async fn check(
            &self,
            _: Request<HealthCheckRequest>,
        ) -> Result<Response<HealthCheckResponse>, Status> {
            Ok(Response::new(HealthCheckResponse {
                status: tickets(self.0.clone()).await.try_into().unwrap(),
            }))
        }

        async fn watch(
            &self,
            _: Request<HealthCheckRequest>,
        ) -> Result<Response<Self::WatchStream>, Status> {
            Err(Status::unimplemented(""))
        }
    }
    let incoming =
        tonic::transport::server::TcpIncoming::bind("127.0.0.1:0".parse().unwrap()).unwrap();
    let url = format!("http://{}", incoming.local_addr().unwrap());
    let mut server =
        tonic::transport::Server::builder().layer(RequestScopeLayer::new().cache(Cache::new()));
    tokio::spawn(
        server.add_service(HealthServer::new(Service(Db::new()))).serve_with_incoming(incoming),
    );
    let mut client =
        HealthClient::new(tonic::transport::Endpoint::new(url).unwrap().connect().await.unwrap());
    for expected in [111, 222] {
        assert_eq!(
            client.check(HealthCheckRequest::default()).await.unwrap().into_inner().status,
            expected
        );
    }
}

#[test]
fn the_scope_begins_in_call_and_ends_when_the_handler_returns() {
    paused(async |_| {
        let service = tower::service_fn(|db: Db| {
            let early = cache_runtime::spawn(ticket(db.clone()));
            async move {
                let during = [early.await.unwrap(), ticket(db.clone()).await];
                let after = cache_runtime::spawn(async move {
                    (wait(1.0).await, [ticket(db.clone()).await, ticket(db).await]).1
                });
                Ok::<_, ()>((during, after))
            }
        });
        let (during, after) =
            RequestScopeLayer::new().layer(service).oneshot(Db::new()).await.unwrap();
        assert_eq!((during, after.await.unwrap()), ([1, 1], [2, 3]));
    });
}

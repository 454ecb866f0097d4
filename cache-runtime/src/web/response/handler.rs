//! The inner service, with its bounds in one place and its response in one type of body.

use std::task::{Context, Poll};

use axum::BoxError;
use axum::body::Body;
use bytes::Bytes;
use http::{Request, Response};
use tower_service::Service;

pub(super) trait Handler: Clone + Send + 'static {
    type Error: Send + 'static;

    fn poll_ready(&mut self, task: &mut Context<'_>) -> Poll<Result<(), Self::Error>>;

    fn handle(
        &mut self,
        request: Request<Body>,
    ) -> impl Future<Output = Result<Response<Body>, Self::Error>> + Send;
}

impl<S, B> Handler for S
where
    S: Service<Request<Body>, Response = Response<B>, Error: Send + 'static, Future: Send>
        + Clone
        + Send
        + 'static,
    B: http_body::Body<Data = Bytes, Error: Into<BoxError>> + Send + 'static,
{
    type Error = S::Error;

    fn poll_ready(&mut self, task: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        Service::poll_ready(self, task)
    }

    async fn handle(&mut self, request: Request<Body>) -> Result<Response<Body>, S::Error> {
        Ok(self.call(request).await?.map(Body::new))
    }
}

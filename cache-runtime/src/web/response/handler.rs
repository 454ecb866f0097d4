//! The inner service, with its bounds in one place and its response in one type of body.

use std::future::poll_fn;

use axum::BoxError;
use axum::body::Body;
use bytes::Bytes;
use http::{Request, Response};
use tower_service::Service;

pub(super) trait Handler: Clone + Send + 'static {
    type Error: Send + 'static;

    /// Waits until the service is ready, and calls it.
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

    async fn handle(&mut self, request: Request<Body>) -> Result<Response<Body>, S::Error> {
        poll_fn(|task| self.poll_ready(task)).await?;
        Ok(self.call(request).await?.map(Body::new))
    }
}

//! Middleware for web servers.
//!
//! | Feature | Gives |
//! |---|---|
//! | `tower` | `RequestScopeLayer`: a request scope for axum, tonic and hyper |
//! | `actix` | `ActixRequestScope`: the same for actix-web |
//! | `http` | `ResponseCacheLayer`: whole responses, on the same engine as the attributes |

#[cfg(feature = "actix")]
mod actix;
#[cfg(feature = "http")]
mod response;
#[cfg(any(feature = "tower", feature = "actix"))]
mod scoped;
#[cfg(feature = "tower")]
mod tower;

#[cfg(feature = "actix")]
pub use self::actix::{ActixRequestScope, ActixScopedService};
#[cfg(feature = "http")]
pub use self::response::{Body, ResponseCache, ResponseCacheLayer};
#[cfg(any(feature = "tower", feature = "actix"))]
pub use self::scoped::ScopedFuture;
#[cfg(feature = "tower")]
pub use self::tower::{RequestScope, RequestScopeLayer};

//! Passwords that are asked for at each connection, and kept out of every text.

use std::fmt;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use redis::RedisError;

use crate::base::error::Error;
use crate::remote::StoreError;

/// What a connection logs in with. See [`RedisStore::credentials`](super::RedisStore::credentials).
#[derive(Clone)]
#[non_exhaustive]
pub struct Credentials {
    pub(super) user: Option<String>,
    pub(super) password: String,
}

impl Credentials {
    /// A user and its password.
    pub fn new(user: impl Into<String>, password: impl Into<String>) -> Self {
        Self { user: Some(user.into()), password: password.into() }
    }
}

/// A password for the user in the URL, or else for the default one.
impl From<String> for Credentials {
    fn from(password: String) -> Self {
        Self { user: None, password }
    }
}

impl<U: Into<String>, P: Into<String>> From<(U, P)> for Credentials {
    fn from((user, password): (U, P)) -> Self {
        Self::new(user, password)
    }
}

impl fmt::Debug for Credentials {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Credentials").finish_non_exhaustive()
    }
}

pub(super) type Provider =
    Arc<dyn Fn() -> BoxFuture<'static, Result<Credentials, Error>> + Send + Sync>;

pub(super) fn provider<C, Fut>(provide: impl Fn() -> Fut + Send + Sync + 'static) -> Provider
where
    C: Into<Credentials>,
    Fut: Future<Output = Result<C, StoreError>> + Send + 'static,
{
    let provide = Arc::new(provide);
    Arc::new(move || {
        let provide = Arc::clone(&provide);
        let asking = AssertUnwindSafe(async move { provide().await.map(Into::into) });
        Box::pin(asking.catch_unwind().map(|answer| {
            let answer = answer.map_err(|_| Error::Panicked("the provider of credentials"))?;
            answer.map_err(|cause| Error::store(format!("there are no credentials: {cause}")))
        }))
    })
}

/// The error's text, as far as it tells nothing of the password.
pub(super) fn censor(error: &RedisError, password: Option<&str>) -> Error {
    let mut text = error.to_string();
    // Redis cuts the arguments short, so a search for the whole password could miss it there.
    text.truncate(text.find(", with args beginning with").unwrap_or(text.len()));
    let has_password = |text: &str| password.is_some_and(|it| !it.is_empty() && text.contains(it));
    if !has_password(&text) {
        return Error::store(text);
    }
    // Masking it would not do: a gap in a well-known message shows what stood there.
    let kind = error.code().filter(|code| !has_password(code)).unwrap_or(error.category());
    Error::store(format!("{kind} (the rest is withheld, since it could give the password away)"))
}

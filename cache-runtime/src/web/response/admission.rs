//! Whether a request may use the cache.

use http::Method;
use http::header::{
    ACCEPT, CACHE_CONTROL, CONTENT_TYPE, IF_MATCH, IF_UNMODIFIED_SINCE, PRAGMA, RANGE, UPGRADE,
};
use http::request::Parts;

use super::config::ResponseCacheLayer;
use super::fields::{Directives, media_type, members, mentions};
use super::key::{CREDENTIALS, cached_as};
use super::status::Bypass;
use crate::base::error::{Error, catch_panic};
use crate::key::KeyWriter;
use crate::stats::Phase;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Use {
    Read,
    Reload,
}

impl ResponseCacheLayer {
    pub(super) fn admit(&self, parts: &Parts) -> Result<Use, Bypass> {
        if !self.methods.contains(cached_as(&parts.method)) {
            return Err(Bypass::Method);
        }
        let (headers, mut has_directives) = (&parts.headers, false);
        // One pass costs a hit less than a look for each of these.
        let special = headers.iter().find_map(|(name, value)| match *name {
            UPGRADE => Some(Bypass::Upgrade),
            RANGE => Some(Bypass::Range),
            // These are for the origin alone to judge (RFC 9111, 4.3.2).
            IF_MATCH | IF_UNMODIFIED_SINCE => Some(Bypass::Precondition),
            CONTENT_TYPE => media_type(headers)
                .is_some_and(|media| media.type_() == mime::MULTIPART)
                .then_some(Bypass::Multipart),
            ACCEPT => mentions(value, b"text/event-stream").then_some(Bypass::EventStream),
            CACHE_CONTROL | PRAGMA => {
                has_directives = true;
                None
            }
            _ => (CREDENTIALS.contains(name) && !self.ignores_credentials && !self.has_closure())
                .then_some(Bypass::Credentials),
        });
        let refusal = special.or_else(|| {
            self.ask_options(parts).unwrap_or_else(|cause| {
                self.report(Phase::Key, cause);
                Some(Bypass::Error)
            })
        });
        if let Some(refusal) = refusal {
            return Err(refusal);
        } else if !has_directives || self.ignores_client_directives {
            return Ok(Use::Read);
        }
        let directives = Directives::of(headers);
        let reloads = directives.has("no-cache")
            || directives.seconds("max-age").is_some_and(|age| age.is_zero())
            || (!headers.contains_key(CACHE_CONTROL)
                && members(headers, PRAGMA).iter().any(|it| it == "no-cache"));
        match reloads {
            _ if directives.has("no-store") => Err(Bypass::NoStore),
            true if parts.method == Method::HEAD => Err(Bypass::Head),
            true => Ok(Use::Reload),
            false => Ok(Use::Read),
        }
    }

    fn ask_options(&self, parts: &Parts) -> Result<Option<Bypass>, Error> {
        if let Some(cause) = &self.misconfiguration {
            return Err(cause.clone());
        } else if catch_panic("`skip`", || self.skip.as_ref().is_some_and(|skip| skip(parts)))? {
            return Ok(Some(Bypass::Skip));
        }
        let Some(write_user) = &self.user else { return Ok(None) };
        let is_named = catch_panic("`user`", || write_user(parts, &mut KeyWriter::new()))?;
        Ok((!is_named).then_some(Bypass::NoUser))
    }
}

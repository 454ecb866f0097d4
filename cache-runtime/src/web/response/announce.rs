//! What the layer tells the caches downstream. None of them may reuse a response where the layer
//! itself would not.

use std::time::Duration;

use http::header::{AGE, CACHE_CONTROL, ETAG, EXPIRES, LAST_MODIFIED, VARY};
use http::{HeaderMap, HeaderValue};

use super::config::{Announced, ResponseCacheLayer};
use super::fields::add_to_vary;
use super::key::CREDENTIALS;
use super::stored::{Lifetime, Stored};

/// The greatest `max-age` that the layer announces.
const YEAR: Duration = Duration::from_hours(365 * 24);

const NO_CACHE: HeaderValue = HeaderValue::from_static("private, no-cache");

/// A response's `max-age` counts from when its `Age` was zero.
pub(super) fn max_age(lifetime: Duration, initial_age: Duration) -> u64 {
    lifetime.saturating_add(initial_age).min(YEAR).as_secs()
}

impl ResponseCacheLayer {
    fn announced(&self) -> &Announced {
        self.announced.get_or_init(|| {
            // Without a closure, a request with credentials passes through: that too is a dependency.
            let counts_credentials = !self.ignores_credentials || self.has_closure();
            let credentials = CREDENTIALS.iter().filter(|_| counts_credentials);
            let names: Vec<_> = self.vary_headers.iter().chain(credentials).cloned().collect();
            let (mut headers, max_age) = (HeaderMap::new(), self.usual_max_age(Duration::ZERO));
            add_to_vary(&mut headers, &names);
            Announced { names, vary: headers.remove(VARY), max_age, control: self.control(max_age) }
        })
    }

    pub(super) fn usual_max_age(&self, initial_age: Duration) -> u64 {
        max_age(self.rules.ttl.unwrap_or_default(), initial_age)
    }

    fn control(&self, max_age: u64) -> HeaderValue {
        let audience = if self.is_public { "public" } else { "private" };
        format!("{audience}, max-age={max_age}").try_into().unwrap_or(NO_CACHE)
    }

    /// Completes the fields of a stored response, which is `age` old. Unless it `is_reusable`,
    /// other caches must ask again before they use it.
    pub(super) fn announce(
        &self,
        stored: &Stored,
        age: Duration,
        is_reusable: bool,
        headers: &mut HeaderMap,
    ) {
        let age = age.saturating_add(stored.initial_age).as_secs();
        if !self.sets_headers {
            // Such a layer writes no lifetime. One in the entry is from a layer that does, or from a
            // handler under an earlier release, and must not reach shared caches by accident.
            let control = stored.lifetime.and_then(|lifetime| match lifetime {
                Lifetime::MaxAge(max_age) if !self.has_closure() => Some(self.control(max_age)),
                Lifetime::MaxAge(_) => Some(NO_CACHE),
                other => other.value(),
            });
            headers.extend(control.map(|it| (CACHE_CONTROL, it)));
            self.add_vary_if_reusable(headers);
            if headers.contains_key(AGE) || (has_lifetime(headers) && age > 0) {
                headers.insert(AGE, age.into());
            }
            return;
        }
        let announced = self.announced();
        // Nor can `Vary` name the requests that `skip` would pass through.
        let is_reusable = is_reusable && !self.has_closure() && self.skip.is_none();
        let control = || match stored.lifetime {
            Some(Lifetime::MaxAge(max_age)) if is_reusable => {
                if max_age == announced.max_age {
                    announced.control.clone()
                } else {
                    self.control(max_age)
                }
            }
            _ => NO_CACHE,
        };
        headers.entry(CACHE_CONTROL).or_insert_with(control);
        match &announced.vary {
            Some(vary) if stored.vary.is_empty() => drop(headers.insert(VARY, vary.clone())),
            _ => add_to_vary(headers, &[&stored.vary[..], &announced.names].concat()),
        }
        // Under a closure, a date cannot tell one user's response from another's.
        if let Some(etag) = &stored.etag
            && (self.has_closure() || !headers.contains_key(LAST_MODIFIED))
        {
            headers.insert(ETAG, etag.clone());
        }
        headers.insert(AGE, age.into());
    }

    /// Adds the layer's `Vary` to a response that other caches may keep by the handler's own fields.
    /// Else one that passed through could later be validated, by a 304, for another user.
    pub(super) fn add_vary_if_reusable(&self, headers: &mut HeaderMap) {
        if has_lifetime(headers)
            || headers.contains_key(LAST_MODIFIED)
            || headers.contains_key(ETAG)
        {
            add_to_vary(headers, &self.announced().names);
        }
    }
}

fn has_lifetime(headers: &HeaderMap) -> bool {
    headers.contains_key(CACHE_CONTROL) || headers.contains_key(EXPIRES)
}

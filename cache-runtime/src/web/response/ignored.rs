//! Cookies and query fields that the application does not read.

use axum::extract::OriginalUri;
use http::header::COOKIE;
use http::request::Parts;
use http::uri::PathAndQuery;
use http::{HeaderValue, Uri};
use wildmatch::WildMatch;

#[derive(Clone, Default)]
pub(super) struct Ignored {
    cookies: Vec<WildMatch>,
    query: Vec<WildMatch>,
}

/// The parts of a request as they came, where they were changed.
#[derive(Default)]
#[must_use]
pub(super) struct Originals {
    cookies: Vec<HeaderValue>,
    uri: Option<Uri>,
    original_uri: Option<Uri>,
}

fn patterns(names: impl IntoIterator<Item: AsRef<str>>) -> impl Iterator<Item = WildMatch> {
    names.into_iter().map(|name| WildMatch::new(name.as_ref()))
}

impl Ignored {
    pub(super) fn add_cookies(&mut self, names: impl IntoIterator<Item: AsRef<str>>) {
        self.cookies.extend(patterns(names));
    }

    pub(super) fn add_query(&mut self, names: impl IntoIterator<Item: AsRef<str>>) {
        self.query.extend(patterns(names));
    }

    /// The handler loses them too. Else one that did read them would answer for everyone.
    pub(super) fn remove_from(&self, parts: &mut Parts) -> Option<Box<Originals>> {
        if self.cookies.is_empty() && self.query.is_empty() {
            return None;
        }
        let mut originals =
            Box::new(Originals { uri: self.clean_uri(&mut parts.uri), ..Originals::default() });
        if let Some(OriginalUri(uri)) = parts.extensions.get_mut() {
            originals.original_uri = self.clean_uri(uri);
        }
        let lines = parts.headers.get_all(COOKIE);
        if lines.iter().flat_map(cookies).any(|cookie| self.ignores_cookie(cookie)) {
            originals.cookies = lines.iter().cloned().collect();
            parts.headers.remove(COOKIE);
            let kept =
                originals.cookies.iter().flat_map(cookies).filter(|it| !self.ignores_cookie(it));
            let line = kept.collect::<Vec<_>>().join(&b"; "[..]);
            if let Some(line) = HeaderValue::from_bytes(&line).ok().filter(|it| !it.is_empty()) {
                parts.headers.insert(COOKIE, line);
            }
        }
        Some(originals)
    }

    fn ignores_cookie(&self, cookie: &[u8]) -> bool {
        let name = cookie.split(|&byte| byte == b'=').next().unwrap_or_default().trim_ascii();
        self.cookies.iter().any(|pattern| pattern.matches(&String::from_utf8_lossy(name)))
    }

    /// Returns the URI as it was, if it has changed.
    fn clean_uri(&self, uri: &mut Uri) -> Option<Uri> {
        let is_ignored = |field: &&str| {
            let name = form_urlencoded::parse(field.as_bytes()).next().unwrap_or_default().0;
            self.query.iter().any(|pattern| pattern.matches(&name))
        };
        let fields = uri.query()?.split('&');
        fields.clone().find(is_ignored)?;
        let target = match fields.filter(|field| !is_ignored(field)).collect::<Vec<_>>().join("&") {
            query if query.is_empty() => uri.path().into(),
            query => format!("{}?{query}", uri.path()),
        };
        let mut parts = uri.clone().into_parts();
        parts.path_and_query = Some(PathAndQuery::try_from(target).ok()?);
        Some(std::mem::replace(uri, Uri::from_parts(parts).ok()?))
    }
}

fn cookies(line: &HeaderValue) -> impl Iterator<Item = &[u8]> {
    line.as_bytes().split(|&byte| byte == b';').map(<[u8]>::trim_ascii).filter(|it| !it.is_empty())
}

impl Originals {
    /// For a request that passes through after all.
    pub(super) fn restore(self, parts: &mut Parts) {
        if let Some(uri) = self.uri {
            parts.uri = uri;
        }
        if let Some(uri) = self.original_uri {
            parts.extensions.insert(OriginalUri(uri));
        }
        if !self.cookies.is_empty() {
            parts.headers.remove(COOKIE);
        }
        for line in self.cookies {
            parts.headers.append(COOKIE, line);
        }
    }
}

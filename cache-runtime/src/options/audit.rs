//! Which hits are audited: a share that the builder or `CACHE_AUDIT` sets.

use std::ffi::OsStr;
use std::fmt::Display;
use std::io::Write;
use std::sync::Once;

use crate::base::error::Error;

const VARIABLE: &str = "CACHE_AUDIT";

/// Says on standard error why something is not audited. Tests seldom have a subscriber, and would
/// seem to have passed.
pub(crate) fn tell_tester(reason: impl Display) {
    let _ = writeln!(std::io::stderr(), "cache-runtime: {reason}");
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Audit {
    share: f64,
    pub(crate) panics: bool,
}

impl Audit {
    pub(crate) const OFF: Self = Self { share: 0.0, panics: false };

    pub(crate) fn share(share: f64) -> Result<Self, Error> {
        if (0.0..=1.0).contains(&share) {
            return Ok(Self { share, panics: false });
        }
        Err(Error::Config(format!("the audit is off, as its share is {share} and not from 0 to 1")))
    }

    pub(crate) fn from_env() -> Result<Self, Error> {
        static COMPLAINT: Once = Once::new();
        Self::parse(&std::env::var_os(VARIABLE).unwrap_or_default()).inspect_err(|cause| {
            COMPLAINT.call_once(|| tell_tester(cause));
        })
    }

    fn parse(value: &OsStr) -> Result<Self, Error> {
        match value.to_string_lossy().trim() {
            "" => Ok(Self::OFF),
            text if text.eq_ignore_ascii_case("panic") => Ok(Self { share: 1.0, panics: true }),
            text => text.parse().ok().and_then(|share| Self::share(share).ok()).ok_or_else(|| {
                Error::Config(format!(
                    "the audit is off, as {VARIABLE} is {text:?} and not `panic` or a share from 0 to 1"
                ))
            }),
        }
    }

    #[inline(always)]
    pub(crate) fn is_on(self) -> bool {
        self.share > 0.0
    }

    /// Whether to audit the next hit.
    #[inline(always)]
    pub(crate) fn draws(self) -> bool {
        self.is_on() && fastrand::f64() < self.share
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_variable_is_a_share_or_panic() {
        let parse = |text: &str| Audit::parse(text.as_ref()).ok().map(|it| (it.share, it.panics));
        assert_eq!(parse(""), Some((0.0, false)));
        assert_eq!(parse("0.25\r"), Some((0.25, false)));
        assert_eq!(parse("1"), Some((1.0, false)));
        assert_eq!(parse("PANIC"), Some((1.0, true)));
        assert_eq!(["5", "-1", "NaN", "1%", "true"].map(parse), [None; 5]);
    }
}

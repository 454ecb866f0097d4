//! Durations: literals that are checked here, and expressions that the compiler checks.

use std::time::Duration;

use proc_macro2::TokenStream;
use quote::{ToTokens, quote};
use syn::{Error, Expr, ExprLit, Lit, Result};

use super::bare;

const SECOND: u128 = 1_000_000_000;
const UNITS: &[(&[&str], u128)] = &[
    (&["ns"], 1),
    (&["us", "µs"], 1_000),
    (&["ms", "msec", "millis", "millisecond", "milliseconds"], 1_000_000),
    (&["s", "sec", "secs", "second", "seconds"], SECOND),
    (&["m", "min", "mins", "minute", "minutes"], 60 * SECOND),
    (&["h", "hr", "hrs", "hour", "hours"], 3_600 * SECOND),
    (&["d", "day", "days"], 86_400 * SECOND),
    (&["w", "week", "weeks"], 604_800 * SECOND),
];
const EXAMPLES: &str =
    r#"write a number and a unit, as in "250ms", "1.5s", "1h30m" or "2d", or "forever""#;

#[derive(Clone)]
pub(crate) enum Time {
    Fixed(Duration),
    Expression(Box<Expr>),
}

impl Time {
    pub(super) fn from_expr(expr: Expr) -> Result<Self> {
        let parsed = match bare(&expr) {
            Expr::Lit(ExprLit { lit: Lit::Str(text), .. }) => parse(&text.value()),
            Expr::Lit(ExprLit { lit: Lit::Int(number), .. }) => {
                Err(unquoted(number.base10_digits(), number.suffix()))
            }
            Expr::Lit(ExprLit { lit: Lit::Float(number), .. }) => {
                Err(unquoted(number.base10_digits(), number.suffix()))
            }
            Expr::Lit(_) => Err(format!("this is not a duration; {EXAMPLES}")),
            Expr::Path(path) if path.path.is_ident("forever") || path.path.is_ident("request") => {
                Err(format!(r#"write this in quotes: "{}""#, path.to_token_stream()))
            }
            _ => return Ok(Self::Expression(Box::new(expr))),
        };
        parsed.map(Self::Fixed).map_err(|message| Error::new_spanned(expr, message))
    }

    pub(crate) fn is_zero(&self) -> bool {
        matches!(self, Self::Fixed(Duration::ZERO))
    }
}

impl ToTokens for Time {
    fn to_tokens(&self, tokens: &mut TokenStream) {
        match self {
            Self::Fixed(duration) => {
                let (seconds, nanos) = (duration.as_secs(), duration.subsec_nanos());
                tokens.extend(quote!(::core::time::Duration::new(#seconds, #nanos)));
            }
            Self::Expression(expr) => expr.to_tokens(tokens),
        }
    }
}

fn unquoted(number: &str, suffix: &str) -> String {
    if unit(suffix).is_some() {
        format!(r#"write this in quotes: "{number}{suffix}""#)
    } else {
        no_unit(number)
    }
}

fn no_unit(number: &str) -> String {
    format!(
        r#"{number} has no unit; write "{number}s" for seconds, "{number}ms" for milliseconds or "{number}m" for minutes"#
    )
}

fn unit(name: &str) -> Option<u128> {
    UNITS.iter().find(|(names, _)| names.contains(&name)).map(|(_, nanos)| *nanos)
}

fn parse(text: &str) -> std::result::Result<Duration, String> {
    if text == "forever" {
        return Ok(Duration::MAX);
    }
    let malformed = || format!("{text:?} is not a duration; {EXAMPLES}");
    let too_long = || format!(r#"{text:?} is too long; write "forever""#);
    let (mut rest, mut total) = (text.trim(), 0_u128);
    loop {
        let (number, tail) = split_where(rest, |it| !it.is_ascii_digit() && it != '.');
        let (name, tail) = split_where(tail.trim_start(), |it| !it.is_alphabetic());
        let (whole, fraction) = number.split_once('.').unwrap_or((number, "0"));
        if whole.is_empty() || fraction.is_empty() || fraction.len() > 18 {
            return Err(malformed());
        }
        let nanos = match (unit(name), name) {
            (Some(nanos), _) => nanos,
            (None, "") if tail.is_empty() => return Err(no_unit(number)),
            (None, "") => return Err(malformed()),
            (None, "M") => {
                return Err(format!(
                    r#""{number}M" could be minutes or months; write "{number}m" for minutes, or give days, as in "30d""#
                ));
            }
            (None, _) if unit(&name.to_lowercase()).is_some() => {
                return Err(format!(r#"units are in lower case; write "{}""#, text.to_lowercase()));
            }
            (None, _) => {
                return Err(format!(
                    "`{name}` is not a unit; the units are ns, us, ms, s, m, h, d and w"
                ));
            }
        };
        let scale = fraction.bytes().fold(1, |scale, _| scale * 10);
        let fraction = fraction.parse::<u128>().map_err(|_| malformed())? * nanos / scale;
        let whole = whole.parse::<u64>().map_err(|_| too_long())?;
        total = total.saturating_add(u128::from(whole) * nanos + fraction);
        rest = tail.trim_start();
        if rest.is_empty() {
            return (total <= Duration::MAX.as_nanos())
                .then(|| Duration::from_nanos_u128(total))
                .ok_or_else(too_long);
        }
    }
}

fn split_where(text: &str, ends: impl Fn(char) -> bool) -> (&str, &str) {
    text.split_at(text.find(ends).unwrap_or(text.len()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn literals_mean_what_they_say() {
        for (text, millis) in [
            ("250ms", 250),
            ("1.5s", 1_500),
            ("30 sec", 30_000),
            ("1h30m", 5_400_000),
            ("1h 30m", 5_400_000),
            ("2d", 172_800_000),
            ("0s", 0),
            ("0.001s", 1),
        ] {
            assert_eq!(parse(text), Ok(Duration::from_millis(millis)), "{text}");
        }
    }

    #[test]
    fn anything_doubtful_is_refused() {
        for text in [
            "",
            " ",
            "30",
            "1h30",
            "5M",
            "5S",
            "-1s",
            ".5s",
            "1.s",
            "1.2.3s",
            "s",
            "1y",
            "1s,",
            "99999999999999999w",
        ] {
            assert!(parse(text).is_err(), "{text}");
        }
    }
}

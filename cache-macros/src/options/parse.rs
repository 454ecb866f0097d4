//! From the tokens between an attribute's parentheses to [`Options`].

use std::time::Duration;

use proc_macro2::{Ident, TokenStream};
use syn::ext::IdentExt;
use syn::parse::{ParseStream, Parser};
use syn::punctuated::Punctuated;
use syn::{Error, Expr, ExprLit, Lit, LitBool, LitStr, Path, Result, Token, parenthesized, token};

use super::{Batch, Given, Options, Settings, Time, bare, foreign};
use crate::tokens::suggestion;

/// The options of `#[cached_query]`, each with an example.
const QUERY: &[(&str, &str)] = &[
    ("ttl", r#"ttl = "30s""#),
    ("swr", r#"swr = "10s""#),
    ("prefix", r#"prefix = "users""#),
    ("name", r#"name = "user_by_id""#),
    ("skip", "skip(pool, client)"),
    ("key", "key = user.id"),
    ("vary", "vary = self.tenant_id"),
    ("tags", r#"tags = ["user:{id}"]"#),
    ("batch", "batch(id in ids)"),
    ("none_ttl", r#"none_ttl = "5s""#),
    ("jitter", "jitter"),
    ("max_entries", "max_entries = 1000"),
    ("idle", r#"idle = "10m""#),
    ("inherit_ttl", "inherit_ttl"),
    ("fallback", r#"fallback = "10m""#),
    ("fallback_if", "fallback_if = |error| error.is_timeout()"),
    ("fallback_first", "fallback_first"),
    ("retry_after", r#"retry_after = "5s""#),
    ("detach", "detach"),
    ("soft_timeout", r#"soft_timeout = "100ms""#),
    ("bg_update", r#"bg_update(period = "5s")"#),
    ("concurrency", "concurrency = 8"),
    ("max_wait", r#"max_wait = "30s""#),
    ("cache_if", "cache_if = |rows| !rows.is_empty()"),
    ("bypass_if", "bypass_if = user.is_admin"),
    ("pool_only", "pool_only"),
    ("weigh", "weigh = |rows| rows.len() * 64"),
    ("remote", r#"remote(local_ttl = "5s")"#),
    ("audit", "audit = false"),
    ("sync", "sync"),
    ("allow", "allow(open_transaction)"),
    ("cache", "cache = self.cache"),
    ("crate", "crate = my_cache"),
];

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Attribute {
    Query,
    Proxy,
    Invalidate,
}

impl Attribute {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Query => "cached_query",
            Self::Proxy => "cache_proxy",
            Self::Invalidate => "cache_invalidate",
        }
    }

    fn options(self) -> Vec<String> {
        let all = QUERY.iter().map(|(name, _)| *name).chain(["exclude"]);
        let takes = |name: &&str| match self {
            Self::Query => *name != "exclude",
            Self::Proxy => !["name", "key", "batch", "sync"].contains(name),
            Self::Invalidate => {
                ["tags", "prefix", "pool_only", "sync", "cache", "crate"].contains(name)
            }
        };
        all.filter(takes).map(String::from).collect()
    }

    fn check(self, name: &Ident) -> Result<()> {
        let (text, options) = (name.to_string(), self.options());
        let message = match (self, text.as_str()) {
            _ if options.contains(&text) => return Ok(()),
            (Self::Proxy, "name" | "key") => {
                format!("`{name}` belongs to one method, not to a block; put `#[cached_query({name} = ..)]` on that method")
            }
            (Self::Proxy, "batch") => "`batch` belongs to one method, not to a block; put `#[cached_query(batch(..))]` on that method".into(),
            (Self::Proxy, "sync") => "a block never caches its plain `fn`s by default; put `#[cached_query(sync)]` or `#[cache_invalidate(sync)]` on each one".into(),
            (Self::Query, "exclude") => "`exclude` is an option of `#[cache_proxy]`; to leave an argument out of the key, write `skip(..)`".into(),
            (Self::Query | Self::Proxy, "local_ttl") => r#"`local_ttl` is a setting of `remote`; write `remote(local_ttl = "5s")`"#.into(),
            (Self::Query | Self::Proxy, _) if let Some(ours) = foreign::equivalent(&text) => {
                format!("`#[{}]` has no option `{name}`; {ours}", self.name())
            }
            _ => format!("`#[{}]` has no option `{name}`; {}", self.name(), suggestion(&text, &options, "options")),
        };
        Err(Error::new(name.span(), message))
    }

    pub(crate) fn parse(self, tokens: TokenStream) -> Result<Options> {
        let parser = |input: ParseStream<'_>| {
            let (mut options, mut seen) = (Options::default(), Vec::new());
            while !input.is_empty() {
                let example = if self == Self::Invalidate {
                    r#"tags = ["user:{id}"]"#
                } else {
                    r#"ttl = "30s""#
                };
                let name = Ident::parse_any(input).map_err(|error| {
                    Error::new(error.span(), format!("expected an option, such as `{example}`"))
                })?;
                self.check(&name)?;
                once(&mut seen, &name)?;
                Value { name, input }.store_in(&mut options)?;
                if !input.is_empty() {
                    input.parse::<Token![,]>().map_err(|error| {
                        Error::new(error.span(), "expected `,` before the next option")
                    })?;
                }
            }
            Ok(options)
        };
        parser.parse2(tokens)
    }
}

pub(super) fn once(seen: &mut Vec<Ident>, name: &Ident) -> Result<()> {
    if seen.contains(name) {
        let fix = match name.to_string().as_str() {
            "skip" | "tags" | "exclude" | "allow" => "merge them into one list",
            "vary" => "merge them into a tuple, as in `vary = (a, b)`",
            _ => "remove one of them",
        };
        return Err(Error::new(name.span(), format!("`{name}` is given twice; {fix}")));
    }
    seen.push(name.clone());
    Ok(())
}

/// What follows an option's name.
struct Value<'a> {
    name: Ident,
    input: ParseStream<'a>,
}

impl Value<'_> {
    fn store_in(self, options: &mut Options) -> Result<()> {
        match self.name.to_string().as_str() {
            "ttl" => options.ttl = self.given(self.ttl()?),
            "swr" => options.swr = self.given(self.time()?),
            "prefix" => options.prefix = self.given(self.prefix()?),
            "name" => options.name = self.given(self.text()?),
            "skip" => {
                options.skip =
                    self.names()?.into_iter().filter_map(|name| self.given(name)).collect();
            }
            "key" => options.key = self.given(self.expr()?),
            "vary" => options.vary = vec![self.expr()?],
            "tags" => options.tags = self.list()?,
            "batch" => options.batch = self.given(self.batch()?),
            "none_ttl" => options.none_ttl = self.given(self.time()?),
            "jitter" => options.jitter = self.given(self.flag()?),
            "max_entries" => {
                options.max_entries = self.given(self.count("nothing could ever be stored")?);
            }
            "idle" => options.idle = self.given(self.time()?),
            "inherit_ttl" => options.inherit_ttl = self.given(self.flag()?),
            "fallback" => options.fallback = self.given(self.fallback()?),
            "fallback_if" => options.fallback_if = self.given(self.code()?),
            "fallback_first" => options.fallback_first = self.given(self.flag()?),
            "retry_after" => options.retry_after = self.given(self.time()?),
            "detach" => options.detach = self.given(self.flag()?),
            "soft_timeout" => options.soft_timeout = self.given(self.time()?),
            "bg_update" => {
                options.bg_update = self.given(self.settings(&["delay", "period", "idle"])?);
            }
            "concurrency" => {
                options.concurrency = self.given(self.count("no body could ever run")?);
            }
            "max_wait" => options.max_wait = self.given(self.time()?),
            "cache_if" => options.cache_if = self.given(self.code()?),
            "bypass_if" => options.bypass_if = self.given(self.code()?),
            "pool_only" => options.pool_only = self.given(self.flag()?),
            "weigh" => options.weigh = self.given(self.code()?),
            "remote" => options.remote = self.given(self.settings(&["local_ttl"])?),
            "audit" => options.audit = self.given(self.flag()?),
            "sync" => options.sync = self.given(self.flag()?),
            "allow" => options.allow = self.warnings()?,
            "cache" => options.cache = self.given(self.code()?),
            "crate" => options.krate = self.given(self.path()?),
            _ => options.exclude = self.names()?,
        }
        Ok(())
    }

    #[expect(clippy::unnecessary_wraps, reason = "every caller assigns it to an `Option`")]
    fn given<T>(&self, value: T) -> Option<Given<T>> {
        Some(Given { name: self.name.clone(), value, inherited: false })
    }

    fn expected(&self, what: &str) -> String {
        let example = QUERY
            .iter()
            .find(|(name, _)| self.name == name)
            .map_or("exclude(method)", |(_, example)| example);
        format!("`{}` takes {what}, as in `{example}`", self.name)
    }

    fn is_bare(&self) -> bool {
        self.input.is_empty() || self.input.peek(Token![,])
    }

    fn equals(&self) -> Result<()> {
        if self.input.parse::<Token![=]>().is_err() || self.is_bare() {
            return Err(Error::new(self.name.span(), self.expected("`=` and a value")));
        }
        Ok(())
    }

    fn expr(&self) -> Result<Expr> {
        self.equals()?;
        self.input.parse()
    }

    fn code(&self) -> Result<Expr> {
        let expr = self.expr()?;
        match string(&expr) {
            Some(text) => Err(Error::new(text.span(), self.expected("plain Rust without quotes"))),
            None => Ok(expr),
        }
    }

    fn path(&self) -> Result<Path> {
        self.equals()?;
        Path::parse_mod_style(self.input)
            .map_err(|error| Error::new(error.span(), self.expected("a path without quotes")))
    }

    fn text(&self) -> Result<LitStr> {
        let expr = self.expr()?;
        let text = string(&expr).filter(|text| !text.value().is_empty()).cloned();
        text.ok_or_else(|| Error::new_spanned(expr, self.expected("a string that is not empty")))
    }

    fn prefix(&self) -> Result<Expr> {
        let expr = self.expr()?;
        let is_constant = |path: &Path| {
            path.segments
                .last()
                .is_some_and(|it| !it.ident.to_string().starts_with(char::is_lowercase))
        };
        match bare(&expr) {
            Expr::Lit(ExprLit { lit: Lit::Str(text), .. }) if !text.value().is_empty() => Ok(expr),
            Expr::Path(path)
                if path.path.segments.first().is_some_and(|head| head.ident == "Self") =>
            {
                Err(Error::new_spanned(
                    expr,
                    "a prefix is the same for every `Self`; name the type here, or write the string",
                ))
            }
            Expr::Path(path) if is_constant(&path.path) => Ok(expr),
            Expr::Macro(_) => Ok(expr),
            _ => Err(Error::new_spanned(
                expr,
                self.expected("a constant string that is not empty")
                    + "; for a group that depends on an argument, use `tags`",
            )),
        }
    }

    fn time(&self) -> Result<Time> {
        Time::from_expr(self.expr()?)
    }

    fn ttl(&self) -> Result<Option<Time>> {
        let expr = self.expr()?;
        if string(&expr).is_some_and(|text| text.value() == "request") {
            return Ok(None);
        }
        Time::from_expr(expr).map(Some)
    }

    fn fallback(&self) -> Result<Time> {
        if !self.is_bare() && !self.input.peek2(LitBool) {
            return self.time();
        }
        Ok(Time::Fixed(Duration::from_hours(self.flag()?.into())))
    }

    fn flag(&self) -> Result<bool> {
        if self.is_bare() {
            return Ok(true);
        }
        let value = self.equals().and_then(|()| self.input.parse::<LitBool>());
        let message = || {
            format!("`{0}` is switched on by writing `{0}`, and off with `{0} = false`", self.name)
        };
        value.map(|it| it.value).map_err(|error| Error::new(error.span(), message()))
    }

    fn count(&self, with_zero: &str) -> Result<Expr> {
        let expr = self.code()?;
        if matches!(bare(&expr), Expr::Lit(ExprLit { lit: Lit::Int(count), .. }) if count.base10_digits() == "0")
        {
            return Err(Error::new_spanned(
                expr,
                format!(
                    "with `{} = 0` {with_zero}; allow at least 1, or remove the option for no limit",
                    self.name
                ),
            ));
        }
        Ok(expr)
    }

    fn list(&self) -> Result<Vec<Expr>> {
        let expr = self.expr()?;
        match bare(&expr) {
            Expr::Array(array) => Ok(array.elems.iter().cloned().collect()),
            _ => Err(Error::new_spanned(
                expr,
                self.expected("a list in brackets")
                    + "; for any number of them, a read's body calls `control::add_tag`, and a write's `Cache::current().invalidate_tag`",
            )),
        }
    }

    fn names(&self) -> Result<Vec<Ident>> {
        let error = |span| Error::new(span, self.expected("names in parentheses"));
        if !self.input.peek(token::Paren) {
            return Err(error(self.name.span()));
        }
        let inside;
        parenthesized!(inside in self.input);
        let names =
            Punctuated::<Ident, Token![,]>::parse_terminated_with(&inside, Ident::parse_any);
        Ok(names.map_err(|it| error(it.span()))?.into_iter().collect())
    }

    fn batch(&self) -> Result<Batch> {
        if !self.input.peek(token::Paren) {
            return Err(Error::new(
                self.name.span(),
                self.expected("one id and its list in parentheses"),
            ));
        }
        let inside;
        parenthesized!(inside in self.input);
        inside.parse()
    }

    fn warnings(&self) -> Result<Vec<Ident>> {
        let (names, known) =
            (self.names()?, ["open_transaction", "stored_failure"].map(String::from));
        let Some(name) = names.iter().find(|name| !known.contains(&name.to_string())) else {
            return Ok(names);
        };
        let fix = match name.to_string().as_str() {
            "self" | "self_not_in_key" => {
                "to say that all instances may share entries, write `skip(self)`".into()
            }
            "cached_write" | "unchecked_method" => {
                "mark the method, or name it in `exclude(..)`".into()
            }
            name => suggestion(name, &known, "warnings that it takes"),
        };
        Err(Error::new(name.span(), format!("`allow` does not take `{name}`; {fix}")))
    }

    fn settings(&self, known: &[&str]) -> Result<Settings> {
        if !self.input.peek(token::Paren) {
            let on = self.flag().map_err(|it| {
                Error::new(
                    it.span(),
                    self.expected("nothing, `= false`, or settings in parentheses"),
                )
            })?;
            return Ok(on.then(Vec::new));
        }
        let inside;
        parenthesized!(inside in self.input);
        let known: Vec<_> = known.iter().map(ToString::to_string).collect();
        let (mut settings, mut seen) = (Vec::new(), Vec::new());
        while !inside.is_empty() {
            let malformed =
                |error: Error| Error::new(error.span(), self.expected("named durations"));
            let name: Ident = inside.parse().map_err(malformed)?;
            if !known.contains(&name.to_string()) {
                let fix = suggestion(&name.to_string(), &known, "settings");
                return Err(Error::new(
                    name.span(),
                    format!("`{}` has no setting `{name}`; {fix}", self.name),
                ));
            }
            once(&mut seen, &name)?;
            inside.parse::<Token![=]>().map_err(malformed)?;
            settings.push((name, Time::from_expr(inside.parse()?)?));
            if !inside.is_empty() {
                inside.parse::<Token![,]>()?;
            }
        }
        Ok(Some(settings))
    }
}

pub(crate) fn string(expr: &Expr) -> Option<&LitStr> {
    if let Expr::Lit(ExprLit { lit: Lit::Str(text), .. }) = bare(expr) { Some(text) } else { None }
}

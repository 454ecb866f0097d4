//! Misuse that can be seen without types.

use quote::ToTokens;
use syn::ext::IdentExt;
use syn::{Error, GenericArgument, Result, TypeParamBound};

use super::{Query, executor};
use crate::function::{Input, Passing};
use crate::options::string;
use crate::tokens::{find_captured_self, find_ident, suggestion};
use crate::types::SingleUse;
use crate::{emit, tags, types};

pub(super) const WRITING_VERBS: &[&str] =
    &["create", "insert", "update", "upsert", "delete", "remove", "save", "set", "add"];

/// Traits that are known not to imply `'static`, as one of the user's may.
const BORROWING_TRAITS: &[&str] = &[
    "AsRef",
    "Borrow",
    "Clone",
    "ConnectionTrait",
    "Copy",
    "Debug",
    "Display",
    "GenericClient",
    "Into",
    "IntoIterator",
    "Iterator",
    "Send",
    "Serialize",
    "Sync",
    "ToString",
];

fn allows_borrows(bound: &TypeParamBound) -> bool {
    let TypeParamBound::Trait(bound) = bound else { return !types::is_static(bound) };
    bound.path.segments.last().is_some_and(|name| {
        let has_lifetime =
            matches!(types::arguments(name).next(), Some(GenericArgument::Lifetime(_)));
        BORROWING_TRAITS.iter().any(|it| name.ident == it)
            || (has_lifetime && executor::is_executor_trait(name))
    })
}

impl Query<'_> {
    /// `has_all_inputs` is false where a `cfg` has left some out.
    pub(crate) fn validate(&self, has_all_inputs: bool) -> Result<()> {
        if !self.is_marked {
            self.check_is_read()?;
        }
        if has_all_inputs {
            self.check_skip()?;
        }
        if let Some(batch) = &self.options.batch {
            self.check_batch(&batch.value)?;
        }
        self.check_key()?;
        self.check_pool_only(has_all_inputs)?;
        tags::check_prefix(&self.options, self.function)?;
        self.check_value()?;
        self.check_background()?;
        let options = &self.options;
        let expressions = [&options.key, &options.cache, &options.bypass_if]
            .into_iter()
            .flatten()
            .map(|it| &it.value);
        emit::check_receiver(self.function, expressions.chain(&options.vary).chain(&options.tags))
    }

    fn check_is_read(&self) -> Result<()> {
        let (function, name) = (self.function, &self.function.item.sig.ident);
        let text = name.unraw().to_string();
        let verb = text.split('_').find(|word| !word.is_empty()).unwrap_or_default();
        let reason = if function
            .receiver
            .as_ref()
            .is_some_and(|it| types::contents(&it.ty).mutable_borrow.is_some())
        {
            "it takes `&mut self`".into()
        } else if types::is_unit(types::value_of(&function.output)) {
            "it returns nothing".into()
        } else if WRITING_VERBS.contains(&verb) {
            format!("its name begins with `{verb}`")
        } else {
            return Ok(());
        };
        let message = format!(
            "`{name}` looks like a write, because {reason}, and caching a write would lose it\n\
             help: mark it `#[cache_invalidate]` to drop this block's entries when it runs\n\
             help: or add `exclude({name})` to `#[cache_proxy]` to leave it alone\n\
             help: or mark it `#[cached_query]` if it really is a read"
        );
        Err(Error::new(name.span(), message))
    }

    fn check_skip(&self) -> Result<()> {
        let own = self.options.skip.iter().filter(|name| !name.inherited).map(|name| &name.value);
        for name in own {
            let text = name.unraw().to_string();
            let is_receiver = text == "self" && self.function.receiver.is_some();
            if !is_receiver && self.function.input(&text).is_none() {
                let fix = suggestion(&text, &self.function.input_names(), "arguments");
                let message = format!(
                    "`{}` has no argument `{name}` to skip; {fix}",
                    self.function.item.sig.ident
                );
                return Err(Error::new(name.span(), message));
            }
        }
        Ok(())
    }

    fn check_key(&self) -> Result<()> {
        for Input { ident, ty, .. } in self.keyed_inputs() {
            if types::contents(ty).mutable_borrow.is_some() {
                let message = format!(
                    "`{ident}` is a `&mut`, and a hit would skip whatever the body does to it; take it by `&`, or if it is a connection, write `skip({ident})`, with the feature `sqlx-0_9` or `sqlx-0_8` or else with each database transaction in `cache_runtime::transaction()`"
                );
                return Err(Error::new_spanned(ty, message));
            }
        }
        // Other attributes take code in strings. Here it would be one constant key for all calls.
        for text in self.key_expressions().filter_map(string) {
            let value = text.value();
            let first_word =
                value.trim_start_matches(['#', '&']).split(['.', ',']).next().unwrap_or_default();
            if value.contains(['{', '('])
                || first_word == "self"
                || self.function.input(first_word).is_some()
            {
                let message = "this is a constant string, the same for every call; write plain Rust without quotes, as in `id` or `(self.tenant, id)`";
                return Err(Error::new(text.span(), message));
            }
        }
        Ok(())
    }

    fn check_pool_only(&self, has_all_inputs: bool) -> Result<()> {
        let is_idle = has_all_inputs && self.pool_only_inputs().is_empty();
        let Some(given) =
            self.options.pool_only.as_ref().filter(|it| it.value && !it.inherited && is_idle)
        else {
            return Ok(());
        };
        let message = "`pool_only` decides by the type of a generic executor that is left out of the key, and this function has none; write `skip(db)` for an argument such as `db: impl PgExecutor<'_>`, or remove `pool_only`";
        Err(Error::new(given.name.span(), message))
    }

    fn check_value(&self) -> Result<()> {
        let Some(borrow) = types::borrow_in_value(&self.function.output) else { return Ok(()) };
        let message = if types::single_use(&self.function.output) == Some(SingleUse::Stream) {
            "a stream is read once, and this one borrows; cache the collected items, as a `Vec`, in a function of its own, and stream those"
        } else {
            "a cached value outlives the call, so it cannot borrow; return an owned type, such as `String` or `Arc<str>` for `&str`"
        };
        Err(Error::new(borrow, message))
    }

    fn check_background(&self) -> Result<()> {
        let Some(option) = self.options.background() else { return Ok(()) };
        let clause = self.function.item.sig.generics.where_clause.to_token_stream();
        let has_static_clause = find_ident(clause, "static").is_some();
        for input @ Input { ident, ty, passing, is_named, .. } in
            self.function.receiver.iter().chain(&self.function.inputs)
        {
            let pointee = types::as_borrow(ty)
                .or(types::as_optional_borrow(ty))
                .filter(|_| *passing != Passing::Value);
            let inner = pointee.map_or(ty, |reference| &reference.elem);
            let bounds = types::bounds_of(ty, &self.function.item.sig.generics)
                .filter(|_| !has_static_clause)
                .filter(|bounds| bounds.iter().all(|bound| allows_borrows(bound)));
            let fix = if types::contents(ty).mutable_borrow.is_some() {
                "a `&mut` cannot go along; take it by `&`, or pass a pool in place of a connection"
            } else if bounds.is_some()
                && executor::is_connection(input, &self.function.item.sig.generics)
            {
                "an executor may borrow a connection, which cannot go along; take the pool in its place, as in `&PgPool`"
            } else if bounds.is_some() {
                "this type may hold a borrow, which cannot go along; add the bounds `Send + 'static`, or take an owned type or a `&` to one"
            } else if types::contents(inner).borrow.is_some() {
                "only an outermost `&` or `Option<&T>` can be made owned; replace the borrow inside with an owned type, as in `&[String]` for `&[&str]`"
            } else {
                continue;
            };
            let name = if ident == "__self" {
                "self".into()
            } else if *is_named {
                ident.to_string()
            } else {
                "_".into()
            };
            let message = format!(
                "`{option}` runs the body in the background with its own `{name}`, and {fix}; or remove `{option}`"
            );
            return Err(Error::new_spanned(ty, message));
        }
        self.check_captured_self(&option.to_string())
    }

    /// The body gets its receiver under another name, which cannot be put into a string.
    pub(super) fn check_captured_self(&self, option: &str) -> Result<()> {
        let captured = self
            .function
            .receiver
            .as_ref()
            .and_then(|_| find_captured_self(self.function.body.clone()));
        let Some(format) = captured else { return Ok(()) };
        let message = format!(
            r#"with `{option}`, a format string cannot capture `self`; pass it after the string, as in `"{{:?}}", self`"#
        );
        Err(Error::new(format.span(), message))
    }
}

//! The option `batch(id in ids, by = .., wait = .., max = ..)`.

use proc_macro2::Ident;
use syn::parse::{Parse, ParseStream};
use syn::{Error, Expr, ExprLit, Lit, Result, Token};

use super::parse::once;
use super::{Time, bare, string};
use crate::tokens::suggestion;

#[derive(Clone)]
pub(crate) struct Batch {
    /// What tags call one id.
    pub(crate) element: Ident,
    pub(crate) list: Ident,
    pub(crate) by: Option<Expr>,
    pub(crate) wait: Option<(Ident, Time)>,
    pub(crate) max: Option<Expr>,
}

impl Parse for Batch {
    fn parse(input: ParseStream<'_>) -> Result<Self> {
        let head = || Ok((input.parse()?, input.parse::<Token![in]>()?, input.parse()?));
        let (element, _, list) = head().map_err(|error: Error| {
            Error::new(error.span(), "`batch` begins by naming one id and the argument that lists them, as in `batch(id in ids)`")
        })?;
        let (mut batch, mut seen) =
            (Self { element, list, by: None, wait: None, max: None }, Vec::new());
        while !input.is_empty() {
            let malformed = |error: Error| {
                Error::new(
                    error.span(),
                    r#"expected a setting, as in `batch(id in ids, wait = "1ms")`"#,
                )
            };
            input.parse::<Token![,]>().map_err(malformed)?;
            if input.is_empty() {
                break;
            }
            let name: Ident = input.parse().map_err(malformed)?;
            once(&mut seen, &name)?;
            input.parse::<Token![=]>().map_err(malformed)?;
            batch.set(name, input.parse()?)?;
        }
        match seen.iter().find(|name| *name == "max") {
            Some(max) if batch.wait.is_none() => Err(Error::new(
                max.span(),
                r#"`max` is the size at which merged calls start early, and never splits a list; add `wait = "1ms"`, or remove `max`"#,
            )),
            _ => Ok(batch),
        }
    }
}

impl Batch {
    fn set(&mut self, name: Ident, value: Expr) -> Result<()> {
        let is_zero = matches!(bare(&value), Expr::Lit(ExprLit { lit: Lit::Int(it), .. }) if it.base10_digits() == "0");
        match name.to_string().as_str() {
            "by" if string(&value).is_some() => {
                return Err(Error::new_spanned(
                    value,
                    "`by` takes plain Rust without quotes, as in `by = |row| row.id`",
                ));
            }
            "by" => self.by = Some(value),
            "wait" => self.wait = Some((name, Time::from_expr(value)?)),
            "max" if is_zero || string(&value).is_some() => {
                return Err(Error::new_spanned(
                    value,
                    "`max` takes a number of ids above zero, as in `max = 1000`",
                ));
            }
            "max" => self.max = Some(value),
            other => {
                let fix = suggestion(other, &["by", "wait", "max"].map(String::from), "settings");
                return Err(Error::new(
                    name.span(),
                    format!("`batch` has no setting `{name}`; {fix}"),
                ));
            }
        }
        Ok(())
    }
}

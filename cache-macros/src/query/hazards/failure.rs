//! A value that can hold a failure, which would be stored like any other.

use proc_macro2::TokenStream;
use syn::Type;

use super::{Place, Query, Warning};
use crate::tokens::code;
use crate::types::{self, last_segment, type_arguments};

/// Types that hold just what their parameters say.
const CONTAINERS: &[&str] =
    &["Option", "Vec", "VecDeque", "Box", "Arc", "HashMap", "BTreeMap", "IndexMap", "Json"];
/// Not worth a probe, which costs build time.
const PLAIN: &[&str] = &[
    "String", "str", "bool", "u8", "u16", "u32", "u64", "usize", "i16", "i32", "i64", "f32", "f64",
];

pub(super) fn warnings(query: &Query<'_>) -> Vec<Warning> {
    let (output, options) = (&query.function.output, &query.options);
    if options.cache_if.is_some() || options.allows("stored_failure") {
        return Vec::new();
    }
    let (runtime, value) = (options.runtime(), types::value_of(output));
    // With a `Result` on the outside, failures have a way of their own, and a status is a success.
    let status_counts = types::named_result(output).is_none();
    let of_part = |part: &Type| {
        let is_named = |name: &str| last_segment(part).is_some_and(|it| it.ident == name);
        let mut probe = Some(if std::ptr::eq(part, output) {
            // An alias, which may stand for the `Result` on the outside.
            code!((&&__cache_returns.value()).cache_failure())
        } else {
            code!((&&#runtime::of::<#part>()).cache_failure())
        });
        if status_counts && is_named("Response") && is_of_http(part) {
            probe = None;
        } else if status_counts {
            let or_status =
                |it: TokenStream| code!(#it.or((&&&#runtime::of::<#part>()).cache_status()));
            probe = probe.filter(|_| !is_named("StatusCode")).map(or_status);
        }
        warning(part, probe)
    };
    let mut parts = Vec::new();
    collect_parts(value, &mut parts);
    // An alias may be named as a `Result` is, and stand for something else.
    let is_alias = types::named_result(output).is_some_and(|it| it.ident != "Result");
    let of_alias = (is_alias && !types::contents(output).has_impl_trait).then(|| {
        let subject = code!(#runtime::of::<#output>());
        warning(
            output,
            Some(code!((&&#subject).cache_inner_failure().or((&&&#subject).cache_status()))),
        )
    });
    parts.into_iter().map(of_part).chain(of_alias).collect()
}

fn warning(culprit: &Type, probe: Option<TokenStream>) -> Warning {
    let message = "this can hold a failure, which would be cached like any other value: only an `Err` on the outside is not\n\
         help: return a `Result` on the outside, or keep only successes with `cache_if = |value| ..`\n\
         help: or add `allow(stored_failure)` if it is meant to be cached";
    Warning { name: "stored_failure", place: Place::of(culprit), message: message.into(), probe }
}

fn is_of_http(ty: &Type) -> bool {
    matches!(types::bare(ty), Type::Path(it) if it.path.segments.iter().any(|it| it.ident == "http"))
}

/// The types inside the tuples and containers that `ty` is written as.
fn collect_parts<'a>(ty: &'a Type, parts: &mut Vec<&'a Type>) {
    let is_one_of =
        |names: &[&str]| last_segment(ty).filter(|it| names.iter().any(|name| it.ident == name));
    match types::bare(ty) {
        Type::Tuple(tuple) => tuple.elems.iter().for_each(|ty| collect_parts(ty, parts)),
        Type::Array(array) => collect_parts(&array.elem, parts),
        Type::Slice(slice) => collect_parts(&slice.elem, parts),
        Type::Path(_) => match is_one_of(CONTAINERS) {
            Some(container) => type_arguments(container).for_each(|ty| collect_parts(ty, parts)),
            None if is_one_of(PLAIN).is_some() || types::contents(ty).has_impl_trait => {}
            None => parts.push(ty),
        },
        _ => {}
    }
}

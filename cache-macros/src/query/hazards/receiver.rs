//! A body that reads data in `self`, which is not in the key.

use proc_macro2::TokenStream;
use quote::ToTokens;

use super::{Place, Query, Warning};
use crate::query::reads::{self, Context, Read};
use crate::tokens::{code, find_captured_self, find_self};

/// The last words of fields that are taken for data where their type cannot be asked.
const DATA_WORDS: &[&str] = &["id", "name", "email", "url", "tenant", "slug"];

pub(super) fn statements(query: &Query<'_>) -> TokenStream {
    let (function, options) = (query.function, &query.options);
    let has_own_cache =
        options.cache.iter().any(|it| find_self(it.value.to_token_stream()).is_some());
    let Some(receiver) = function.receiver.as_ref().map(|it| &it.ident) else { return code!() };
    if has_own_cache || options.skip.iter().any(|it| it.value == "self") {
        return code!();
    }
    let keyed = query.key_expressions().flat_map(|it| reads::find(it.to_token_stream(), "self"));
    let keyed: Vec<_> = keyed.map(|read| read.path()).collect();

    let mut reads = reads::find(function.body.clone(), &receiver.to_string());
    reads.extend(
        find_captured_self(function.body.clone())
            .map(|format| Read::new(Vec::new(), Place::of(format), Context::default())),
    );

    let (runtime, mut seen, mut statements) = (options.runtime(), Vec::new(), TokenStream::new());
    for mut read in reads {
        let path = read.path();
        if keyed.iter().any(|keyed| is_within(&path, keyed) || is_within(keyed, &path)) {
            continue;
        }
        let is_named_as_data =
            path.rsplit(['.', '_']).next().is_some_and(|it| DATA_WORDS.contains(&it));
        if read.context.is_opaque && !is_named_as_data {
            read.fields.clear();
        }
        let (Read { fields, place, context, .. }, path) = (&read, read.path());
        if seen.contains(&path) || (fields.is_empty() && !keyed.is_empty()) {
            continue;
        }
        let subject = if fields.is_empty() {
            Some(code!(#runtime::of::<Self>()))
        } else {
            // A raw pointer, since a field of a packed struct cannot be borrowed.
            (!context.is_opaque)
                .then(|| code!(#runtime::of_place(&raw const #receiver #(.#fields)*)))
        };
        let warning = Warning {
            name: "self_not_in_key",
            place: *place,
            message: message(&path, !options.vary.is_empty()),
            probe: subject.map(|subject| code!((&&&&&&#subject).cache_data())),
        };
        let (cfgs, statement) = (&context.cfgs, warning.statement(&runtime));
        statements.extend(code!(#(# #cfgs)* #statement));
        seen.extend(cfgs.is_empty().then_some(path));
    }
    statements
}

fn is_within(path: &str, other: &str) -> bool {
    path.strip_prefix(other).is_some_and(|rest| rest.is_empty() || rest.starts_with('.'))
}

fn message(path: &str, has_vary: bool) -> String {
    let (what, example) = if path == "self" {
        ("uses `self`, which holds data and".to_owned(), "self.id")
    } else {
        (format!("reads `{path}`, which"), path)
    };
    let fix =
        if has_vary { format!("vary = (.., {example})") } else { format!("vary = {example}") };
    format!(
        "the body {what} is not in the key, so all instances get the value that the first one loaded\n\
         help: put what tells instances apart in the key, as in `{fix}`\n\
         help: or add `skip(self)` if all instances may share entries"
    )
}

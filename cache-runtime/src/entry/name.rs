//! A function's names, taken from the type name of a closure written inside it, such as
//! `shop::Repo<u8>::load<Uuid>::{{closure}}`.

/// The function with all its type parameters.
pub(super) fn full(type_name: &str) -> String {
    type_name.replace("::{{closure}}", "")
}

/// The function's path, without type parameters.
pub(super) fn path(type_name: &str) -> String {
    split(&full(type_name)).0
}

/// What tells the instances of one function apart: its type parameters, and `Self` in a trait.
pub(super) fn parameters(type_name: &str) -> String {
    let full = full(type_name);
    let (path, parameters) = split(&full);
    let self_type =
        path.strip_prefix('<').and_then(|path| path.split_once(" as ")).map(|(it, _)| it);
    format!("{}{parameters}", self_type.unwrap_or_default())
}

/// Separates the brackets that follow a name from the rest. Others, as in `<A as B>::f`, stay.
fn split(name: &str) -> (String, String) {
    let (mut path, mut parameters) = (String::new(), String::new());
    let (mut depth, mut previous) = (0_usize, ' ');
    for character in name.chars() {
        let follows_name = previous.is_alphanumeric() || previous == '_';
        depth += usize::from(character == '<' && (depth > 0 || follows_name));
        if depth > 0 { &mut parameters } else { &mut path }.push(character);
        depth = depth.saturating_sub(usize::from(character == '>' && previous != '-'));
        previous = character;
    }
    (path, parameters)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_path_and_the_parameters_are_told_apart() {
        for (type_name, expected) in [
            ("a::f::{{closure}}::{{closure}}", ("a::f", "")),
            (
                "a::R<u8>::f<fn(u8) -> b::S<i8>, 3>::{{closure}}",
                ("a::R::f", "<u8><fn(u8) -> b::S<i8>, 3>"),
            ),
            ("<a::R<u16> as a::T<u8>>::f::{{closure}}", ("<a::R as a::T>::f", "a::R<u16><u8>")),
            ("a::m::<impl a::R<u8>>::f::{{closure}}", ("a::m::<impl a::R>::f", "<u8>")),
        ] {
            assert_eq!((&*path(type_name), &*parameters(type_name)), expected);
        }
    }
}

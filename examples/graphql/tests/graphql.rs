//! The example, as its user runs it.

use std::process::Command;

#[test]
fn a_hundred_posts_take_three_statements_cold_and_none_warm_and_show_a_mutation() {
    let output =
        Command::new(env!("CARGO_BIN_EXE_graphql")).env_remove("CACHE_AUDIT").output().unwrap();
    let said = String::from_utf8(output.stdout).unwrap();
    assert!(output.status.success(), "{said}{}", String::from_utf8_lossy(&output.stderr));
    let statements: Vec<u32> =
        said.lines().filter_map(|line| line.rsplit(' ').next()?.parse().ok()).collect();
    assert_eq!(statements, [201, 3, 0, 2, 2, 201], "{said}");
    assert!(said.contains(r#"{"name":"Ada"}"#) && said.contains(r#"{"text":"New"}"#), "{said}");
}

//! `TRYBUILD=overwrite cargo test -p ui-tests` writes the snapshots anew.

use std::path::Path;
use std::process::Command;

/// The compiler whose wording the snapshots in `compile_fail/compiler` hold.
const SNAPSHOT_COMPILER: &str = "rustc 1.95.";

#[test]
fn each_case_gets_its_message() {
    let version = Command::new("rustc").arg("--version").output().unwrap().stdout;
    let has_same_wording = version.starts_with(SNAPSHOT_COMPILER.as_bytes());

    let cases = trybuild::TestCases::new();
    cases.pass("pass/*.rs");
    cases.compile_fail("compile_fail/attribute/*.rs");
    if has_same_wording {
        cases.compile_fail("compile_fail/compiler/*.rs");
    }
    drop(cases);
    if !has_same_wording {
        fail_in_any_words(Path::new("compile_fail/compiler"));
    }
}

#[test]
fn no_suggestion_names_a_hidden_item() {
    for case in Path::new("compile_fail/compiler").read_dir().unwrap().map(Result::unwrap) {
        let text = std::fs::read_to_string(case.path()).unwrap();
        // A suggestion shows the user's line with the addition in it, under that line's number.
        let is_suggested = |line: &&str| line.trim_start().starts_with(char::is_numeric);
        assert_eq!(text.lines().filter(is_suggested).find(|it| it.contains("__private")), None);
    }
}

/// Lets trybuild write whatever snapshots it likes, beside copies of the cases. One that compiles
/// still fails the test.
fn fail_in_any_words(folder: &Path) {
    let copies = tempfile::tempdir().unwrap();
    for case in folder.read_dir().unwrap().map(Result::unwrap) {
        std::fs::copy(case.path(), copies.path().join(case.file_name())).unwrap();
    }
    std::env::set_var("TRYBUILD", "overwrite");
    trybuild::TestCases::new().compile_fail(copies.path().join("*.rs"));
}

//! A process of the first release and one of this, in one namespace.
//!
//! It is a test binary of its own, so that its build does not starve the tests that have timeouts.

use std::path::{Path, PathBuf};
use std::process::Command;

use behaviour_tests::{Process, secs};
use test_servers::{Redis, wait_until};

const RELEASE: &str = "4e5883e";

/// Builds `peer` against the release, from the repository's history.
fn released_peer() -> PathBuf {
    let folder = Path::new(env!("CARGO_TARGET_TMPDIR")).join("release");
    let script = format!(
        r#"set -e
        mkdir -p "$0/peer/src"
        git -C .. archive {RELEASE} | tar -x -C "$0"
        cp -p src/bin/peer.rs "$0/peer/src/main.rs"
        cd "$0"
        sed 's|^members = .*|members = ["peer"]|' Cargo.toml > members && mv members Cargo.toml
        printf '%s\n' '[package]' 'name = "peer"' 'edition = "2024"' '[dependencies]' \
            'cache-runtime = {{ workspace = true, features = ["redis"] }}' \
            'tokio = {{ workspace = true, features = ["macros", "rt-multi-thread"] }}' > peer/Cargo.toml
        "$1" build --quiet -p peer --target-dir target"#
    );
    let status = Command::new("sh").args(["-c", &script]).arg(&folder).arg(env!("CARGO")).status();
    assert!(status.unwrap().success(), "this needs a clone that has commit {RELEASE}");
    folder.join("target/debug/peer")
}

#[test]
#[ignore = "needs redis-server, and builds the first release"]
fn the_first_release_and_this_one_share_entries_leases_and_invalidations() {
    let (released, redis) = (released_peer(), Redis::start());
    let old = Process::start(released, &redis.url());
    let new = Process::start(env!("CARGO_BIN_EXE_peer"), &redis.url());
    for (one, other, id) in [(&old, &new, "1"), (&new, &old, "2")] {
        let read = &format!("read {id}");
        assert_eq!(one.ask(read), "loading");
        other.tell(read);
        assert!(other.lines.recv_timeout(secs(2)).is_err(), "it does not wait for the lease");
        assert_eq!(one.ask("first"), "first");
        assert_eq!(other.lines.recv_timeout(secs(30)).unwrap(), "first");

        for way in ["tag", "call", "prefix", "clear"] {
            assert_eq!(one.ask(&format!("{way} {id}")), "Ok(()) with 0 faults");
            wait_until("the copy is dropped", || other.ask(read) == "loading");
            assert_eq!((other.ask(way), one.ask(read)), (way.into(), way.into()));
        }
    }
}

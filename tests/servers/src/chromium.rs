//! Headless Chromium, which can reach nothing but loopback.

use std::os::unix::fs::MetadataExt;
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};

use tempfile::TempDir;

pub struct Chromium {
    process: Child,
    _profile: TempDir,
}

impl Chromium {
    /// Opens `url` with an empty profile, and stays on it. `CHROMIUM` may name the program.
    pub fn open(url: &str) -> Self {
        let profile = TempDir::new().unwrap();
        let is_root = profile.path().metadata().unwrap().uid() == 0;
        let process = Command::new(std::env::var_os("CHROMIUM").unwrap_or("chromium".into()))
            .args([
                "--headless",
                "--disable-gpu",
                "--disable-quic",
                "--no-first-run",
                "--disable-sync",
            ])
            .args([
                "--disable-background-networking",
                "--disable-component-update",
                "--no-proxy-server",
            ])
            .arg("--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1")
            // Without this it would exit once the page has loaded.
            .arg("--remote-debugging-port=0")
            // It refuses to start its sandbox as root.
            .args(is_root.then_some("--no-sandbox"))
            .arg(format!("--user-data-dir={}", profile.path().display()))
            .arg(url)
            .process_group(0)
            .stdin(Stdio::null())
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            .spawn()
            .expect("chromium is not installed; `tests/run` installs it");
        Self { process, _profile: profile }
    }
}

impl Drop for Chromium {
    fn drop(&mut self) {
        let command = format!("kill -KILL -{}", self.process.id());
        Command::new("sh").args(["-c", &command]).status().unwrap();
        self.process.wait().unwrap();
    }
}

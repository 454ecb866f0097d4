//! PostgreSQL, and PgBouncer in front of it.

use std::fs::{File, Permissions};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};

use tempfile::TempDir;

use crate::{free_port, signal, wait_until};

const NOBODY: u32 = 65_534;

/// Where Debian keeps these programs, after all that is in `PATH`.
fn path() -> String {
    let versions = std::fs::read_dir("/usr/lib/postgresql").into_iter().flatten().flatten();
    let newest =
        versions.map(|it| it.path().join("bin")).filter(|it| it.join("initdb").exists()).max();
    format!(
        "{}:{}:/usr/sbin",
        std::env::var("PATH").unwrap_or_default(),
        newest.unwrap_or_default().display()
    )
}

/// A folder for programs that refuse to run as root.
struct Home(TempDir);

impl Home {
    fn new() -> Self {
        let folder = TempDir::new().unwrap();
        std::fs::set_permissions(&folder, Permissions::from_mode(0o777)).unwrap();
        Self(folder)
    }

    fn is_roots(&self) -> bool {
        self.0.path().metadata().unwrap().uid() == 0
    }

    fn write(&self, name: &str, text: &str) {
        let path = self.0.path().join(name);
        std::fs::write(&path, text).unwrap();
        std::fs::set_permissions(&path, Permissions::from_mode(0o600)).unwrap();
        std::os::unix::fs::chown(&path, self.is_roots().then_some(NOBODY), None).unwrap();
    }

    fn spawn(&self, program: &str, arguments: &[&str]) -> Child {
        let mut command = Command::new(program);
        if self.is_roots() {
            command.uid(NOBODY).gid(NOBODY);
        }
        command.args(arguments).env("PATH", path()).env("LC_ALL", "C").current_dir(&self.0);
        let log = File::create(self.0.path().join("log")).unwrap();
        let process = command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(log).spawn();
        process.unwrap_or_else(|_| panic!("{program} is not installed; `tests/run` installs it"))
    }

    /// Asks the log, because whatever answers on the port might be another's.
    fn serve(&self, program: &str, arguments: &[&str], when_up: &str) -> Option<Child> {
        let (mut process, mut is_up) = (self.spawn(program, arguments), false);
        wait_until("the server is up or has exited", || {
            is_up = std::fs::read_to_string(self.0.path().join("log")).unwrap().contains(when_up);
            is_up || process.try_wait().unwrap().is_some()
        });
        is_up.then_some(process)
    }
}

pub struct Postgres {
    process: Child,
    pub port: u16,
    home: Home,
}

impl Postgres {
    pub fn start() -> Self {
        Self::start_with(&[], "")
    }

    /// With these files in its data folder, and these settings.
    pub fn start_with(files: &[(&str, &str)], settings: &str) -> Self {
        let home = Home::new();
        let arguments =
            ["data", "--username=postgres", "--auth=trust", "--encoding=UTF8", "--no-sync"];
        assert!(home.spawn("initdb", &arguments).wait().unwrap().success());
        let own = "listen_addresses = '127.0.0.1'\nunix_socket_directories = ''\nfsync = off\nshared_buffers = 16MB\n";
        home.write("data/postgresql.auto.conf", &[own, settings].concat());
        for (name, text) in files {
            home.write(&format!("data/{name}"), text);
        }
        let attempt =
            |_| Some(free_port()).and_then(|port| Some((Self::serve(&home, port)?, port)));
        let (process, port) = (0..5).find_map(attempt).expect("postgres exits at once");
        Self { process, port, home }
    }

    fn serve(home: &Home, port: u16) -> Option<Child> {
        home.serve(
            "postgres",
            &["-D", "data", "-p", &port.to_string()],
            "ready to accept connections",
        )
    }

    pub fn url(&self) -> String {
        format!("postgres://postgres@127.0.0.1:{}/postgres", self.port)
    }

    /// Runs `sql` through `psql`, and gives its output.
    pub fn psql(&self, sql: &str) -> String {
        let mut psql = Command::new("psql");
        psql.args([&self.url(), "-XqAt", "-v", "ON_ERROR_STOP=1", "-c", sql]).env("PATH", path());
        let output = psql.output().unwrap();
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        String::from_utf8_lossy(&output.stdout).trim().into()
    }

    pub fn stop(&mut self) {
        if self.process.try_wait().unwrap().is_none() {
            // So it ends its own processes too.
            signal(&self.process, "INT");
            self.process.wait().unwrap();
        }
    }

    pub fn restart(&mut self) {
        self.stop();
        wait_until("the port is free again", || {
            Self::serve(&self.home, self.port).map(|process| self.process = process).is_some()
        });
    }
}

impl Drop for Postgres {
    fn drop(&mut self) {
        self.stop();
    }
}

pub struct PgBouncer {
    process: Child,
    pub url: String,
    _home: Home,
}

impl PgBouncer {
    /// `mode` is `session` or `transaction`.
    pub fn before(server: &Postgres, mode: &str) -> Self {
        let attempt = |_| {
            let (home, port) = (Home::new(), free_port());
            let settings = format!(
                "[databases]\npostgres = host=127.0.0.1 port={} user=postgres\n[pgbouncer]\npool_mode = {mode}\n\
                 listen_addr = 127.0.0.1\nlisten_port = {port}\nunix_socket_dir =\nauth_type = any\n\
                 ignore_startup_parameters = extra_float_digits\n",
                server.port
            );
            home.write("settings", &settings);
            let process = home.serve("pgbouncer", &["settings"], "process up")?;
            Some(Self {
                process,
                url: format!("postgres://postgres@127.0.0.1:{port}/postgres"),
                _home: home,
            })
        };
        (0..5).find_map(attempt).expect("pgbouncer exits at once")
    }
}

impl Drop for PgBouncer {
    fn drop(&mut self) {
        let _ = (self.process.kill(), self.process.wait());
    }
}

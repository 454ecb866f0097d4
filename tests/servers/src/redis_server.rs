//! `redis-server`, alone or as a cluster.

use std::process::{Child, Command, Stdio};

use redis::FromRedisValue;
use tempfile::TempDir;

use crate::{free_port, wait_until};

pub struct Redis {
    process: Child,
    pub port: u16,
    arguments: Vec<String>,
    folder: TempDir,
}

impl Redis {
    pub fn start() -> Self {
        Self::start_with(Vec::new)
    }

    /// `arguments` is called again if a port turns out to be taken.
    pub fn start_with(mut arguments: impl FnMut() -> Vec<String>) -> Self {
        let attempt = |_| {
            let (port, arguments, folder) = (free_port(), arguments(), TempDir::new().unwrap());
            let mut server =
                Self { process: spawn(port, &arguments, &folder), port, arguments, folder };
            server.comes_up().then_some(server)
        };
        (0..5).find_map(attempt).expect("redis-server exits at once")
    }

    /// Three masters that share the slots.
    pub fn cluster() -> Vec<Self> {
        let start = |_| {
            let mut bus = 0;
            let node = Self::start_with(|| {
                bus = free_port();
                ["--cluster-enabled", "yes", "--cluster-port", &bus.to_string()]
                    .map(String::from)
                    .into()
            });
            (node, bus)
        };
        let (nodes, buses): (Vec<_>, Vec<_>) = (0..3).map(start).unzip();
        for (node, slots) in nodes.iter().zip(["0 5460", "5461 10922", "10923 16383"]) {
            node.run::<()>(&format!("CLUSTER ADDSLOTSRANGE {slots}"));
            for (other, bus) in nodes.iter().zip(&buses) {
                node.run::<()>(&format!("CLUSTER MEET 127.0.0.1 {} {bus}", other.port));
            }
        }
        let is_ready =
            |node: &Self| node.run::<String>("CLUSTER INFO").contains("cluster_state:ok");
        wait_until("the cluster has formed", || nodes.iter().all(is_ready));
        nodes
    }

    /// Asks the log, because whatever answers on the port might be another's.
    fn comes_up(&mut self) -> bool {
        let mut is_up = false;
        wait_until("redis-server is up or has exited", || {
            let log = std::fs::read_to_string(self.folder.path().join("log")).unwrap_or_default();
            is_up = log.contains("Ready to accept connections");
            is_up || self.process.try_wait().unwrap().is_some()
        });
        is_up
    }

    pub fn url(&self) -> String {
        format!("redis://127.0.0.1:{}", self.port)
    }

    pub fn connection(&self) -> redis::Connection {
        redis::Client::open(self.url()).unwrap().get_connection().unwrap()
    }

    /// Runs a command whose words are separated by spaces.
    pub fn run<T: FromRedisValue>(&self, command: &str) -> T {
        let words: Vec<_> = command.split(' ').collect();
        redis::cmd(words[0]).arg(&words[1..]).query(&mut self.connection()).unwrap()
    }

    pub fn kill(&mut self) {
        // Fails only if it has exited already.
        let _ = self.process.kill();
        self.process.wait().unwrap();
    }

    /// Starts it again, empty, on the same port.
    pub fn restart(&mut self) {
        self.kill();
        wait_until("the port is free again", || {
            self.process = spawn(self.port, &self.arguments, &self.folder);
            self.comes_up()
        });
    }

    /// It then accepts connections and answers nothing.
    pub fn freeze(&self) {
        self.signal("STOP");
    }

    pub fn thaw(&self) {
        self.signal("CONT");
    }

    fn signal(&self, name: &str) {
        let command = format!("kill -{name} {}", self.process.id());
        assert!(Command::new("sh").args(["-c", &command]).status().unwrap().success());
    }
}

impl Drop for Redis {
    fn drop(&mut self) {
        self.kill();
    }
}

fn spawn(port: u16, arguments: &[String], folder: &TempDir) -> Child {
    Command::new("redis-server")
        .args(["--bind", "127.0.0.1", "--port", &port.to_string(), "--save", ""])
        .args(arguments)
        .current_dir(folder)
        .stdin(Stdio::null())
        .stderr(Stdio::null())
        .stdout(std::fs::File::create(folder.path().join("log")).unwrap())
        .spawn()
        .expect("redis-server is not installed; `tests/run` installs it")
}

//! `redis-server`, alone, as a cluster or as a Sentinel.

use std::process::{Child, Command, Stdio};

use redis::{FromRedisValue, RedisResult};
use tempfile::TempDir;

use crate::{free_port, signal, wait_until};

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
    pub fn start_with(arguments: impl FnMut() -> Vec<String>) -> Self {
        Self::start_from("save \"\"\nrepl-diskless-sync-delay 0\n", arguments)
    }

    fn start_from(settings: &str, mut arguments: impl FnMut() -> Vec<String>) -> Self {
        let attempt = |_| {
            let (port, arguments, folder) = (free_port(), arguments(), TempDir::new().unwrap());
            std::fs::write(folder.path().join("settings"), settings).unwrap();
            let mut server =
                Self { process: spawn(port, &arguments, &folder), port, arguments, folder };
            server.comes_up().then_some(server)
        };
        (0..5).find_map(attempt).expect("redis-server exits at once")
    }

    /// Three masters that share the slots.
    pub fn cluster() -> Vec<Self> {
        Self::cluster_with(0, &[])
    }

    /// The same, followed by `replicas` replicas of them in turn.
    pub fn cluster_with(replicas: usize, settings: &[&str]) -> Vec<Self> {
        let start = |_| {
            let mut bus = 0;
            let node = Self::start_with(|| {
                bus = free_port();
                let own = ["--cluster-enabled", "yes", "--cluster-port", &bus.to_string()];
                own.iter().chain(settings).map(ToString::to_string).collect()
            });
            (node, bus)
        };
        let (nodes, buses): (Vec<_>, Vec<_>) = (0..3 + replicas).map(start).unzip();
        for (node, slots) in nodes.iter().zip(["0 5460", "5461 10922", "10923 16383"]) {
            node.run::<()>(&format!("CLUSTER ADDSLOTSRANGE {slots}"));
            for (other, bus) in nodes.iter().zip(&buses) {
                node.run::<()>(&format!("CLUSTER MEET 127.0.0.1 {} {bus}", other.port));
            }
        }
        let is_ready =
            |node: &Self| node.run::<String>("CLUSTER INFO").contains("cluster_state:ok");
        wait_until("the cluster has formed", || nodes.iter().all(is_ready));
        for (replica, master) in nodes[3..].iter().zip(nodes[..3].iter().cycle()) {
            replica.run::<()>(&format!("CLUSTER REPLICATE {}", master.id()));
        }
        wait_until("the replicas have caught up", || nodes[3..].iter().all(Self::is_following));
        nodes
    }

    /// Its name in a cluster.
    pub fn id(&self) -> String {
        self.run("CLUSTER MYID")
    }

    pub fn is_following(&self) -> bool {
        // Sentinel closes the connections of a server whose role it changes.
        self.try_run::<String>("INFO replication")
            .is_ok_and(|it| it.contains("master_link_status:up"))
    }

    /// Opens the migration of `slot`, and moves `keys` of its keys.
    pub fn begin_migration(&self, slot: u16, to: &Self, keys: usize) -> RedisResult<()> {
        to.try_run::<()>(&format!("CLUSTER SETSLOT {slot} IMPORTING {}", self.id()))?;
        self.try_run::<()>(&format!("CLUSTER SETSLOT {slot} MIGRATING {}", to.id()))?;
        self.move_keys(slot, to, keys).map(drop)
    }

    pub fn end_migration(&self, slot: u16, to: &Self) -> RedisResult<()> {
        while self.move_keys(slot, to, 100)? > 0 {}
        let assign = format!("CLUSTER SETSLOT {slot} NODE {}", to.id());
        to.try_run::<()>(&assign)?;
        self.try_run(&assign)
    }

    fn move_keys(&self, slot: u16, to: &Self, most: usize) -> RedisResult<usize> {
        let keys: Vec<String> = self.try_run(&format!("CLUSTER GETKEYSINSLOT {slot} {most}"))?;
        for key in &keys {
            self.try_run::<()>(&format!("MIGRATE 127.0.0.1 {} {key} 0 5000 REPLACE", to.port))?;
        }
        Ok(keys.len())
    }

    /// A Sentinel that watches `primary` as `main`, and decides alone.
    pub fn sentinel(primary: &Self, settings: &str) -> Self {
        let watch = format!("sentinel monitor main 127.0.0.1 {} 1\n", primary.port);
        let pace =
            "sentinel down-after-milliseconds main 1000\nsentinel failover-timeout main 3000\n";
        Self::start_from(&[&*watch, pace, settings].concat(), || vec!["--sentinel".into()])
    }

    /// Asks the log, because whatever answers on the port might be another's.
    fn comes_up(&mut self) -> bool {
        let mut is_up = false;
        wait_until("redis-server is up or has exited", || {
            let log = std::fs::read_to_string(self.folder.path().join("log")).unwrap_or_default();
            is_up = ["Ready to accept connections", "Loading RDB", "+monitor"]
                .iter()
                .any(|it| log.contains(it));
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
        self.try_run(command).unwrap()
    }

    pub fn try_run<T: FromRedisValue>(&self, command: &str) -> RedisResult<T> {
        let words: Vec<_> = command.split(' ').collect();
        let mut connection = redis::Client::open(self.url())?.get_connection()?;
        redis::cmd(words[0]).arg(&words[1..]).query(&mut connection)
    }

    pub fn kill(&mut self) {
        // Fails only if it has exited already.
        let _ = self.process.kill();
        self.process.wait().unwrap();
    }

    /// Starts it again on the same port, with what it has saved. It may still be loading that.
    pub fn restart(&mut self) {
        self.kill();
        wait_until("the port is free again", || {
            self.process = spawn(self.port, &self.arguments, &self.folder);
            self.comes_up()
        });
    }

    /// It then accepts connections and answers nothing.
    pub fn freeze(&self) {
        signal(&self.process, "STOP");
    }

    pub fn thaw(&self) {
        signal(&self.process, "CONT");
    }
}

impl Drop for Redis {
    fn drop(&mut self) {
        self.kill();
    }
}

fn spawn(port: u16, arguments: &[String], folder: &TempDir) -> Child {
    Command::new("redis-server")
        .args(["settings", "--bind", "127.0.0.1", "--port", &port.to_string()])
        .args(arguments)
        .current_dir(folder)
        .stdin(Stdio::null())
        .stderr(Stdio::null())
        .stdout(std::fs::File::create(folder.path().join("log")).unwrap())
        .spawn()
        .expect("redis-server is not installed; `tests/run` installs it")
}

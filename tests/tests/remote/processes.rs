//! One load for several real processes.

use std::io::{BufRead, BufReader, Write};
use std::process::{Child, Command, Stdio};
use std::sync::mpsc::{Receiver, channel};
use std::time::{Duration, Instant};

use test_servers::Redis;

struct Replicas {
    processes: Vec<Child>,
    lines: Receiver<(usize, String)>,
}

impl Replicas {
    /// Four processes, each with 100 callers under way.
    fn start(redis: &Redis) -> Self {
        let (sender, lines) = channel();
        let start = |number| {
            let mut command = Command::new(env!("CARGO_BIN_EXE_replica"));
            let mut process = command
                .arg(redis.url())
                .stdin(Stdio::piped())
                .stdout(Stdio::piped())
                .spawn()
                .unwrap();
            let (output, sender) = (BufReader::new(process.stdout.take().unwrap()), sender.clone());
            std::thread::spawn(move || {
                output.lines().try_for_each(|line| sender.send((number, line.unwrap())))
            });
            process
        };
        let mut replicas = Self { processes: (0..4).map(start).collect(), lines };
        (0..4).for_each(|_| _ = replicas.expect("ready"));
        (0..4).for_each(|number| replicas.tell(number));
        replicas
    }

    fn tell(&mut self, number: usize) {
        writeln!(self.processes[number].stdin.as_mut().unwrap()).unwrap();
    }

    /// Who prints the next line.
    fn expect(&self, expected: &str) -> usize {
        let (number, line) = self.lines.recv_timeout(Duration::from_secs(20)).unwrap();
        assert_eq!(line, expected);
        number
    }

    fn finish(&mut self, loader: usize, survivors: usize) {
        self.tell(loader);
        (0..survivors).for_each(|_| _ = self.expect(&format!("[{}]", self.processes[loader].id())));
    }
}

impl Drop for Replicas {
    fn drop(&mut self) {
        for process in &mut self.processes {
            let _ = (process.kill(), process.wait());
        }
    }
}

#[test]
#[ignore = "needs redis-server; `tests/run` installs it"]
fn four_processes_run_the_body_once_however_long_it_takes() {
    let redis = Redis::start();
    let mut replicas = Replicas::start(&redis);
    let loader = replicas.expect("loading");
    assert!(
        replicas.lines.recv_timeout(Duration::from_secs(5)).is_err(),
        "the lease of 2 s was not renewed"
    );
    replicas.finish(loader, 4);
}

#[test]
#[ignore = "needs redis-server; `tests/run` installs it"]
fn when_the_loader_is_killed_one_other_takes_over_as_its_lease_ends() {
    let redis = Redis::start();
    let mut replicas = Replicas::start(&redis);
    let first = replicas.expect("loading");
    replicas.processes[first].kill().unwrap();
    let killed = Instant::now();
    let lease = redis.run::<Vec<String>>("KEYS *:lease:*").remove(0);
    assert!(redis.run::<i64>(&format!("PTTL {lease}")) <= 2000);
    let second = replicas.expect("loading");
    println!("taken over after {:?}", killed.elapsed());
    replicas.finish(second, 3);
}

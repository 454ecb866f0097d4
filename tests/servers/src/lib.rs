//! Real servers and a browser on free loopback ports, each stopped by its id when it is dropped.

mod chromium;
mod nginx;
mod postgres;
mod redis_server;
mod relay;

use std::net::TcpListener;
use std::process::{Child, Command};
use std::time::{Duration, Instant};

pub use self::chromium::Chromium;
pub use self::nginx::Nginx;
pub use self::postgres::{PgBouncer, Postgres};
pub use self::redis_server::Redis;
pub use self::relay::{Pace, Relay};

const DEADLINE: Duration = Duration::from_secs(30);

pub fn free_port() -> u16 {
    TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port()
}

fn signal(process: &Child, name: &str) {
    let command = format!("kill -{name} {}", process.id());
    assert!(Command::new("sh").args(["-c", &command]).status().unwrap().success());
}

pub fn wait_until(what: &str, mut is_so: impl FnMut() -> bool) {
    let began = Instant::now();
    while !is_so() {
        assert!(began.elapsed() < DEADLINE, "waited in vain until {what}");
        std::thread::sleep(Duration::from_millis(10));
    }
}

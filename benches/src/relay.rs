//! A relay to a server on loopback that counts round trips. It holds commands back until the client
//! has nothing more to say, so all that was sent without waiting counts as one.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

const SILENCE: Duration = Duration::from_millis(30);

pub struct Relay {
    pub url: String,
    round_trips: Arc<AtomicUsize>,
}

impl Relay {
    /// Its threads end with the process.
    pub fn to(port: u16) -> Self {
        let (listener, round_trips) = (TcpListener::bind("127.0.0.1:0").unwrap(), Arc::default());
        let relay = Self {
            url: format!("redis://{}", listener.local_addr().unwrap()),
            round_trips: Arc::clone(&round_trips),
        };
        std::thread::spawn(move || {
            for client in listener.incoming().map_while(Result::ok) {
                let (server, round_trips) =
                    (TcpStream::connect(("127.0.0.1", port)).unwrap(), Arc::clone(&round_trips));
                let mut replies = (server.try_clone().unwrap(), client.try_clone().unwrap());
                std::thread::spawn(move || std::io::copy(&mut replies.0, &mut replies.1));
                std::thread::spawn(move || pass_on(client, server, &round_trips));
            }
        });
        relay
    }

    pub fn round_trips(&self) -> usize {
        self.round_trips.load(SeqCst)
    }
}

fn pass_on(
    mut client: TcpStream,
    mut server: TcpStream,
    round_trips: &AtomicUsize,
) -> std::io::Result<()> {
    client.set_nodelay(true)?;
    server.set_nodelay(true)?;
    client.set_read_timeout(Some(SILENCE))?;
    let (mut held, mut buffer) = (Vec::new(), vec![0; 1 << 16]);
    loop {
        match client.read(&mut buffer) {
            Ok(0) => return Ok(()),
            Ok(len) => held.extend(&buffer[..len]),
            Err(_) if held.is_empty() => {}
            Err(_) => {
                round_trips.fetch_add(1, SeqCst);
                server.write_all(&std::mem::take(&mut held))?;
            }
        }
    }
}

//! A relay to a server on loopback. It stands in for a name that moves and for a slow network, and
//! counts what passes.

use std::io::{self, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU16, AtomicUsize};
use std::sync::{Arc, Mutex};
use std::time::Duration;

const SILENCE: Duration = Duration::from_millis(30);

#[derive(Clone, Copy, Default)]
pub enum Pace {
    #[default]
    Direct,
    /// Holds commands back until the client has nothing more to say, so all that was sent without
    /// waiting counts as one round trip.
    InRounds,
    /// Holds commands back, from the first that has this text in it.
    HeldFrom(&'static str),
    /// The same on one connection only, so that what is sent on the others overtakes it.
    OneHeldFrom(&'static str),
    /// Gives replies at this many bytes a second.
    Replies(u32),
}

pub struct Relay {
    pub url: String,
    state: Arc<State>,
}

#[derive(Default)]
struct State {
    port: AtomicU16,
    pace: Mutex<Pace>,
    connections: AtomicUsize,
    round_trips: AtomicUsize,
    is_holding: AtomicBool,
    reply_bytes: AtomicUsize,
}

impl Relay {
    /// Its threads end with the process.
    pub fn to(port: u16) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let state = Arc::new(State { port: port.into(), ..State::default() });
        let url = format!("redis://{}", listener.local_addr().unwrap());
        let relay = Self { url, state: Arc::clone(&state) };
        std::thread::spawn(move || {
            for client in listener.incoming().map_while(Result::ok) {
                state.connections.fetch_add(1, SeqCst);
                let Ok(server) = TcpStream::connect(("127.0.0.1", state.port.load(SeqCst))) else {
                    continue;
                };
                for (from, to, pass) in [
                    (&client, &server, State::commands as Pass),
                    (&server, &client, State::replies),
                ] {
                    let (from, to, state) =
                        (from.try_clone().unwrap(), to.try_clone().unwrap(), Arc::clone(&state));
                    std::thread::spawn(move || {
                        drop(to.set_nodelay(true).and_then(|()| pass(&state, &from, &to)));
                        drop(to.shutdown(Shutdown::Write));
                    });
                }
            }
        });
        relay
    }

    /// For new connections.
    pub fn point_to(&self, port: u16) {
        self.state.port.store(port, SeqCst);
    }

    pub fn set_pace(&self, pace: Pace) {
        *self.state.pace.lock().unwrap() = pace;
    }

    pub fn connections(&self) -> usize {
        self.state.connections.load(SeqCst)
    }

    /// Counted under [`Pace::InRounds`].
    pub fn round_trips(&self) -> usize {
        self.state.round_trips.load(SeqCst)
    }

    /// Whether a pace that holds commands back has met its text.
    pub fn has_held(&self) -> bool {
        self.state.is_holding.load(SeqCst)
    }

    pub fn reply_bytes(&self) -> usize {
        self.state.reply_bytes.load(SeqCst)
    }
}

type Pass = fn(&State, &TcpStream, &TcpStream) -> io::Result<()>;

impl State {
    fn pace(&self) -> Pace {
        *self.pace.lock().unwrap()
    }

    fn commands(&self, mut client: &TcpStream, mut server: &TcpStream) -> io::Result<()> {
        client.set_read_timeout(Some(SILENCE))?;
        let (mut held, mut buffer, mut is_the_one) = (Vec::new(), vec![0; 1 << 16], false);
        loop {
            let len = match client.read(&mut buffer) {
                Ok(0) if held.is_empty() => return Ok(()),
                Ok(0) => {
                    std::thread::sleep(SILENCE);
                    0
                }
                Ok(len) => len,
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => 0,
                Err(error) => return Err(error),
            };
            held.extend(&buffer[..len]);
            let has = |text| String::from_utf8_lossy(&held).contains(text);
            match self.pace() {
                _ if held.is_empty() => continue,
                Pace::InRounds if len > 0 => continue,
                Pace::InRounds => _ = self.round_trips.fetch_add(1, SeqCst),
                Pace::HeldFrom(text) if has(text) => {
                    self.is_holding.store(true, SeqCst);
                    continue;
                }
                Pace::OneHeldFrom(text)
                    if is_the_one || (has(text) && !self.is_holding.swap(true, SeqCst)) =>
                {
                    is_the_one = true;
                    continue;
                }
                _ => {}
            }
            server.write_all(&std::mem::take(&mut held))?;
        }
    }

    fn replies(&self, mut server: &TcpStream, mut client: &TcpStream) -> io::Result<()> {
        let mut buffer = vec![0; 1 << 16];
        loop {
            let len = server.read(&mut buffer)?;
            if len == 0 {
                return Ok(());
            } else if let Pace::Replies(rate) = self.pace() {
                std::thread::sleep(Duration::from_secs(len as u64) / rate);
            }
            self.reply_bytes.fetch_add(len, SeqCst);
            client.write_all(&buffer[..len])?;
        }
    }
}

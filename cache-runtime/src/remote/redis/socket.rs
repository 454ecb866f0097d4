//! A socket that shows whether bytes are moving. The `redis` crate shows only whole replies.

use std::io;
use std::net::SocketAddr;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll};

use futures_util::future::select_ok;
use redis::ConnectionAddr;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::{TcpStream, lookup_host};

use super::stream::Stream;
use super::tls::Tls;

/// Set whenever the server has sent bytes, or has made room for more of ours.
pub(super) type Progress = Arc<AtomicBool>;

pub(super) async fn open(
    address: &ConnectionAddr,
    tls: &Tls,
) -> io::Result<(Box<dyn Stream>, Progress)> {
    let progress = Progress::default();
    let tcp = async |host: &str, port| -> io::Result<_> {
        let socket = first_to_answer(lookup_host((host, port)).await?.collect()).await?;
        socket.set_nodelay(true)?;
        Ok(Metered::new(socket, &progress))
    };
    let stream: Box<dyn Stream> = match address {
        ConnectionAddr::Tcp(host, port) => Box::new(tcp(host, *port).await?),
        ConnectionAddr::TcpTls { host, port, .. } => {
            tls.connect(host, tcp(host, *port).await?).await?
        }
        #[cfg(unix)]
        ConnectionAddr::Unix(path) => {
            Box::new(Metered::new(tokio::net::UnixStream::connect(path).await?, &progress))
        }
        _ => return Err(io::Error::other("the address must be TCP, TLS or a Unix socket")),
    };
    Ok((stream, progress))
}

/// All at once: in turn, one that drops packets would use up the time of every attempt.
async fn first_to_answer(addresses: Vec<SocketAddr>) -> io::Result<TcpStream> {
    if addresses.is_empty() {
        return Err(io::Error::other("the host name has no address"));
    }
    let attempts = addresses.into_iter().map(|address| Box::pin(TcpStream::connect(address)));
    Ok(select_ok(attempts).await?.0)
}

struct Metered<S> {
    socket: S,
    progress: Progress,
    is_full: bool,
}

impl<S> Metered<S> {
    fn new(socket: S, progress: &Progress) -> Self {
        Self { socket, progress: Arc::clone(progress), is_full: false }
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for Metered<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        task: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let polled = Pin::new(&mut self.socket).poll_read(task, buffer);
        if polled.is_ready() {
            self.progress.store(true, Relaxed);
        }
        polled
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for Metered<S> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        task: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let polled = Pin::new(&mut self.socket).poll_write(task, bytes);
        // The kernel takes small writes even for a server that is frozen.
        if std::mem::replace(&mut self.is_full, polled.is_pending()) && polled.is_ready() {
            self.progress.store(true, Relaxed);
        }
        polled
    }

    fn poll_flush(mut self: Pin<&mut Self>, task: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_flush(task)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, task: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_shutdown(task)
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use tokio::net::{TcpListener, TcpSocket};
    use tokio::time::timeout;

    use super::*;

    #[tokio::test]
    async fn an_address_that_drops_packets_does_not_hide_the_next() {
        let socket = TcpSocket::new_v4().unwrap();
        socket.bind(([127, 0, 0, 1], 0).into()).unwrap();
        let (full, open) = (socket.listen(1).unwrap(), TcpListener::bind("127.0.0.1:0").await);
        let (silent, live) = (full.local_addr().unwrap(), open.as_ref().unwrap().local_addr());
        let mut backlog = Vec::new();
        while let Ok(Ok(queued)) = timeout(Duration::from_secs(1), TcpStream::connect(silent)).await
        {
            backlog.push(queued);
        }
        let live = live.unwrap();
        let connected = timeout(Duration::from_secs(30), first_to_answer(vec![silent, live])).await;
        assert_eq!(connected.unwrap().unwrap().peer_addr().unwrap(), live);
        assert!(first_to_answer(Vec::new()).await.is_err());
    }
}

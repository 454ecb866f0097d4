//! A socket that shows whether bytes are moving. The `redis` crate shows only whole replies.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll};

use redis::ConnectionAddr;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;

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
        let socket = TcpStream::connect((host, port)).await?;
        socket.set_nodelay(true)?;
        Ok(Metered::new(socket, &progress))
    };
    let stream: Box<dyn Stream> = match address {
        ConnectionAddr::Tcp(host, port) => Box::new(tcp(host, *port).await?),
        ConnectionAddr::TcpTls { host, port, insecure: false, .. } => {
            tls.connect(host, tcp(host, *port).await?).await?
        }
        #[cfg(unix)]
        ConnectionAddr::Unix(path) => {
            Box::new(Metered::new(tokio::net::UnixStream::connect(path).await?, &progress))
        }
        _ => {
            let cause = "the address must be TCP, verified TLS or a Unix socket; for a certificate of your own, use `root_certificates`";
            return Err(io::Error::other(cause));
        }
    };
    Ok((stream, progress))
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

//! Ends a connection whose client does not take what it has asked for.

use std::io::{self, ErrorKind};
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::time::Sleep;

/// From the first write that has to wait, all that is pending must be flushed in time. Taking a byte now and then does
/// not help.
pub(super) struct WriteTimeout<T> {
    stream: T,
    timeout: Duration,
    deadline: Option<Pin<Box<Sleep>>>,
}

impl<T> WriteTimeout<T> {
    pub(super) fn new(stream: T, timeout: Duration) -> Self {
        Self { stream, timeout, deadline: None }
    }
}

impl<T: AsyncRead + Unpin> AsyncRead for WriteTimeout<T> {
    fn poll_read(mut self: Pin<&mut Self>, task: &mut Context<'_>, buffer: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_read(task, buffer)
    }
}

impl<T: AsyncWrite + Unpin> AsyncWrite for WriteTimeout<T> {
    fn poll_write(mut self: Pin<&mut Self>, task: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        let Self { stream, timeout, deadline } = &mut *self;
        match Pin::new(stream).poll_write(task, bytes) {
            Poll::Pending => {
                let deadline = deadline.get_or_insert_with(|| Box::pin(tokio::time::sleep(*timeout)));
                deadline.as_mut().poll(task).map(|()| Err(ErrorKind::TimedOut.into()))
            }
            written => written,
        }
    }

    fn poll_flush(mut self: Pin<&mut Self>, task: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.deadline = None;
        Pin::new(&mut self.stream).poll_flush(task)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, task: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(task)
    }
}

#[cfg(test)]
mod tests {
    use tokio::io::{AsyncReadExt, AsyncWriteExt};

    use super::*;

    /// A connection whose client takes ten bytes each `pause`.
    fn connection(pause: Duration, timeout: Duration) -> WriteTimeout<tokio::io::DuplexStream> {
        let (near, mut far) = tokio::io::duplex(10);
        tokio::spawn(async move {
            while far.read_exact(&mut [0; 10]).await.is_ok() {
                tokio::time::sleep(pause).await;
            }
        });
        WriteTimeout::new(near, timeout)
    }

    #[tokio::test]
    async fn a_trickle_is_cut_off() {
        let mut near = connection(Duration::from_millis(10), Duration::from_millis(50));
        assert_eq!(near.write_all(&[0; 10_000]).await.unwrap_err().kind(), ErrorKind::TimedOut);
    }

    #[tokio::test]
    async fn each_message_of_a_stream_has_its_own_time() {
        let mut near = connection(Duration::ZERO, Duration::from_secs(3600));
        near.write_all(&[0; 100]).await.unwrap();
        assert!(near.deadline.is_some());
        near.flush().await.unwrap();
        assert!(near.deadline.is_none());
    }
}

//! Ends a connection whose client does not take what it has asked for.

use std::io::{self, ErrorKind};
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::time::Sleep;

/// From the first write that has to wait, all that is pending must be flushed in time. Taking a byte now and then does
/// not help.
pub(super) struct Impatient<T> {
    stream: T,
    patience: Duration,
    deadline: Option<Pin<Box<Sleep>>>,
}

impl<T> Impatient<T> {
    pub(super) fn new(stream: T, patience: Duration) -> Self {
        Self { stream, patience, deadline: None }
    }
}

impl<T: AsyncRead + Unpin> AsyncRead for Impatient<T> {
    fn poll_read(mut self: Pin<&mut Self>, task: &mut Context<'_>, buffer: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_read(task, buffer)
    }
}

impl<T: AsyncWrite + Unpin> AsyncWrite for Impatient<T> {
    fn poll_write(mut self: Pin<&mut Self>, task: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        let Self { stream, patience, deadline } = &mut *self;
        match Pin::new(stream).poll_write(task, bytes) {
            Poll::Pending => {
                let deadline = deadline.get_or_insert_with(|| Box::pin(tokio::time::sleep(*patience)));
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

    /// Sends five messages of 100 bytes to a client that takes ten bytes each `pause`.
    async fn send(pause: Duration) -> io::Result<()> {
        let (near, mut far) = tokio::io::duplex(10);
        tokio::spawn(async move {
            while far.read_exact(&mut [0; 10]).await.is_ok() {
                tokio::time::sleep(pause).await;
            }
        });
        let mut near = Impatient::new(near, Duration::from_secs(30));
        for _ in 0..5 {
            near.write_all(&[0; 100]).await?;
            near.flush().await?;
        }
        Ok(())
    }

    #[tokio::test(start_paused = true)]
    async fn a_trickle_is_cut_off_and_a_long_stream_is_not() {
        assert!(send(Duration::from_secs(2)).await.is_ok());
        assert_eq!(send(Duration::from_secs(4)).await.unwrap_err().kind(), ErrorKind::TimedOut);
    }
}

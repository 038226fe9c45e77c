//! A caller's socket that fails once it has been idle for too long.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;
use tokio::sync::OwnedSemaphorePermit;
use tokio::time::{Instant, Sleep, sleep_until};

use super::Limits;
use crate::joined_writes::JoinedWrites;

/// Unlike `Duration::MAX`, it can be added to the clock.
const FOREVER: Duration = Duration::from_secs(30 * 365 * 86_400);

/// It outlives an upgrade, so WebSockets have the timeouts and count towards `max_connections` too.
pub(super) struct TimeoutStream {
    stream: JoinedWrites,
    limits: Limits,
    /// It may run out early, which spares busy connections from resetting it on every read.
    timer: Pin<Box<Sleep>>,
    /// When a read or write last completed.
    last_active: Instant,
    write_blocked: bool,
    _slot: OwnedSemaphorePermit,
}

impl TimeoutStream {
    pub fn new(stream: TcpStream, mut limits: Limits, slot: OwnedSemaphorePermit) -> Self {
        // It fails only on a socket that is already dead, which the first read reports.
        _ = stream.set_nodelay(true);

        limits.stream_idle_timeout = limits.stream_idle_timeout.min(FOREVER);
        let now = Instant::now();
        Self {
            stream: JoinedWrites(stream),
            limits,
            timer: Box::pin(sleep_until(now + limits.stream_idle_timeout)),
            last_active: now,
            write_blocked: false,
            _slot: slot,
        }
    }

    /// Passes on the result of a read or write, unless it is pending and the time is up.
    fn check_timeout<T>(
        &mut self,
        cx: &mut Context<'_>,
        polled: Poll<io::Result<T>>,
    ) -> Poll<io::Result<T>> {
        if polled.is_ready() {
            self.last_active = Instant::now();
            return polled;
        }

        let Limits { client_timeout, stream_idle_timeout, .. } = self.limits;
        let limit = if self.write_blocked { client_timeout } else { stream_idle_timeout };
        let deadline = self.last_active + limit;
        if deadline < self.timer.deadline() {
            self.timer.as_mut().reset(deadline);
        }

        while self.timer.as_mut().poll(cx).is_ready() {
            if self.timer.deadline() >= deadline {
                return Poll::Ready(Err(io::ErrorKind::TimedOut.into()));
            }
            self.timer.as_mut().reset(deadline);
        }
        Poll::Pending
    }
}

impl AsyncRead for TimeoutStream {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let polled = Pin::new(&mut self.stream).poll_read(cx, buffer);
        self.check_timeout(cx, polled)
    }
}

impl AsyncWrite for TimeoutStream {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        data: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(data)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        data: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let polled = Pin::new(&mut self.stream).poll_write_vectored(cx, data);
        // The reader's time starts now, however long the stream was quiet before.
        if polled.is_pending() && !self.write_blocked {
            self.last_active = Instant::now();
        }
        self.write_blocked = polled.is_pending();
        self.check_timeout(cx, polled)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}

#[cfg(test)]
mod tests {
    use std::future::poll_fn;
    use std::sync::Arc;

    use tokio::net::TcpListener;
    use tokio::sync::Semaphore;

    use super::*;

    #[tokio::test]
    async fn a_quiet_stream_is_woken_only_by_its_deadline() {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let socket = TcpStream::connect(listener.local_addr().unwrap()).await.unwrap();
        let limits = Limits {
            client_timeout: Duration::from_millis(40),
            stream_idle_timeout: Duration::from_millis(400),
            ..Limits::default()
        };
        let slot = Arc::new(Semaphore::new(1)).try_acquire_owned().unwrap();
        let started = Instant::now();
        let mut stream = TimeoutStream::new(socket, limits, slot);

        let mut polls = 0;
        let read = poll_fn(|cx| {
            polls += 1;
            Pin::new(&mut stream).poll_read(cx, &mut ReadBuf::new(&mut [0]))
        });
        assert_eq!(read.await.unwrap_err().kind(), io::ErrorKind::TimedOut);
        assert!(started.elapsed() >= limits.stream_idle_timeout);
        assert!(polls <= 3, "{polls}");
    }
}

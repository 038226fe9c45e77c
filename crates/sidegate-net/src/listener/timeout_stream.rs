//! A caller's socket that fails once it has been idle for too long.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;
use tokio::sync::OwnedSemaphorePermit;
use tokio::time::{Instant, Sleep, sleep};

use super::Limits;
use crate::joined_writes::JoinedWrites;

/// It outlives an upgrade, so WebSockets have the timeouts and count towards `max_connections` too.
/// A slow timer samples a flag, which spares busy connections from resetting a timer on every read.
pub(super) struct TimeoutStream {
    stream: JoinedWrites,
    limits: Limits,
    tick: Pin<Box<Sleep>>,
    /// Whether a read or write has completed since the last tick.
    active: bool,
    idle_for: Duration,
    write_blocked: bool,
    _slot: OwnedSemaphorePermit,
}

fn tick_period(limits: &Limits) -> Duration {
    limits.client_timeout.min(limits.stream_idle_timeout) / 4
}

impl TimeoutStream {
    pub fn new(stream: TcpStream, limits: Limits, slot: OwnedSemaphorePermit) -> Self {
        // It fails only on a socket that is already dead, which the first read reports.
        _ = stream.set_nodelay(true);

        let tick = Box::pin(sleep(tick_period(&limits)));
        Self {
            stream: JoinedWrites(stream),
            limits,
            tick,
            active: false,
            idle_for: Duration::ZERO,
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
        self.active |= polled.is_ready();

        while polled.is_pending() && self.tick.as_mut().poll(cx).is_ready() {
            let period = tick_period(&self.limits);
            self.idle_for = if self.active { Duration::ZERO } else { self.idle_for + period };
            self.active = false;

            let limit = if self.write_blocked {
                self.limits.client_timeout
            } else {
                self.limits.stream_idle_timeout
            };
            if self.idle_for >= limit {
                return Poll::Ready(Err(io::ErrorKind::TimedOut.into()));
            }
            self.tick.as_mut().reset(Instant::now() + period);
        }
        polled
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

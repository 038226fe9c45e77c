//! Parking an HTTP/1 connection between requests.
//!
//! hyper keeps about 18 KB for each connection. Its wait for a request's head is therefore cut
//! short, the socket is taken back, and a new hyper connection takes over when more bytes come.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::task::{Context, Poll, ready};
use std::time::{Duration, Instant};

use bytes::{Buf, Bytes};
use hyper::rt::{Sleep, Timer};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use crate::chunk::read_chunk;

/// How long hyper waits for a request's head.
pub(super) const PARK_AFTER: Duration = Duration::from_secs(1);

/// A caller's stream that can pass from one hyper connection to the next with no byte lost.
pub(super) struct ParkableStream<S> {
    stream: S,
    /// Read from `stream` already, and to be read from here first.
    unread: Bytes,
    is_writing: Arc<AtomicBool>,
}

impl<S: AsyncRead + Unpin> ParkableStream<S> {
    pub fn new(stream: S) -> Self {
        Self { stream, unread: Bytes::new(), is_writing: Arc::default() }
    }

    pub fn unread(&self) -> &[u8] {
        &self.unread
    }

    /// Whether a write has begun that is not flushed yet.
    pub fn is_writing(&self) -> bool {
        self.is_writing.load(Relaxed)
    }

    /// The timer for a hyper connection on this stream.
    pub fn head_timer(&self, max_overtime: Duration) -> HeadTimer {
        HeadTimer { is_writing: self.is_writing.clone(), max_overtime }
    }

    /// Takes back what hyper has read and not used. It is copied, so that hyper's buffer can go.
    pub fn put_back(&mut self, bytes: &[u8]) {
        self.unread = [bytes, &self.unread].concat().into();
    }

    /// Waits until the caller sends more. False if it has hung up instead.
    pub async fn wait_for_more(&mut self) -> io::Result<bool> {
        let chunk = read_chunk(&mut self.stream).await?;
        self.unread = [&self.unread[..], &chunk].concat().into();
        Ok(!chunk.is_empty())
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for ParkableStream<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        if self.unread.is_empty() {
            return Pin::new(&mut self.stream).poll_read(cx, buffer);
        }

        let mut unread = std::mem::take(&mut self.unread);
        let count = unread.len().min(buffer.remaining());
        buffer.put_slice(&unread[..count]);
        if count < unread.len() {
            unread.advance(count);
            self.unread = unread;
        }
        Poll::Ready(Ok(()))
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for ParkableStream<S> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        data: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.is_writing.store(true, Relaxed);
        Pin::new(&mut self.stream).poll_write(cx, data)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        data: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        self.is_writing.store(true, Relaxed);
        Pin::new(&mut self.stream).poll_write_vectored(cx, data)
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        ready!(Pin::new(&mut self.stream).poll_flush(cx))?;
        self.is_writing.store(false, Relaxed);
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}

/// Times hyper's wait for a head, and goes into overtime while a reply is still being written. After
/// an early reply to an upload hyper does both at once, and parking would cut the reply short.
#[derive(Clone)]
pub(super) struct HeadTimer {
    is_writing: Arc<AtomicBool>,
    max_overtime: Duration,
}

struct HeadWait {
    timer: HeadTimer,
    sleep: Pin<Box<tokio::time::Sleep>>,
    overtime_left: Duration,
}

impl Timer for HeadTimer {
    fn sleep(&self, duration: Duration) -> Pin<Box<dyn Sleep>> {
        self.sleep_until(Instant::now() + duration)
    }

    fn sleep_until(&self, deadline: Instant) -> Pin<Box<dyn Sleep>> {
        let sleep = Box::pin(tokio::time::sleep_until(deadline.into()));
        Box::pin(HeadWait { timer: self.clone(), sleep, overtime_left: self.max_overtime })
    }

    fn reset(&self, sleep: &mut Pin<Box<dyn Sleep>>, deadline: Instant) {
        match sleep.as_mut().downcast_mut_pin::<HeadWait>() {
            Some(mut wait) => {
                wait.sleep.as_mut().reset(deadline.into());
                wait.overtime_left = self.max_overtime;
            }
            None => *sleep = self.sleep_until(deadline),
        }
    }
}

impl Sleep for HeadWait {}

impl Future for HeadWait {
    type Output = ();

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<()> {
        loop {
            ready!(self.sleep.as_mut().poll(cx));
            if !self.timer.is_writing.load(Relaxed) || self.overtime_left.is_zero() {
                return Poll::Ready(());
            }

            let overtime = PARK_AFTER.min(self.overtime_left);
            self.overtime_left -= overtime;
            self.sleep.as_mut().reset((Instant::now() + overtime).into());
        }
    }
}

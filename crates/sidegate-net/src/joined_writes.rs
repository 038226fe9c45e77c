//! Sending a small message's head and body with `send`, which costs the kernel less than `writev`.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;

/// Beyond this, the copy costs more than it saves.
const MAX_JOINED_BYTES: usize = 4096;

/// A socket that copies the parts of a small vectored write together. It holds nothing back.
pub(crate) struct JoinedWrites(pub TcpStream);

impl AsyncRead for JoinedWrites {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_read(cx, buffer)
    }
}

impl AsyncWrite for JoinedWrites {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        data: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.0).poll_write(cx, data)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        parts: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        if let [only] = parts {
            return self.poll_write(cx, only);
        }
        if parts.iter().map(|part| part.len()).sum::<usize>() > MAX_JOINED_BYTES {
            return Pin::new(&mut self.0).poll_write_vectored(cx, parts);
        }

        let mut space = [std::mem::MaybeUninit::uninit(); MAX_JOINED_BYTES];
        let mut joined = ReadBuf::uninit(&mut space);
        for part in parts {
            joined.put_slice(part);
        }
        self.poll_write(cx, joined.filled())
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_shutdown(cx)
    }
}

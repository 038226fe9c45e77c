//! Waiting for a stream's next bytes without holding a buffer, since most streams are idle.

use std::future::poll_fn;
use std::io;
use std::mem::MaybeUninit;
use std::pin::Pin;

use tokio::io::{AsyncRead, ReadBuf};

const MAX_CHUNK_BYTES: usize = 16 << 10;

/// What one read gives. It is empty at the end of the stream.
pub(crate) async fn read_chunk(stream: &mut (impl AsyncRead + Unpin)) -> io::Result<Vec<u8>> {
    poll_fn(|cx| {
        let mut space = [MaybeUninit::uninit(); MAX_CHUNK_BYTES];
        let mut buffer = ReadBuf::uninit(&mut space);
        Pin::new(&mut *stream).poll_read(cx, &mut buffer).map_ok(|()| buffer.filled().to_vec())
    })
    .await
}

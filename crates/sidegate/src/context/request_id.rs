//! The id by which a request is found in every log on its way.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use http::{HeaderMap, HeaderName, HeaderValue};
use sidegate_core::secret::random_bytes;
use sidegate_core::text::is_plain;
use sidegate_net::headers;

/// Carries the id to the upstream, and back to the caller.
pub const X_REQUEST_ID: HeaderName = HeaderName::from_static("x-request-id");

/// Makes ids of 20 hex digits: eight that tell processes apart, and twelve of a counter.
pub struct RequestIds {
    counter: AtomicU64,
    process: u32,
}

impl RequestIds {
    /// Both parts start at random.
    pub fn new() -> Self {
        Self {
            counter: AtomicU64::new(u32::from_le_bytes(random_bytes()).into()),
            process: u32::from_le_bytes(random_bytes()),
        }
    }

    /// The caller's own id if it is harmless, so that one id follows a request through every hop.
    pub fn for_request(&self, headers: &HeaderMap) -> HeaderValue {
        let harmless = |id: &&HeaderValue| {
            (1..=128).contains(&id.len()) && id.to_str().is_ok_and(|id| is_plain(id, "-_.:=+/"))
        };
        headers::get(headers, &X_REQUEST_ID)
            .filter(harmless)
            .cloned()
            .unwrap_or_else(|| self.generate())
    }

    fn generate(&self) -> HeaderValue {
        let count = self.counter.fetch_add(1, Relaxed);
        let number = u128::from(self.process) << 48 | u128::from(count);

        let digits: [u8; 20] = std::array::from_fn(|index| {
            let nibble = (number >> (76 - 4 * index)) as usize & 15;
            b"0123456789abcdef"[nibble]
        });
        HeaderValue::from_bytes(&digits).expect("hex digits are fit for a header")
    }
}

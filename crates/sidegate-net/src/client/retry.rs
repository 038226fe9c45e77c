//! The copy of a request that is kept in case its connection turns out to be closed.

use http::{HeaderName, HeaderValue, Method, Request, Uri};

use crate::Body;

/// Enough for a browser's headers and ours, as a rule.
const USUAL_HEADER_BYTES: usize = 1024;

/// It is made for nearly every GET and used for hardly any, so it is the making that is cheap.
pub(super) struct RetryCopy {
    method: Method,
    uri: Uri,
    /// Names and values by turns, each ended by a line feed, which neither can hold.
    headers: Vec<u8>,
    body: Body,
}

impl RetryCopy {
    /// `None` unless the method is safe and the body is held in memory.
    pub fn of(request: &Request<Body>) -> Option<Self> {
        if !request.method().is_safe() {
            return None;
        }
        let body = request.body().replay()?;

        let mut headers = Vec::with_capacity(USUAL_HEADER_BYTES);
        for (name, value) in request.headers() {
            for line in [name.as_str().as_bytes(), value.as_bytes()] {
                headers.extend_from_slice(line);
                headers.push(b'\n');
            }
        }
        Some(Self { method: request.method().clone(), uri: request.uri().clone(), headers, body })
    }

    pub fn into_request(self) -> Option<Request<Body>> {
        let mut request = Request::new(self.body);
        *request.method_mut() = self.method;
        *request.uri_mut() = self.uri;

        let mut lines = self.headers.split(|byte| *byte == b'\n');
        while let Some((name, value)) = lines.next().zip(lines.next()) {
            let name = HeaderName::from_bytes(name).ok()?;
            request.headers_mut().append(name, HeaderValue::from_bytes(value).ok()?);
        }
        Some(request)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn the_copy_is_the_request() {
        let request = Request::get("/a?b=%0A")
            .header("x-twice", "1")
            .header("x-empty", "")
            .header("x-twice", &b"\t\xff: 2"[..])
            .header("x-last", "")
            .body(Body::from("body"))
            .unwrap();

        let copy = RetryCopy::of(&request).unwrap().into_request().unwrap();
        assert_eq!(copy.method(), request.method());
        assert_eq!(copy.uri(), request.uri());
        assert_eq!(copy.headers(), request.headers());
        assert_eq!(copy.into_body().read(10).await.unwrap(), "body");
    }

    #[test]
    fn a_write_is_not_copied() {
        assert!(RetryCopy::of(&Request::post("/").body(Body::default()).unwrap()).is_none());
    }
}

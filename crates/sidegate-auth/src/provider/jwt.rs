//! Taking a JWT apart. Nothing here checks anything.

use std::io::Read;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use flate2::read::{DeflateDecoder, ZlibDecoder};
use serde_json::Value;

const MAX_INFLATED_BYTES: usize = 1 << 20;
const MAX_STRANGERS_BYTES: usize = 32 << 10;

pub struct Jwt<'a> {
    pub header: Value,
    pub claims: Value,
    pub(super) signed_part: &'a str,
    pub(super) signature: &'a str,
}

#[derive(Debug, PartialEq, thiserror::Error)]
pub enum JwtError {
    #[error("it is not a signed JWT")]
    Malformed,
    #[error("it is compressed in a way that is not accepted")]
    UnknownCompression,
    #[error("it inflates to more than {MAX_INFLATED_BYTES} bytes")]
    TooLarge,
}

impl<'a> Jwt<'a> {
    pub fn parse(token: &'a str) -> Result<Self, JwtError> {
        Self::read(token, true)
    }

    /// For a token from anyone, who must not have us inflate and parse before any check.
    pub(crate) fn parse_uncompressed(token: &'a str) -> Result<Self, JwtError> {
        if token.len() > MAX_STRANGERS_BYTES {
            Err(JwtError::Malformed)
        } else {
            Self::read(token, false)
        }
    }

    fn read(token: &'a str, may_inflate: bool) -> Result<Self, JwtError> {
        let (signed_part, signature) = token.rsplit_once('.').ok_or(JwtError::Malformed)?;
        let (header, payload) = signed_part.split_once('.').ok_or(JwtError::Malformed)?;
        let header = object(&decode(header)?)?;
        let payload = decode(payload)?;
        let claims = match &header["zip"] {
            Value::Null => object(&payload)?,
            // The standard means raw DEFLATE; the providers that Grafana serves wrap it in zlib.
            zip if zip == "DEF" && may_inflate => match inflate(ZlibDecoder::new(&payload[..])) {
                Err(JwtError::Malformed) => inflate(DeflateDecoder::new(&payload[..]))?,
                other => other?,
            },
            _ => return Err(JwtError::UnknownCompression),
        };
        Ok(Self { header, claims, signed_part, signature })
    }

    pub(crate) fn audiences(&self) -> Vec<&str> {
        match &self.claims["aud"] {
            Value::Array(all) => all.iter().filter_map(Value::as_str).collect(),
            one => one.as_str().into_iter().collect(),
        }
    }
}

fn decode(part: &str) -> Result<Vec<u8>, JwtError> {
    URL_SAFE_NO_PAD.decode(part.trim_end_matches('=')).map_err(|_| JwtError::Malformed)
}

fn object(json: &[u8]) -> Result<Value, JwtError> {
    serde_json::from_slice(json).ok().filter(Value::is_object).ok_or(JwtError::Malformed)
}

fn inflate(decoder: impl Read) -> Result<Value, JwtError> {
    let mut json = Vec::new();
    decoder
        .take(MAX_INFLATED_BYTES as u64 + 1)
        .read_to_end(&mut json)
        .map_err(|_| JwtError::Malformed)?;
    if json.len() > MAX_INFLATED_BYTES { Err(JwtError::TooLarge) } else { object(&json) }
}

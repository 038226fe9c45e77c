//! How sidegate proves to a provider which client it is.

use std::path::PathBuf;

use jsonwebtoken::{Algorithm, EncodingKey, Header};
use serde_json::{Value, json};
use sidegate_core::secret::random_id;
use sidegate_core::{Secret, Timestamp};
use url::Url;

const ASSERTION_TYPE: &str = "urn:ietf:params:oauth:client-assertion-type:jwt-bearer";
const ASSERTION_SECONDS: u64 = 60;

pub enum ClientAuth {
    None,
    Secret(Secret),
    PrivateKeyJwt(SigningKey),
    /// A file that the platform keeps a fresh assertion in.
    WorkloadIdentity(PathBuf),
}

pub struct SigningKey {
    key: EncodingKey,
    header: Box<Header>,
}

impl SigningKey {
    /// The algorithm follows from the key, and is found by trying it.
    pub fn from_pem(pem: &Secret, key_id: Option<String>) -> Result<Self, &'static str> {
        let pem = pem.expose().as_bytes();
        [
            (Algorithm::RS256, EncodingKey::from_rsa_pem(pem)),
            (Algorithm::ES256, EncodingKey::from_ec_pem(pem)),
            (Algorithm::ES384, EncodingKey::from_ec_pem(pem)),
            (Algorithm::EdDSA, EncodingKey::from_ed_pem(pem)),
        ]
        .into_iter()
        .filter_map(|(algorithm, key)| {
            let header = Header { kid: key_id.clone(), ..Header::new(algorithm) };
            Some(Self { key: key.ok()?, header: header.into() })
        })
        .find(|key| key.sign(&json!({})).is_ok())
        .ok_or("it is not an unencrypted RSA key of 2048 bits or more, or a PKCS#8 EC or Ed25519 key, in PEM")
    }

    pub fn sign(&self, claims: &Value) -> Result<Secret, String> {
        jsonwebtoken::encode(&self.header, claims, &self.key)
            .map(Secret::new)
            .map_err(|error| error.to_string())
    }
}

impl ClientAuth {
    pub(super) fn secret(&self) -> Option<&Secret> {
        match self {
            Self::Secret(secret) => Some(secret),
            _ => None,
        }
    }

    /// The form fields of a fresh assertion (RFC 7523), for the kinds that use one.
    pub(super) async fn assertion(
        &self,
        client_id: &str,
        token_url: &Url,
    ) -> Result<Vec<(&'static str, String)>, String> {
        let assertion = match self {
            Self::None | Self::Secret(_) => return Ok(Vec::new()),
            Self::PrivateKeyJwt(key) => {
                let now = Timestamp::now().secs();
                let claims = json!({
                    "iss": client_id, "sub": client_id, "aud": token_url.as_str(),
                    "jti": random_id(), "iat": now, "exp": now + ASSERTION_SECONDS,
                });
                key.sign(&claims)?.expose().to_owned()
            }
            Self::WorkloadIdentity(path) => {
                let token = tokio::fs::read_to_string(path).await;
                token
                    .map_err(|error| format!("can't read {}: {error}", path.display()))?
                    .trim()
                    .to_owned()
            }
        };
        Ok(vec![
            ("client_assertion_type", ASSERTION_TYPE.to_owned()),
            ("client_assertion", assertion),
        ])
    }
}

//! A provider's settings, checked and compiled. Fields have their names in the config.

use sidegate_core::expression::Expression;
use sidegate_core::mapping::Mapping;
use sidegate_core::secret::digest;
use sidegate_net::tls::ClientTls;
use url::Url;

use super::{ClientAuth, EntraSettings};

pub struct ProviderSettings {
    /// `NAME` in `[auth.NAME]` and `/login/NAME`.
    pub id: String,
    pub name: String,
    pub icon: String,
    pub auto_login: bool,
    pub allow_sign_up: bool,

    pub client_id: String,
    pub client_auth: ClientAuth,
    pub auth_style: AuthStyle,
    pub scopes: Vec<String>,
    /// With `prompt` and `domain_hint`.
    pub auth_url_params: Vec<(String, String)>,
    pub use_pkce: bool,
    pub use_refresh_token: bool,
    pub id_token_attribute_name: String,
    pub redirect_url: Url,
    pub tls: ClientTls,

    /// As written, because an issuer is compared as text.
    pub issuer_url: Option<String>,
    pub auth_url: Option<Url>,
    pub token_url: Option<Url>,
    pub api_url: Option<Url>,
    pub jwk_set_url: Option<Url>,
    pub revocation_url: Option<Url>,
    pub signout_redirect_url: Option<Url>,
    pub post_logout_redirect_url: Option<Url>,
    pub use_end_session: bool,
    pub teams_url: Option<Url>,
    pub team_ids_attribute_path: Option<Expression>,

    /// Empty unless bearer tokens are accepted.
    pub bearer_audience: Vec<String>,
    pub entra: Option<EntraSettings>,
    pub mapping: Mapping,
}

impl ProviderSettings {
    /// The host to which the client's secret and users' refresh tokens go.
    pub fn token_origin(&self) -> String {
        let url = self.token_url.clone().or_else(|| self.issuer_url.as_ref()?.parse().ok());
        url.map(|url| url.origin().ascii_serialization()).unwrap_or_default()
    }

    /// Sessions end when this changes, so that their tokens never reach another client or host.
    pub(crate) fn binding(&self) -> String {
        digest(&[&self.client_id, &self.token_origin()])[..16].to_owned()
    }
}

/// How the client's id and secret reach the token endpoint.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum AuthStyle {
    AutoDetect,
    InHeader,
    InParams,
}

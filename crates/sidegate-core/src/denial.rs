//! The one error that a request can end in.

use std::fmt;

/// Why a request was not served, in words for the caller and for the log.
#[derive(Clone, Debug)]
pub struct Denial {
    pub reason: Reason,
    /// The caller sees this.
    pub message: String,
    /// Only the log sees this: it may name inside hosts, or other people.
    pub detail: Option<String>,
}

macro_rules! reasons {
    ($($name:ident = $status:literal $label:literal,)*) => {
        /// The kinds of denial, each with its status and its label in logs and metrics.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        pub enum Reason { $($name,)* }

        impl Reason {
            pub const ALL: &[Self] = &[$(Self::$name,)*];

            pub fn status(self) -> u16 {
                match self { $(Self::$name => $status,)* }
            }

            pub fn label(self) -> &'static str {
                match self { $(Self::$name => $label,)* }
            }
        }
    };
}

reasons! {
    BadRequest = 400 "bad_request",
    AmbiguousPath = 400 "ambiguous_path",
    BadLoginState = 400 "bad_login_state",
    SignedOut = 401 "signed_out",
    BadCredential = 401 "bad_credential",
    BadToken = 401 "bad_token",
    NotAdmitted = 403 "not_admitted",
    Forbidden = 403 "forbidden",
    WrongOrg = 403 "wrong_org",
    CrossOrigin = 403 "cross_origin",
    UnknownRequest = 403 "unknown_request",
    NotFound = 404 "not_found",
    WrongMethod = 405 "wrong_method",
    SlowCaller = 408 "slow_caller",
    Conflict = 409 "conflict",
    BodyTooLarge = 413 "body_too_large",
    WrongHost = 421 "wrong_host",
    TooManyAttempts = 429 "too_many_attempts",
    HeadTooLarge = 431 "head_too_large",
    ProviderFailed = 502 "provider_failed",
    UpstreamFailed = 502 "upstream_failed",
    DataSourceFailed = 502 "data_source_failed",
    StoreDown = 503 "store_down",
    RefreshOverdue = 503 "refresh_overdue",
    SyncFailed = 503 "sync_failed",
    NotConfigured = 503 "not_configured",
    Interrupted = 503 "interrupted",
    Timeout = 504 "timeout",
}

impl Reason {
    pub fn because(self, message: impl ToString) -> Denial {
        Denial { reason: self, message: message.to_string(), detail: None }
    }
}

impl Denial {
    pub fn with_detail(self, detail: impl ToString) -> Self {
        Self { detail: Some(detail.to_string()), ..self }
    }

    /// For work that was cut off by a shutdown.
    pub fn interrupted() -> Self {
        Reason::Interrupted.because("The request was interrupted; try again")
    }

    /// Whether something that sidegate relies on failed, so that a later try may succeed.
    pub fn is_outage(&self) -> bool {
        self.reason.status() >= 500
    }
}

impl fmt::Display for Denial {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)?;
        self.detail.iter().try_for_each(|detail| write!(f, ": {detail}"))
    }
}

impl std::error::Error for Denial {}

impl From<crate::mapping::Refusal> for Denial {
    fn from(refusal: crate::mapping::Refusal) -> Self {
        Reason::NotAdmitted.because(refusal)
    }
}

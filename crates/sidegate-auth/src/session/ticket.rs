//! Tickets: a short-lived stand-in for the session cookie, which Grafana can hand back on a data
//! source route so that its server-side queries run with the user's own token.

use std::sync::Arc;
use std::time::Duration;

use sidegate_core::{Denial, Purpose, Reason, Timestamp};

use super::{Session, Sessions};
use crate::cookies::TICKET_COOKIE;

const LIFETIME: Duration = Duration::from_secs(120);

impl Sessions {
    /// The ticket as `name=value`, with at least half of its life left.
    pub fn ticket(&self, session: &Session, now: Timestamp) -> Arc<str> {
        let mut held = session.activity.ticket.lock();
        if let Some((ticket, _)) = held.as_ref().filter(|(_, made)| now.since(*made) < LIFETIME / 2)
        {
            return ticket.clone();
        }
        // The session cookie travels inside, so any replica can resume from it; only sealed, so
        // that the app can't use it as one.
        let sealed =
            self.realm.keys.seal_record(Purpose::Ticket, "", &(now + LIFETIME, &session.cookie));
        held.insert((format!("{TICKET_COOKIE}={sealed}").into(), now)).0.clone()
    }

    pub async fn redeem_ticket(
        self: &Arc<Self>,
        ticket: &[u8],
        now: Timestamp,
    ) -> Result<Arc<Session>, Denial> {
        let opened =
            self.realm.keys.open_record(Purpose::Ticket, "", &String::from_utf8_lossy(ticket));
        match opened as Result<(Timestamp, String), _> {
            Ok((expires, cookie)) if now < expires => self.current(cookie.as_bytes(), now).await,
            _ => Err(Reason::BadCredential.because("The ticket is not valid, or has expired")),
        }
    }
}

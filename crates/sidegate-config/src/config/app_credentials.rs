//! What must hold across sections when the app is handed subjects, tokens or assertions.

use http::header::AUTHORIZATION;

use super::Config;
use crate::section::Section;

/// `root` is the section that `config` was read from.
pub fn check(root: &Section, config: &Config) {
    let table = |name| root.table(name).ignoring_unknown_keys();
    let upstream = table("upstream");
    let headers = upstream.table("headers").ignoring_unknown_keys();
    let names = &config.upstream.headers.names;

    if names.credentials().any(|name| name == AUTHORIZATION) {
        let problem = "[upstream.headers] puts a token in Authorization, so a caller's own can't be left there for the app";
        if config.auth.pass_unknown_authorization {
            table("auth").error("pass_unknown_authorization", problem);
        }
        if config.basic.verify_at.is_some() {
            table("auth").table("basic").ignoring_unknown_keys().error("verify_upstream", problem);
        }
    }

    let only_gives_verdicts = config.upstream.target.is_none() && config.forward_auth.enabled;
    if only_gives_verdicts
        && names.credentials().next().is_some()
        && config.forward_auth.secret.is_none()
    {
        table("forward_auth").error(
            "secret",
            "verdicts carry tokens, so this must be set; without it a browser could ask for a verdict and read them",
        );
    }

    let providers: Vec<_> =
        config.providers.iter().filter_map(|entry| entry.settings.as_ref()).collect();
    if names.subject.is_some() && providers.len() > 1 {
        headers.warn(
            "subject",
            "two providers may give the same id to different people; user_id = \"subject\" tells them apart",
        );
    }

    if !names.has_tokens() {
        return;
    }
    for provider in providers.iter().filter(|provider| !provider.use_refresh_token) {
        table("auth").table(&provider.id).ignoring_unknown_keys().warn(
            "use_refresh_token",
            "the app gets tokens, so without this people must sign in again whenever theirs expire",
        );
    }
    let session = table("session");
    if session.text("refresh_grace").is_some() {
        session.warn(
            "refresh_grace",
            "the app gets tokens, so no session is served once they have expired",
        );
    }
}

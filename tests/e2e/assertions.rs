//! The signed assertion. `make interop` verifies it with PyJWT too.

use jsonwebtoken::jwk::JwkSet;
use jsonwebtoken::{Algorithm, DecodingKey, Validation};
use serde_json::{Value, json};
use sidegate_core::KeyRing;
use sidegate_testkit::process::Launch;

use crate::world::*;

const ASSERTION: &str = "upstream.headers.assertion = 'X-Assertion'";

/// The claims, if the keys that `launch` publishes verify `token` for `audience`.
async fn verified(launch: &Launch, token: &str, audience: &str) -> Option<Value> {
    let published = launch.browser().get("/oauth2/jwks").await.expect(200).json();
    assert!(!published.to_string().contains("\"d\""));
    let keys: JwkSet = serde_json::from_value(published).unwrap();
    let key = keys.find(&jsonwebtoken::decode_header(token).unwrap().kid.unwrap())?;

    let mut validation = Validation::new(Algorithm::ES256);
    validation.set_audience(&[audience]);
    let decoded = jsonwebtoken::decode(token, &DecodingKey::from_jwk(key).unwrap(), &validation);
    decoded.ok().map(|token| token.claims)
}

#[tokio::test]
async fn every_kind_of_caller_is_asserted_and_a_warm_request_signs_nothing() {
    let world =
        World::new(&format!("{ASSERTION}\n{BEARER_TOKENS}\n{}", local_user("lou", "Admin")));
    let _sidegate = world.launch.serve();
    let url = world.launch.url();
    let browser = world.sign_in_as("kit", json!({"role": "Editor", "name": "Kit \"K\" Ø"})).await;
    let stranger = world.launch.browser();
    let key = world.key("k", "Viewer", "1");
    let bearer = world.token_of("robot", json!({}));
    // Until the server has read of the new key in the store's log, which drops a cached copy.
    pause(1000).await;

    let mut all = Vec::new();
    for _ in 0..2 {
        let anew = || stranger.call("GET", "/x");
        for call in [
            browser.call("GET", "/x"),
            anew().bearer(&key),
            anew().basic("lou", "lou-password"),
            anew().bearer(&bearer),
        ] {
            call.header("x-assertion", "forged").send().await.expect(200);
            all.push(world.app.only().header("x-assertion").unwrap());
        }
    }
    // Each signature is randomised, so the same text means that it was not signed again.
    assert_eq!(all[..4], all[4..]);

    for (token, who) in all.iter().zip([
        ["kit", "Editor"],
        ["sidegate-key-1", "Viewer"],
        ["lou", "Admin"],
        ["robot", "Viewer"],
    ]) {
        let claims = verified(&world.launch, token, &url).await.unwrap();
        assert_eq!(json!([claims["preferred_username"], claims["role"]]), json!(who));
        assert_eq!(json!([claims["iss"], claims["org"]]), json!([url, 1]));
        assert!(claims["exp"].as_u64().unwrap() - claims["iat"].as_u64().unwrap() <= 600);
    }
    let kit = verified(&world.launch, &all[0], &url).await.unwrap();
    assert_eq!(
        json!([kit["email"], kit["name"], kit["groups"]]),
        json!(["kit@example.com", "Kit \"K\" Ø", ["staff"]])
    );
    assert_eq!(kit["sub"].as_str().unwrap().len(), 40);

    let groups: Vec<_> = (0..500).map(|number| format!("group-{number}")).collect();
    let busy = world.sign_in_as("busy", json!({"groups": groups})).await;
    let token = world.told(&busy, "x-assertion").await.unwrap();
    let claims = verified(&world.launch, &token, &url).await.unwrap();
    assert_eq!(json!([claims["groups"], claims["groups_omitted"]]), json!([null, true]));
}

#[tokio::test]
async fn replicas_verify_each_others_assertions_all_through_a_rotation() {
    let world = World::new(&format!("{ASSERTION}\nupstream.assertion_audience = 'app'"));
    let key = world.key("k", "Viewer", "1");
    let [old, new] = [(); 2].map(|()| KeyRing::generate_secret().expose().to_owned());
    let steps = [vec![&old], vec![&old, &new], vec![&new, &old], vec![&new]];
    let replicas =
        steps.map(|secrets| world.launch.replica().with(&format!("session.secret = {secrets:?}")));
    let _servers = replicas.each_ref().map(Launch::serve);

    for (signer, launch) in replicas.iter().enumerate() {
        launch.browser().call("GET", "/x").bearer(&key).send().await.expect(200);
        let token = world.app.only().header("x-assertion").unwrap();
        for (verifier, launch) in replicas.iter().enumerate() {
            let is_good = verified(launch, &token, "app").await.is_some();
            let lacks_key = (signer < 2 && verifier == 3) || (signer >= 2 && verifier == 0);
            assert_eq!(is_good, !lacks_key, "{signer} at {verifier}");
        }
    }
}

#[tokio::test]
async fn an_assertion_is_for_one_host_and_one_org_and_follows_a_change_of_role() {
    let world = World::new(&format!(
        "{ASSERTION}\nforward_auth.secret = 's'\nserver = {{ trusted_proxies = '127.0.0.1', allowed_hosts = '*.apps.test' }}
        auth.generic_oauth = {{ use_refresh_token = true, org_mapping = '*:1:Viewer *:2:Editor' }}"
    ));
    let _sidegate = world.launch.serve();
    world.provider.state().token_seconds = 2;
    let browser = world.sign_in_as("kit", json!({"role": "Viewer"})).await;
    let claims = async |host: &str, target: &str, audience: &str| {
        let described = [
            ("x-forwarded-method", "GET"),
            ("x-forwarded-host", host),
            ("x-forwarded-uri", target),
        ];
        let verdict = browser.call("GET", "/oauth2/auth?secret=s").headers(&described).send().await;
        verified(&world.launch, &verdict.header("x-assertion").unwrap(), audience).await
    };

    assert_eq!(claims("a.apps.test", "/", "http://a.apps.test").await.unwrap()["role"], "Viewer");
    assert_eq!(claims("b.apps.test", "/", "http://a.apps.test").await, None);
    assert_eq!(
        claims("a.apps.test", "/?orgId=2", "http://a.apps.test").await.unwrap()["role"],
        "Editor"
    );

    world.provider.be(person("kit", json!({"role": "Admin"})));
    pause(2100).await;
    assert_eq!(claims("a.apps.test", "/", "http://a.apps.test").await.unwrap()["role"], "Admin");
}

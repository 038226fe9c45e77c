//! A replica of the last release and one of this build, on one Redis.

use std::path::PathBuf;

use serde_json::json;
use sidegate_testkit::browser::Browser;
use sidegate_testkit::eventually;
use sidegate_testkit::grafana::{Grafana, SYNC_PASSWORD, SYNC_USER};
use sidegate_testkit::process::Launch;

use crate::replicas::with_redis;
use crate::world::*;

/// `make interop` builds it from the release's commit.
fn released_binary() -> PathBuf {
    let tools = std::env::var("SIDEGATE_TOOLS").expect("run this through make");
    PathBuf::from(tools).join("release/target/debug/sidegate")
}

/// A login that starts on one replica and ends on another, with the address that it returns to.
async fn sign_in_across(
    world: &World,
    start: &Launch,
    end: &Launch,
    path: &str,
) -> (Browser, String) {
    let browser = start.browser();
    let callback = browser.callback(&format!("{START}?rd={path}")).await;
    let answer =
        browser.at(&end.url()).step(callback.trim_start_matches(&world.launch.url())).await;
    (browser, answer.onward().unwrap().replace(&world.launch.url(), ""))
}

async fn await_refusal(call: impl Fn() -> sidegate_testkit::browser::Call) {
    eventually("it is refused", PROMPTLY, async || call().send().await.status == 401).await;
}

#[tokio::test]
async fn sessions_sign_outs_and_keys_work_across_this_build_and_the_last_release() {
    let grafana = Grafana::start();
    let (mut world, _redis, _) = with_redis("auth.generic_oauth.use_refresh_token = true");
    world.add(&format!(
        "grafana = {{ url = '{}', admin_user = '{SYNC_USER}', admin_password = '{SYNC_PASSWORD}' }}",
        grafana.server.url()
    ));
    let current = &world.launch;
    let released = &Launch { binary: released_binary(), ..current.replica() };
    let _servers = (released.serve_ready().await, current.serve_ready().await);
    world.provider.be(person("kit", json!({"role": "Admin"})));

    for (round, (one, other)) in [(released, current), (current, released)].into_iter().enumerate()
    {
        world.provider.state().token_seconds = 1;
        let (browser, _) = sign_in_across(&world, other, one, "/x").await;
        let at = |launch: &Launch| browser.at(&launch.url());
        for launch in [one, other] {
            pause(1050).await;
            assert_eq!(burst(&[&at(launch), &at(one)], "/x").await, [200; 50]);
        }
        world.provider.state().token_seconds = 3600;
        assert_eq!(world.provider.state().spent_tokens_reused, 0);

        let wanted = json!({"name": format!("key {round}"), "role": "Viewer"});
        let key = at(one).call("POST", KEYS).json(&wanted).send().await.expect(200).json();
        let by_key = |launch: &Launch| {
            launch.browser().call("GET", "/x").bearer(key["key"].as_str().unwrap())
        };
        for launch in [one, other] {
            by_key(launch).send().await.expect(200);
            assert_eq!(at(launch).get(KEYS).await.json().as_array().unwrap().len(), 1);
        }
        at(other).call("DELETE", &format!("{KEYS}/{}", key["id"])).send().await.expect(200);
        await_refusal(|| by_key(one)).await;
        assert_eq!(at(one).get(KEYS).await.json(), json!([]));

        let (second, _) = sign_in_across(&world, one, other, "/x").await;
        at(one).copy().call("POST", "/logout").send().await.expect(303);
        await_refusal(|| at(other).call("GET", "/x")).await;
        second.at(&other.url()).get("/x").await.expect(200);
        one.run(&["users", "sign-out", "kit"]).ok();
        await_refusal(|| second.at(&other.url()).call("GET", "/x")).await;
    }

    let long = long_path(6000).replace("?left=", "/");
    assert_eq!(sign_in_across(&world, released, current, &long).await.1, long);
    assert_eq!(sign_in_across(&world, current, released, &long).await.1, "/");
}

#[tokio::test]
async fn the_last_release_finds_the_sign_out_hint_in_the_store() {
    let (world, _redis, _) = with_redis("auth.generic_oauth.use_refresh_token = true");
    let end_session = format!("{}/logout", world.provider.url());
    world.provider.state().discovery_patch = json!({"end_session_endpoint": end_session});
    let current = &world.launch;
    let released = &Launch { binary: released_binary(), ..current.replica() };
    let _servers = (released.serve_ready().await, current.serve_ready().await);

    for (one, other) in [(released, current), (current, released)] {
        let (browser, _) = sign_in_across(&world, one, one, "/x").await;
        let browser = browser.at(&other.url());
        browser.get("/x").await.expect(200);

        let signed_out = browser.call("POST", "/logout").send().await.expect(303);
        assert!(signed_out.location().contains("id_token_hint=ey"), "{}", signed_out.location());
    }
}

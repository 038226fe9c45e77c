//! What a session doesn't carry or do while nothing needs it. `make bench` has the figures.

use futures_util::{SinkExt, StreamExt};
use serde_json::json;

use crate::world::*;

#[tokio::test]
async fn the_sign_out_hint_is_in_the_store_and_not_in_the_cookie() {
    let world = World::new("auth.generic_oauth.use_refresh_token = true");
    let end_session = format!("{}/logout", world.provider.url());
    world.provider.state().discovery_patch = json!({"end_session_endpoint": end_session});
    let groups: Vec<_> = (0..10).map(|n| format!("department-{n}")).collect();
    world.provider.be(person("kit", json!({"groups": groups})));
    let first_run = world.launch.serve();

    let browsers = [world.sign_in().await, world.sign_in_expired().await];
    for browser in &browsers {
        browser.get("/x").await.expect(200);
        assert!(browser.cookies()[SESSION].len() <= 700, "{}", browser.cookies()[SESSION].len());
    }

    drop(first_run);
    let _sidegate = world.launch.serve();
    for browser in &browsers {
        assert!(browser.step("/logout").await.location().contains("id_token_hint=ey"));
    }
}

#[tokio::test]
async fn an_idle_websocket_is_not_checked_until_its_session_changes() {
    let world = World::new("");
    let _sidegate = world.launch.serve();
    let browser = world.sign_in().await;
    let mut socket = websocket(&browser, "/live", &world.launch.url()).await.unwrap();
    let lookups = async || {
        let metrics = world.launch.ops().get("/metrics").await.text;
        metrics.lines().find(|line| line.contains("\"hit\"")).unwrap().to_owned()
    };

    let large = long_path(200_000);
    socket.send(large.as_str().into()).await.unwrap();
    assert_eq!(socket.next().await.unwrap().unwrap().to_text().unwrap(), large);

    pause(2000).await;
    let before = lookups().await;
    pause(2500).await;
    assert_eq!(lookups().await, before);

    browser.call("POST", "/logout").send().await.expect(303);
    assert_closes(&mut socket).await;
}

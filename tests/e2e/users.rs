use serde_json::json;

use crate::world::*;

#[tokio::test]
async fn a_name_belongs_to_whoever_used_it_first_until_it_is_forgotten() {
    let world = World::new("");
    let _sidegate = world.launch.serve();
    let first = world.sign_in_as("kit", json!({})).await;
    for claims in [
        json!({"login": "KIT"}),
        json!({"email": "Kit@example.com"}),
        json!({"login": "kit@example.com"}),
    ] {
        world.provider.be(person("other", claims));
        world.assert_refused(403, "belongs to another account").await;
    }
    world.provider.be(person("other", json!({"email": "admin@localhost"})));
    world.assert_refused(403, "reserved").await;
    world.launch.run(&["users", "list"]).saying(0, "kit@example.com");
    world.launch.run(&["users", "forget", "nobody"]).saying(1, "not a known");
    world.launch.run(&["users", "forget", "kit@example.com"]).ok();
    tokio::time::sleep(A_SECOND).await;
    world.assert_signed_out(&first).await;
    world.sign_in_as("other", json!({"login": "kit"})).await;
}

#[tokio::test]
async fn the_insecure_lookup_lets_two_subjects_share_a_name() {
    let world = World::new("auth.oauth_allow_insecure_email_lookup = true");
    let _sidegate = world.launch.serve();
    world.sign_in_as("kit", json!({})).await;
    let second = world.sign_in_as("kit", json!({"sub": "moved"})).await;
    assert_eq!(world.told(&second, "x-webauth-user").await.unwrap(), "kit");
}

#[tokio::test]
async fn without_sign_up_only_added_people_get_in() {
    let world = World::new("auth.generic_oauth.allow_sign_up = false");
    let _sidegate = world.launch.serve();
    world.assert_refused(403, "allow_sign_up").await;
    world.launch.run(&["users", "add", "Viewer@example.com"]).ok();
    world.launch.run(&["users", "list"]).saying(0, "not yet");
    let browser = world.sign_in().await;
    world.told(&browser, "x-webauth-user").await;
    world.launch.run(&["users", "sign-out", "viewer"]).ok();
    tokio::time::sleep(A_SECOND).await;
    world.assert_signed_out(&browser).await;
    world.sign_in().await.get("/x").await.expect(200);
}

#[tokio::test]
async fn a_userinfo_outage_renames_nobody() {
    let world =
        World::new("auth.generic_oauth = { groups_attribute_path = '', role_attribute_path = '' }");
    let _sidegate = world.launch.serve();
    world.provider.state().id_token_patch = json!({"login": null});
    world.sign_in_as("kit", json!({})).await;
    world.provider.can("/userinfo", || sidegate_testkit::server::reply(502, "text/plain", ""));
    assert_eq!(world.told(&world.sign_in().await, "x-webauth-user").await.unwrap(), "kit");
}

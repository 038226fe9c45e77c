//! Every recipe of docs/providers.md, against a stand-in of its provider's shape.

use futures_util::future::join_all;
use serde_json::json;
use sidegate_testkit::browser::Browser;
use sidegate_testkit::provider::{CLIENT_ID, CLIENT_SECRET, Shape, TENANT_ID};

use crate::world::*;

/// What each recipe must make of Kit: the login, whether there is an email, and the role.
const EXPECTED: [(&str, &str, bool, &str); 18] = [
    ("Entra ID", "kit@example.com", true, "Admin"),
    ("Keycloak", "kit", true, "Admin"),
    ("Dex", "kit@example.com", true, "Viewer"),
    ("Auth0", "kit@example.com", true, "Admin"),
    ("Bitbucket", "kit", true, "Viewer"),
    ("OneLogin", "kit@example.com", true, "Viewer"),
    ("Centrify", "kit@example.com", true, "Viewer"),
    ("Descope", "kit@example.com", true, "Viewer"),
    ("Okta", "kit@example.com", true, "Admin"),
    ("Google", "kit@example.com", true, "Viewer"),
    ("GitHub", "kit", true, "Viewer"),
    ("GitLab", "kit", true, "Viewer"),
    ("Authentik", "kit", false, "Admin"),
    ("Authelia", "kit", true, "Admin"),
    ("Pocket ID", "kit", false, "Admin"),
    ("Zitadel", "kit", true, "Admin"),
    ("Cognito", "kit", true, "Admin"),
    ("AD FS", "kit@example.com", true, "Admin"),
];
/// Those that anyone can join.
const PUBLIC: [&str; 4] = ["Bitbucket", "Google", "GitHub", "GitLab"];

fn page() -> String {
    std::fs::read_to_string(format!("{ROOT}/docs/providers.md")).unwrap()
}

/// The recipe with its addresses and ids replaced, and the stand-in to match.
fn following(name: &str) -> (World, Shape) {
    let page = page();
    let (_, section) = page.split_once(&format!("\n## {name}\n")).unwrap();
    let (recipe, _) = section.split_once("```toml\n").unwrap().1.split_once("```").unwrap();

    let mut world = World::new("");
    let at_stand_in = format!("_url = \"{}/", world.provider.url());
    let recipe = recipe.replace("_url = \"https://", &at_stand_in).replace("TENANT_ID", TENANT_ID);
    world.launch.config.remove("auth");
    world.launch = world.launch.with(&recipe).with_env("CLIENT_SECRET", CLIENT_SECRET);
    let (_, provider) =
        world.launch.config["auth"].as_table_mut().unwrap().iter_mut().next().unwrap();
    provider["client_id"] = CLIENT_ID.into();

    let shape = world.provider.take_shape(name);
    (world, shape)
}

async fn sign_in(world: &World) -> Browser {
    let browser = world.launch.browser();
    browser.visit("/oauth2/start?rd=/oauth2/userinfo").await.expect(200);
    browser
}

async fn walk_through((name, login, has_email, role): (&str, &str, bool, &str)) {
    let (world, shape) = following(name);
    assert_eq!(world.launch.run(&["check", "--online"]).saying(0, "").stderr, "", "{name}");
    let sidegate = world.launch.serve();
    let expected = json!([login, if has_email { "kit@example.com" } else { "" }, role]);
    let assert_is_kit = async |browser: &Browser| {
        let me = browser.get("/oauth2/userinfo").await.json();
        assert_eq!(json!([me["user"], me["email"], me["role"]]), expected, "{name}: {me}");
    };

    world.provider.state().token_seconds = 1;
    let laptop = sign_in(&world).await;
    let phone = sign_in(&world).await;
    pause(1100).await;
    assert_is_kit(&laptop).await;
    assert_is_kit(&phone).await;

    let last_page =
        if shape.has_logout { "signed out at the provider" } else { "You are signed out" };
    laptop.visit("/logout").await.saying(200, last_page);
    world.assert_signed_out(&laptop).await;
    pause(1100).await;
    assert_is_kit(&phone).await;
    let log = sidegate.log();
    let mut warnings = log.lines().filter(|line| line.contains("WARN"));
    assert!(warnings.all(|line| line.contains("open files")), "{name}: {log}");

    if PUBLIC.contains(&name) {
        shape.remove_memberships(&world.provider);
        world.launch.browser().visit("/oauth2/start").await.saying(403, "is in none of");
        world.app.assert_untouched();
    }
}

#[tokio::test]
async fn every_recipe_signs_in_on_two_devices_refreshes_and_signs_one_out() {
    let page = page();
    let headings: Vec<_> = page.lines().filter_map(|line| line.strip_prefix("## ")).collect();
    assert_eq!(headings, EXPECTED.map(|(name, ..)| name));

    for some in EXPECTED.chunks(6) {
        join_all(some.iter().copied().map(walk_through)).await;
    }
}

#[tokio::test]
async fn at_github_someone_who_leaves_or_revokes_the_token_is_out_at_the_next_check() {
    let (mut world, shape) = following("GitHub");
    world.add("auth.github.recheck_interval = 1");
    let _sidegate = world.launch.serve();
    let leaver = sign_in(&world).await;
    let revoker = sign_in(&world).await;
    let user = "/api.github.com/user";

    // An outage is no refusal.
    world.provider.can(user, || sidegate_testkit::server::reply(503, "text/plain", ""));
    pause(1100).await;
    leaver.get("/oauth2/userinfo").await.expect(200);

    world.provider.uncan(user);
    world
        .provider
        .can(user, || sidegate_testkit::server::json(401, json!({"message": "Bad credentials"})));
    world.assert_signed_out(&revoker).await;

    world.provider.uncan(user);
    shape.remove_memberships(&world.provider);
    let is_out = async || leaver.get("/oauth2/userinfo").await.status == 401;
    sidegate_testkit::eventually("the leaver is out", SOON, is_out).await;
    world.assert_signed_out(&leaver).await;
}

#[tokio::test]
async fn gitlabs_short_id_token_brings_no_refresh_forward() {
    let (world, _) = following("GitLab");
    world.provider.state().quirks.id_token_seconds = Some(1);
    let _sidegate = world.launch.serve();
    let browser = sign_in(&world).await;
    pause(1100).await;
    browser.get("/x").await.expect(200);
    assert_eq!(world.provider.state().refreshes, 0);
}

use serde_json::{Value, json};

use crate::world::*;

const MAPPING: &str = r#"
    orgs.Research = 2
    [auth.generic_oauth]
    role_attribute_path = "contains(groups[*], 'admins') && 'GrafanaAdmin' || contains(name, 'ops') && 'Editor' || 'Viewer'"
    allow_assign_grafana_admin = true
    org_attribute_path = "groups"
    org_mapping = "admins:Research:Viewer *:1:None"
    allowed_domains = "example.com"
"#;

#[test]
fn it_shows_each_source_and_needs_no_secret() {
    let mut world = World::new(MAPPING);
    world.add(
        "session.secret = '$__env{UNSET}'\nauth.generic_oauth.client_secret = '$__file{/nowhere}'",
    );
    world.launch.write(
        "id.jwt",
        format!("{}\n", world.provider.token(&person("kit", json!({"groups": null})))),
    );
    world.launch.write("info.json", json!({"sub": "id-kit", "groups": ["admins"]}).to_string());
    let arguments = [
        "explain",
        "--provider",
        "generic_oauth",
        "--id-token",
        "id.jwt",
        "--userinfo",
        "info.json",
    ];
    let text = world.launch.run(&arguments).ok();
    for line in [
        "Admitted: kit",
        "role_attribute_path on the ID token failed",
        "on UserInfo gave \"GrafanaAdmin\"",
        "allowed_domains admits",
        "is taken from the ID token",
    ] {
        assert!(text.contains(line), "{text}");
    }
    let mut result: Value =
        world.launch.run(&[&arguments[..], &["--json"]].concat()).ok().parse().unwrap();
    result
        .as_object_mut()
        .unwrap()
        .retain(|key, _| !["steps", "warnings", "reason"].contains(&key.as_str()));
    let expected = json!({
        "allowed": true, "login": "kit", "email": "kit@example.com", "name": "Test kit", "role": "Admin",
        "grafana_admin": true, "groups": ["admins"], "orgs": {"1": "Admin", "Research": "Admin"},
    });
    assert_eq!(result, expected);
    assert!(world.provider.state().seen.is_empty());
}

#[tokio::test]
async fn a_refusal_has_the_same_reason_as_the_logins() {
    let world = World::new(&format!("log.format = 'json'\n{MAPPING}"));
    let claims = person("kit", json!({"email": "kit@example.org", "name": "Kit Hops"}));
    world.launch.write("id.json", claims.to_string());
    let output = world
        .launch
        .run(&["explain", "--provider", "generic_oauth", "--id-token", "id.json", "--json"])
        .saying(1, "matches any substring");
    let reason = output.stdout.parse::<Value>().unwrap()["reason"].clone();
    let sidegate = world.launch.serve();
    world.provider.be(claims);
    world.assert_refused(403, "allowed_domains").await;
    assert!(sidegate.log().lines().any(|line| line.parse::<Value>().unwrap()["why"] == reason));
}

#[test]
fn bad_usage_is_exit_code_2() {
    let world = World::new("");
    world.launch.write("bad.json", "{\"sub\": ");
    world
        .launch
        .run(&["explain", "--provider", "generic_oauth", "--id-token", "bad.json"])
        .saying(2, "bad.json: this is not valid JSON");
    world
        .launch
        .run(&["explain", "--provider", "okta", "--id-token", "bad.json"])
        .saying(2, "no [auth.okta]");
    world.launch.run(&["explain", "--provider", "generic_oauth"]).saying(2, "--id-token");
}

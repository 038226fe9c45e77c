use crate::programs::*;
use crate::world::*;

#[test]
fn grafana_api_sdk_manages_keys_and_a_provider() {
    let world = World::new(&format!(
        "auth.sso_settings_api = true\n{}",
        local_user("root", "GrafanaAdmin")
    ));
    let _sidegate = world.launch.serve();
    run(
        &world.launch,
        "python",
        &[here("sdk.py").to_str().unwrap(), &world.launch.url(), "root", "root-password"],
    );
    assert_eq!(world.app.only().header("x-webauth-user").unwrap(), "sidegate-key-1");
}

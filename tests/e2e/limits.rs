use std::process::Command;

use sidegate_testkit::eventually;
use sidegate_testkit::server::reply;
use tokio::net::TcpStream;

use crate::world::*;

async fn hold(port: u16, count: usize) -> Vec<TcpStream> {
    futures_util::future::try_join_all((0..count).map(|_| TcpStream::connect(("127.0.0.1", port))))
        .await
        .unwrap()
}

#[tokio::test]
async fn oversized_heads_bodies_and_nesting_are_refused() {
    let world = World::new("");
    let _sidegate = world.launch.serve();
    let admin = world.sign_in_with_role("Admin").await;
    admin.call("GET", "/x").header("x-big", &"a".repeat(70_000)).send().await.expect(431);
    admin.get(&format!("/{}", "a".repeat(9000))).await.saying(400, "longer than");
    (0..120)
        .fold(admin.call("GET", "/x"), |call, n| call.header(&format!("x-{n}"), "1"))
        .send()
        .await
        .expect(431);
    let announced = format!(
        "POST /api/auth/keys HTTP/1.1\r\nhost: a\r\ncookie: {}\r\ncontent-length: 300000\r\n\r\n",
        admin.cookie_header()
    );
    assert!(raw(world.launch.port, &announced).await.starts_with("HTTP/1.1 413"));
    admin
        .call("POST", "/api/auth/keys")
        .body("[".repeat(100_000))
        .send()
        .await
        .saying(400, "recursion");
    world.provider.can("/token", || reply(200, "application/json", " ".repeat(2 << 20)));
    world.assert_refused(502, "token endpoint").await;
    admin.call("GET", "/x").header("x-big", &"a".repeat(30_000)).send().await.expect(200);
}

#[tokio::test]
async fn slow_clients_are_cut_off() {
    let world = World::new(
        "server = { client_timeout = 1, stream_idle_timeout = 2 }\nupstream.timeout = 1",
    );
    let _sidegate = world.launch.serve();
    let browser = world.sign_in().await;
    let port = world.launch.port;
    let stalled = format!(
        "POST /upload HTTP/1.1\r\nhost: a\r\ncookie: {}\r\ncontent-length: 9\r\n\r\nhalf",
        browser.cookie_header()
    );
    let mut socket = websocket(&browser, "/live", &world.launch.url()).await.unwrap();
    let (silent, half_head, half_body, ()) = tokio::join!(
        raw(port, ""),
        raw(port, "GET / HTTP/1.1\r\nhos"),
        raw(port, &stalled),
        assert_closes(&mut socket)
    );
    assert!(
        silent.is_empty() && !half_head.contains("200") && half_body.starts_with("HTTP/1.1 408"),
        "{half_body}"
    );
}

#[tokio::test]
async fn connections_past_the_limit_get_a_quick_503() {
    let world = World::new("server.max_connections = 5");
    let _sidegate = world.launch.serve();
    let held = hold(world.launch.port, 5).await;
    assert!(
        raw(world.launch.port, "").await.ends_with("{\"message\":\"Too many open connections\"}")
    );
    drop(held);
    let answers = async || {
        world
            .launch
            .browser()
            .call("GET", "/login")
            .try_send()
            .await
            .is_ok_and(|answer| answer.status == 200)
    };
    eventually("there is room again", SOON, answers).await;
}

#[tokio::test]
async fn running_out_of_file_descriptors_does_not_stop_the_listener() {
    let world = World::new("");
    let mut limited = Command::new("sh");
    limited
        .args(["-c", "ulimit -n 40 && exec \"$0\" serve --config \"$1\"", BINARY])
        .arg(world.launch.write_config());
    let sidegate = world.launch.serve_with(&mut limited);
    let held = hold(world.launch.port, 60).await;
    eventually("it runs out", SOON, async || sidegate.log().contains("Too many open files")).await;
    // Long enough for a look at the config file, which fails too.
    pause(1500).await;
    drop(held);
    world.launch.browser().get("/login").await.expect(200);
    assert!(
        sidegate.log().matches("turning connections away").count() <= 3
            && !sidegate.log().contains("reload"),
        "{}",
        sidegate.log()
    );
}

#[tokio::test]
async fn the_soft_limit_on_open_files_is_raised_and_a_low_hard_one_is_named() {
    let world = World::new("server.max_connections = 150");
    let mut limited = Command::new("sh");
    let script = "ulimit -n 200 && ulimit -Sn 40 && exec \"$0\" serve --config \"$1\"";
    limited.args(["-c", script, BINARY]).arg(world.launch.write_config());
    let sidegate = world.launch.serve_with(&mut limited);

    let _held = hold(world.launch.port, 100).await;
    let browser = world.launch.browser();
    tokio::time::timeout(PROMPTLY, browser.get("/login")).await.unwrap().expect(200);
    let warning = "open files is 200, and [server] max_connections can need 812";
    assert!(sidegate.log().contains(warning), "{}", sidegate.log());
}

#[test]
fn every_deployment_has_the_memory_limit_that_the_benchmark_is_held_to() {
    let first_limit = |file: &str| {
        let text = std::fs::read_to_string(format!("{ROOT}/deploy/{file}")).unwrap();
        text.lines().find(|line| line.contains("limits:")).unwrap().trim().to_owned()
    };
    for file in ["sidegate/values", "grafana-values", "kube-prometheus-stack-values"] {
        let measured = first_limit("kubernetes/base/deployment.yaml");
        assert_eq!(first_limit(&format!("helm/{file}.yaml")), measured, "{file}");
    }
}

#[tokio::test]
async fn sign_in_attempts_are_limited() {
    let world = World::new("auth.max_sign_ins_per_minute = 2");
    let _sidegate = world.launch.serve();
    let first = world.sign_in().await;
    world.sign_in().await;
    world.assert_refused(429, "wait a minute").await;
    assert_eq!(world.provider.requests_to("/token").len(), 2);
    first.get("/x").await.expect(200);
}

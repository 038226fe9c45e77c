use std::sync::Arc;

use http_body_util::BodyExt;
use hyper_util::rt::{TokioExecutor, TokioIo};
use serde_json::json;
use sidegate_auth::identity_headers::{USUAL_NAMES, VERDICT_NAMES};
use sidegate_net::Body;
use sidegate_net::headers::OVERRIDING_HEADERS;
use sidegate_net::tls::ClientTls;
use sidegate_testkit::browser::Browser;
use sidegate_testkit::certs::Authority;
use sidegate_testkit::dashboard::{Dashboard, length, megabytes};
use sidegate_testkit::provider::Provider;
use tokio::net::TcpStream;

use crate::world::*;

/// The relay looks closely only at names with certain first letters, unless the config has others.
#[tokio::test]
async fn an_identity_header_is_removed_whatever_its_first_letter() {
    for user in ["x-webauth-user", "remote-user"] {
        let world = World::new(&format!(
            "rules = [{{ path = '/open', public = true }}]\nupstream.headers.user = '{user}'"
        ));
        let _sidegate = world.launch.serve();

        let underscored = user.replace('-', "_");
        let listed = USUAL_NAMES.into_iter().chain(VERDICT_NAMES).chain(OVERRIDING_HEADERS);
        for name in listed.chain([user, &underscored]) {
            let browser = world.launch.browser();
            browser.call("GET", "/open").header(name, "forged").send().await.expect(200);
            assert_eq!(world.app.only().header(name), None, "{name}");
        }
    }
}

#[tokio::test]
async fn what_a_caller_claims_about_itself_never_reaches_the_app() {
    let world = World::new(
        "rules = [{ path = '/open', public = true }]\nupstream.headers = { user = 'X-Secret-Name', groups = false }",
    );
    let _sidegate = world.launch.serve();
    let forged = [
        "x-secret-name",
        "X_Secret_Name",
        "x-webauth-user",
        "X_WEBAUTH_ROLE",
        "x.webauth.email",
        "x-webauth-groups",
        "x_grafana_org_id",
        "x-auth-request-user",
        "x-forwarded-user",
        "x-forwarded-for",
        "x_forwarded_host",
        "forwarded",
        "x-real-ip",
        "x-original-url",
        "x-http-method-override",
        "proxy-authorization",
        "x-hop",
    ];
    for (browser, user) in
        [(world.sign_in().await, Some("viewer".to_owned())), (world.launch.browser(), None)]
    {
        for method in ["GET", "OPTIONS"] {
            let call = forged
                .iter()
                .fold(browser.call(method, "/open"), |call, name| call.header(name, "forged"));
            let cookies = "theme=dark; grafana_session=forged; grafana_session_expiry=forged; renderKey=forged; sidegate_ticket=forged";
            call.header("connection", "x-hop, x-secret-name, host")
                .header("cookie", cookies)
                .send()
                .await
                .expect(200);
            let seen = world.app.only();
            assert!(!format!("{seen:?}").contains("forged"), "{seen:?}");
            assert_eq!(
                (seen.header("x-secret-name"), seen.header("cookie").unwrap()),
                (user.clone(), "theme=dark".into())
            );
            assert!(seen.header("host").is_some() && seen.header("x-webauth-groups").is_none());
        }
    }
}

#[tokio::test]
async fn host_and_encoding_are_kept_and_forwarding_headers_are_right() {
    let chain = [
        ("host", "Dash.Test:8080"),
        ("x-forwarded-for", "192.0.2.1"),
        ("x-forwarded-proto", "https"),
        ("traceparent", "00-1-2-01"),
        ("x-request-id", "trace-7"),
    ];
    for (trusted, forwarded_for, real, proto) in [
        ("[]", "127.0.0.1", "127.0.0.1", "http"),
        ("['127.0.0.1']", "192.0.2.1, 127.0.0.1", "192.0.2.1", "https"),
    ] {
        let world = World::new(&format!("server.trusted_proxies = {trusted}"));
        let _sidegate = world.launch.serve();
        let target = "/a%2fb//c%20%C3%A9;v/status?code=200&q=a%2Bb+c";
        let answer = world
            .sign_in()
            .await
            .call("PUT", target)
            .headers(&chain)
            .body("payload")
            .send()
            .await
            .expect(200);
        let seen = world.app.only();
        assert_eq!((seen.target.as_str(), &seen.body[..]), (target, &b"payload"[..]));
        let told = [
            "host",
            "x-forwarded-host",
            "x-forwarded-for",
            "x-real-ip",
            "x-forwarded-proto",
            "traceparent",
            "x-request-id",
        ];
        assert_eq!(
            told.map(|name| seen.header(name).unwrap()),
            [
                "Dash.Test:8080",
                "Dash.Test:8080",
                forwarded_for,
                real,
                proto,
                "00-1-2-01",
                "trace-7"
            ]
        );
        assert_eq!(
            (answer.header("x-hop"), answer.header("set-cookie").unwrap()),
            (None, "app=1".into())
        );
    }
}

#[tokio::test]
async fn names_go_as_utf8_or_quoted_printable() {
    let long = "é".repeat(40);
    for (settings, name, user_length) in [
        ("", format!("Zoë = {long}"), 3),
        (
            "headers_encoded = true\nuser_id = 'subject'",
            format!("Zo=C3=AB =3D {}", "=C3=A9".repeat(40)),
            40,
        ),
    ] {
        let world = World::new(&format!("[upstream]\n{settings}"));
        let _sidegate = world.launch.serve();
        let browser = world
            .sign_in_as(
                "zoe",
                json!({"name": format!("Zoë = {long}"), "groups": ["a,b", "c d", "e"]}),
            )
            .await;
        assert_eq!(world.told(&browser, "x-webauth-name").await.unwrap(), name);
        assert_eq!(world.told(&browser, "x-webauth-groups").await.unwrap(), "\"a,b\",\"c d\",e");
        assert_eq!(world.told(&browser, "x-webauth-user").await.unwrap().len(), user_length);
    }
}

#[tokio::test]
async fn a_sub_path_is_kept_or_stripped() {
    for (strip, base, expected) in [
        (false, "", "/dash/a%2Fb?q"),
        (true, "", "/a%2Fb?q"),
        (true, "/inner", "/inner/a%2Fb?q"),
        (false, "/dash/", "/dash/a%2Fb?q"),
    ] {
        let mut world = World::new(
            "auth.generic_oauth.auto_login = true\nrules = [{ path = '/admin', role = 'Admin' }, { path = '/dash/ops', role = 'Admin' }]",
        );
        world.add(&format!("server.root_url = '{}/dash'\nupstream = {{ strip_sub_path = {strip}, url = '{}{base}' }}", world.launch.url(), world.app.url()));
        let _sidegate = world.launch.serve();
        let browser = world.launch.browser();
        browser.visit("/dash/a%2Fb?q").await.expect(200);
        assert_eq!(world.app.only().target, expected);
        assert!(browser.step("/").await.location().ends_with("/dash/"));
        for (path, status) in [
            ("/other", 404),
            ("/dashboard", 404),
            ("/dash/../other", 400),
            ("/dash/admin", 403),
            ("/dash/ops", 403),
        ] {
            browser.get(path).await.expect(status);
        }
        world.app.assert_untouched();
    }
}

#[tokio::test]
async fn writes_and_websockets_from_another_origin_are_refused() {
    let world = World::new("server.trusted_origins = ['https://portal.test']");
    let _sidegate = world.launch.serve();
    let own = world.launch.url();
    let browser = world.sign_in().await;
    for (headers, status) in [
        (&[("origin", "https://evil.test")][..], 403),
        (&[("origin", "null")], 403),
        (&[("origin", "http://127.0.0.1:1")], 403),
        (&[("sec-fetch-site", "same-site")], 403),
        (&[("sec-fetch-site", "cross-site"), ("origin", &own)], 403),
        (&[("sec-fetch-site", "same-origin"), ("origin", "https://evil.test")], 403),
        (&[("sec-fetch-site", "same-origin"), ("origin", "null")], 200),
        (&[("sec-fetch-site", "cross-site"), ("origin", "https://portal.test")], 200),
        (&[("origin", &own)], 200),
        (&[], 200),
    ] {
        for method in ["POST", "DELETE"] {
            browser.call(method, "/x").headers(headers).send().await.expect(status);
            assert_eq!(world.app.take().len(), usize::from(status == 200), "{headers:?}");
        }
    }
    assert_eq!(websocket(&browser, "/live", "https://evil.test").await.err(), Some(403));
    assert_eq!(websocket(&world.launch.browser(), "/live", &own).await.err(), Some(401));
    world.app.assert_untouched();
    assert_echoes(&mut websocket(&browser, "/live", &own).await.unwrap()).await;
    browser.call("GET", "/x").header("sec-fetch-site", "cross-site").send().await.expect(200);
}

#[tokio::test]
async fn bodies_and_events_stream_both_ways() {
    let world = World::new("");
    let _sidegate = world.launch.serve();
    let browser = world.sign_in().await;
    assert_eq!(
        length(browser.call("GET", "/megabytes?n=32").stream().await.unwrap().into_body()).await,
        32 << 20
    );
    for method in ["POST", "GET"] {
        let upload = browser
            .call(method, "/count")
            .header("transfer-encoding", "chunked")
            .body(megabytes(32));
        assert_eq!(upload.send().await.text, (32 << 20).to_string());
    }
    let mut events = browser.call("GET", "/events").stream().await.unwrap().into_body();
    assert_eq!(events.frame().await.unwrap().unwrap().into_data().unwrap(), "data: first\n\n");
    world.app.shared.release.notify_one();
    assert_eq!(events.frame().await.unwrap().unwrap().into_data().unwrap(), "data: second\n\n");
}

#[tokio::test]
async fn an_upstream_that_is_down_is_502_a_slow_one_504_and_a_restart_nothing() {
    let world = World::new("upstream.timeout = 1");
    let _sidegate = world.launch.serve();
    let browser = world.sign_in().await;
    assert_eq!(burst(&[&browser], "/x").await, [200; 50]);
    world.app.server.stop();
    world.app.server.resume();
    assert_eq!(burst(&[&browser], "/x").await, [200; 50]);
    browser.get("/held").await.expect(504);
    // An upload that keeps moving is not slow, however long it takes.
    let trickle = futures_util::StreamExt::then(futures_util::stream::iter(0..6), async |_| {
        pause(300).await;
        "x".into()
    });
    browser
        .call("POST", "/count")
        .body(sidegate_testkit::dashboard::streamed(trickle))
        .send()
        .await
        .saying(200, "6");
    world.app.server.stop();
    let answer = browser.step("/x").await.saying(502, "could not be reached");
    assert!(!answer.text.contains(&world.app.server.port.to_string()));
}

#[tokio::test]
async fn tls_and_http2_in_front_and_a_custom_ca_behind() {
    let authority = Authority::generate();
    let mut world =
        World::around(Provider::start(None), Dashboard::start(authority.server(true)), "");
    let pair = authority.issue();
    let port = world.launch.port;
    for (name, pem) in [
        ("ca.pem", authority.pem()),
        ("cert.pem", pair.cert),
        ("key.pem", pair.key),
        ("other.pem", Authority::generate().pem()),
    ] {
        world.launch.write(name, pem);
    }
    world.add(&format!(
        "server = {{ root_url = 'https://127.0.0.1:{port}/', cert_file = 'cert.pem', cert_key = 'key.pem' }}
        upstream = {{ tls_client_ca = 'ca.pem', tls_client_cert = 'cert.pem', tls_client_key = 'key.pem' }}"
    ));
    let mut sidegate = world.launch.serve();
    let browser = Browser::trusting(&format!("https://127.0.0.1:{port}"), Some(authority.pem()));
    browser.visit(START).await.expect(200);
    assert_eq!(world.app.only().header("x-forwarded-proto").unwrap(), "https");

    let mut tls = ClientTls { ca: Some(authority.pem()), ..ClientTls::default() }.config().unwrap();
    tls.alpn_protocols = vec![b"h2".into()];
    let stream = TcpStream::connect(("127.0.0.1", port)).await.unwrap();
    let stream = tokio_rustls::TlsConnector::from(Arc::new(tls))
        .connect("localhost".try_into().unwrap(), stream)
        .await
        .unwrap();
    assert_eq!(stream.get_ref().1.alpn_protocol(), Some(&b"h2"[..]));
    let (mut sender, connection) =
        hyper::client::conn::http2::handshake(TokioExecutor::new(), TokioIo::new(stream))
            .await
            .unwrap();
    tokio::spawn(connection);
    let request = http::Request::post("https://localhost/two")
        .header("cookie", "a=1")
        .header("cookie", browser.cookie_header())
        .header("cookie", "b=2");
    assert_eq!(
        sender.send_request(request.body(Body::from("sent")).unwrap()).await.unwrap().status(),
        200
    );
    let seen = world.app.only();
    assert_eq!(
        [&seen.target, &seen.header("host").unwrap(), &seen.header("cookie").unwrap()],
        ["/two", "localhost", "a=1; b=2"]
    );
    assert_eq!(seen.body, "sent");

    sidegate.kill();
    let _distrusting = world.launch.with("upstream.tls_client_ca = 'other.pem'").serve();
    browser.get("/x").await.expect(502);
    world.app.assert_untouched();
}

#[tokio::test]
async fn malformed_and_echoing_requests_are_refused() {
    let world = World::new("");
    let _sidegate = world.launch.serve();
    let browser = world.sign_in().await;
    let rest = format!("cookie: {}\r\nconnection: close\r\n\r\n", browser.cookie_header());
    for (start, status) in [
        ("GET /x HTTP/1.1\r\n", "400"),
        ("GET /x HTTP/1.1\r\nhost: a\r\nhost: b\r\n", "400"),
        ("GET /x HTTP/1.1\r\nhost: a/b\r\n", "400"),
        ("GET /x%00 HTTP/1.1\r\nhost: a\r\n", "400"),
        ("OPTIONS * HTTP/1.1\r\nhost: a\r\n", "400"),
        ("POST /x HTTP/1.1\r\nhost: a\r\ntransfer-encoding: gzip, chunked\r\n", "400"),
        ("TRACE /x HTTP/1.1\r\nhost: a\r\n", "405"),
        ("CONNECT a:1 HTTP/1.1\r\nhost: a\r\n", "405"),
    ] {
        assert_eq!(
            &raw(world.launch.port, &format!("{start}{rest}")).await[9..12],
            status,
            "{start}"
        );
    }
    assert!(browser.call("TRACE", "/x").send().await.header("allow").is_some());
    world.app.assert_untouched();
    // After an upgrade to HTTP/2, further requests would pass unchecked.
    browser
        .call("GET", "/x")
        .headers(&[("connection", "upgrade"), ("upgrade", "h2c")])
        .send()
        .await
        .expect(200);
    assert_eq!(world.app.only().header("upgrade"), None);
}

#[tokio::test]
async fn a_caller_may_name_only_their_own_orgs() {
    let world = World::new(
        "orgs.Research = 2\n[auth.generic_oauth]\norg_attribute_path = 'groups'\norg_mapping = 'staff:Research:Editor staff:3'\nallow_assign_grafana_admin = true",
    );
    let sidegate = world.launch.serve();
    assert!(sidegate.log().contains("needs [grafana]"));
    let browser = world.sign_in().await;
    for (target, header, expected) in [
        ("/x", "", Some(["2", "Editor"])),
        ("/x?orgId=3", "", Some(["3", "Viewer"])),
        ("/x?orgId=3", "2", Some(["2", "Editor"])),
        ("/x?targetOrgId=3", "2", Some(["3", "Viewer"])),
        ("/x", "1", None),
        ("/x?targetOrgId=2&orgId=9", "", None),
        ("/x?orgId=2&orgId=9", "", None),
        ("/x?target%4FrgId=9", "2", None),
        ("/x?targetOrgId=two", "", None),
        ("/x?orgId=-9", "", None),
        ("/x?orgId=%2B9", "", None),
        ("/x?orgId=9?kiosk&orgId=9", "", None),
        // Grafana ignores these.
        ("/x?orgId=3?kiosk", "", Some(["2", "Editor"])),
        ("/x?orgId=undefined", "", Some(["2", "Editor"])),
    ] {
        browser
            .call("GET", target)
            .header("x-grafana-org-id", header)
            .send()
            .await
            .expect(if expected.is_some() { 200 } else { 403 });
        let told = world.app.take().pop().map(|seen| {
            ["x-grafana-org-id", "x-webauth-org-role", "x-webauth-role"]
                .map(|name| seen.header(name).unwrap())
        });
        assert_eq!(
            told,
            expected.map(|[org, role]| [org, role, "None"].map(String::from)),
            "{target}"
        );
    }
    world.sign_in_with_role("GrafanaAdmin").await.get("/x?orgId=9").await.expect(200);
}

#[tokio::test]
async fn under_skip_org_role_sync_no_role_is_sent_and_orgs_are_the_apps_business() {
    let world = World::new(
        "auth.generic_oauth.skip_org_role_sync = true\nrules = [{ path = '/edit', role = 'Editor' }]",
    );
    let _sidegate = world.launch.serve();
    let browser = world.sign_in_with_role("Admin").await;
    browser.get("/edit").await.expect(403);
    browser.get("/x?orgId=9").await.expect(200);
    assert_eq!(world.app.only().header("x-webauth-role"), None);
}

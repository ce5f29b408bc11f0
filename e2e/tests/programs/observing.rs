//! Metrics and logs.

use tercet_e2e::*;
use tercet_proto::internal::protocol::wire::Code;

use crate::{Setup, setup};

#[test]
fn metrics_count_what_happened_and_take_no_label_from_a_peer() {
    let Setup { site, daemon, echo: _echo } = setup("");
    site.tercet(&format!("key {}", daemon.address)).succeeds();
    site.tercet(&format!("pipe {} echo", daemon.address)).run_with(&[0; 1234]).success();
    site.tercet(&format!("pipe {} invented", daemon.address)).run().fails(1, &[]);
    site.tercet(&format!("key {} --identity eve", daemon.address)).run().fails(1, &[]);
    site.tercet(&format!("key {} --server-key eve.pub", daemon.address)).run().fails(1, &[]);
    let expected = [
        (r#"handshakes_total{outcome="ok"}"#, 3),
        (r#"handshakes_total{outcome="unauthorized"}"#, 1),
        (r#"handshakes_total{outcome="incompatible"}"#, 1),
        (r#"handshake_seconds_bucket{le="+Inf"}"#, 3),
        (r#"bytes_total{service="echo",direction="to_client"}"#, 1234),
        (r#"refusals_total{reason="forbidden"}"#, 1),
        ("keys_exported_total", 1),
        ("last_reload_successful", 1),
        ("open_channels", 0),
    ];
    expected.into_iter().for_each(|(series, value)| daemon.wait_for_metric(series, value));
    assert!(!daemon.get("/metrics").contains("invented"));
    let _idlers: Vec<_> =
        (0..40).map(|_| connect(&daemon.wait_for("metrics on ")).unwrap()).collect();
    assert!(
        daemon.get("/healthz").starts_with("HTTP/1.1 200")
            && daemon.get("/other").starts_with("HTTP/1.1 404")
    );
}

#[test]
fn a_peers_text_cannot_forge_a_line_in_either_format() {
    const FORGERY: &str = "x\n2026-01-01T00:00:00Z  INFO forged\x1b[2J\"";
    for format in ["text", "json"] {
        let Setup { site, daemon, echo: _echo } = setup(&format!("--log-format {format}"));
        assert_eq!(Peer::bob(&site, &daemon.address).connect(FORGERY).answer(), Code::Invalid);
        assert_eq!(Peer::bob(&site, &daemon.address).export(FORGERY, 32).answer(), Code::Invalid);
        Peer::bob(&site, &daemon.address).connect("echo").status(Code::Failed, FORGERY).answer();
        assert!(daemon.wait_for("tunnel aborted").contains("forged"));
        assert!(daemon.count("forged") == 1 && !daemon.log().contains('\x1b'));
        if format == "json" {
            let log = daemon.log();
            // The other lines are the chosen ports, on stdout.
            let lines = log.lines().filter(|line| {
                !line.starts_with("listening on") && !line.starts_with("metrics on")
            });
            let events: Vec<serde_json::Value> =
                lines.map(|line| serde_json::from_str(line).unwrap()).collect();
            assert!(events.iter().any(|event| event["client"] == "bob"
                && event["service"] == "echo"
                && event["outcome"] == "ok"));
        }
    }
}

#[test]
fn a_full_or_closed_log_pipe_stops_nothing() {
    let (site, address) = (Site::default(), free_address());
    let (reader, writer) = std::io::pipe().unwrap();
    let mut tercetd = site.tercetd(&format!("--listen {address} --key-dir keys"));
    let mut daemon = Process::unlogged(tercetd.stderr(writer));
    wait_for_port(&address);
    // Each refusal is a line of over 200 bytes, and a pipe holds 64 KiB.
    let long_name = "x".repeat(64);
    for _ in 0..500 {
        assert_eq!(Peer::bob(&site, &address).connect(&long_name).answer(), Code::Forbidden);
    }
    site.tercet(&format!("key {address}")).succeeds();
    drop(reader);
    site.tercet(&format!("key {address}")).succeeds();
    daemon.signal(Signal::TERM);
    assert!(daemon.wait().success());
}

#[test]
fn no_secret_reaches_a_log_at_trace_level_or_a_core_dump() {
    use base64::{Engine, engine::general_purpose::STANDARD};
    let (site, echo) = (Site::default(), Service::echo());
    site.tercet("keygen --psk psk").succeeds();
    let mut tercetd = site.tercetd(&format!(
        "--psk psk --key-dir keys --key-exec cat --service echo={}",
        echo.address
    ));
    let mut daemon = Listening::daemon(tercetd.env("RUST_LOG", "trace"));
    let run = |words: &str| {
        site.tercet(&format!("{words} --psk psk"))
            .env("RUST_LOG", "trace")
            .run_with(b"the plain text")
            .stderr
    };
    let mut logs = run(&format!("key {} --label a", daemon.address))
        + &run(&format!("pipe {} echo", daemon.address));
    let limits = daemon.proc_file("limits");
    let core = limits.lines().find(|line| line.starts_with("Max core file size")).unwrap();
    assert_eq!(core.split_whitespace().skip(4).collect::<Vec<_>>(), ["0", "0", "bytes"]);
    daemon.signal(Signal::TERM);
    daemon.wait();
    logs += &daemon.log();

    assert!(logs.contains("DEBUG") && !logs.contains("plain text"));
    for (file, word) in [("alice", 1), ("bob", 1), ("psk", 0), ("keys/bob/a.key", 0)] {
        let text = site.read(file).split_whitespace().nth(word).unwrap()[..12].to_owned();
        let bytes = STANDARD.decode(&text).unwrap();
        let listed = format!("{bytes:?}").trim_matches(['[', ']']).to_owned();
        assert!(
            [text, hex::encode(bytes), listed].iter().all(|form| !logs.contains(form)),
            "{file}"
        );
    }
}

#[test]
fn every_series_starts_at_zero_in_the_format_that_was_asked_for() {
    let Setup { daemon, .. } = setup("--publish web=127.0.0.1:0");
    let ask = |request: &str| {
        let request = format!("{request}\r\nHost: test\r\n\r\n");
        String::from_utf8(exchange(&daemon.wait_for("metrics on "), request.as_bytes()).unwrap())
            .unwrap()
    };
    let accepting = |list: &str| ask(&format!("GET /metrics HTTP/1.1\r\nAccept: {list}"));
    for classic in ["*/*", "application/openmetrics-text;q=0.1, text/plain"].map(accepting) {
        assert!(classic.contains("text/plain; version=0.0.4") && !classic.contains("# EOF"));
        for series in [
            r#"reloads_total{outcome="failed"}"#,
            r#"refusals_total{reason="forbidden"}"#,
            r#"bytes_total{service="echo",direction="to_client"}"#,
            r#"bytes_total{service="web",direction="from_client"}"#,
        ] {
            assert!(classic.contains(&format!("\ntercet_{series} 0\n")), "{series}");
        }
    }
    let open = accepting("application/openmetrics-text;version=1.0.0;q=0.5,text/plain;q=0.3");
    assert!(open.contains("application/openmetrics-text") && open.ends_with("# EOF\n"));
    let refusal = ask("POST /metrics HTTP/1.1");
    assert!(refusal.starts_with("HTTP/1.1 405") && refusal.contains("allow: GET, HEAD\r\n"));
}

//! Metrics, logs, and what a service manager sees.

use std::{
    io::Read,
    net::TcpListener,
    os::{fd::OwnedFd, unix::net::UnixDatagram},
    process::Stdio,
};

use tercet_e2e::*;
use tercet_proto::internal::wire::Code;

use crate::{Setup, open_tunnel, setup};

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
fn a_service_manager_passes_sockets_and_hears_of_each_change() {
    let (site, echo) = (Site::default(), Service::echo());
    let manager = UnixDatagram::bind(site.path("notify")).unwrap();
    manager.set_read_timeout(Some(PATIENCE)).unwrap();
    let hears = |expected: &str| {
        let mut message = [0; 256];
        let len = manager.recv(&mut message).unwrap();
        assert!(
            message[..len].starts_with(expected.as_bytes()),
            "{}",
            String::from_utf8_lossy(&message[..len])
        );
    };
    let activate = |command: std::process::Command| {
        let socket = TcpListener::bind("127.0.0.1:0").unwrap();
        let address = socket.local_addr().unwrap().to_string();
        let mut shell =
            site.after("export LISTEN_PID=$$ LISTEN_FDS=1; exec 3<&0 </dev/null", &command);
        shell
            .env("NOTIFY_SOCKET", site.path("notify"))
            .stdin(OwnedFd::from(socket))
            .stderr(Stdio::null());
        let process = Process::unlogged(&mut shell);
        hears("READY=1");
        (process, address)
    };
    let (mut daemon, address) = activate(site.tercetd(&format!("--service echo={}", echo.address)));
    let (mut forward, front) = activate(site.tercet(&format!("forward {address} echo")));
    let mut tunnel = open_tunnel(&front);
    tunnel.shutdown(std::net::Shutdown::Write).unwrap();
    assert_eq!(tunnel.read(&mut [0]).unwrap(), 0);

    daemon.signal(Signal::HUP);
    hears("RELOADING=1\nMONOTONIC_USEC=");
    hears("READY=1");
    for process in [&mut forward, &mut daemon] {
        process.signal(Signal::TERM);
        hears("STOPPING=1");
        assert!(process.wait().success());
    }
}

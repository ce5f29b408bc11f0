//! `--audit-log`.

use std::net::Shutdown;
use std::{fs, io::Read, os::unix::fs::symlink, time::Duration};

use serde_json::{Value, json};
use tercet_client::{Client, Identity};
use tercet_e2e::*;
use tercet_proto::internal::protocol::wire::Code;
use tercet_server::{AuthorizedKeys, Server};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::{Setup, configure, mode, repository, setup};

fn lines(text: &str) -> Vec<Value> {
    text.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

fn events(site: &Site, file: &str, event: &str) -> Vec<Value> {
    lines(&site.read(file)).into_iter().filter(|line| line["event"] == event).collect()
}

fn total(lines: &[Value], field: &str) -> u64 {
    lines.iter().filter_map(|line| line[field].as_u64()).sum()
}

fn stop(mut daemon: Listening) {
    daemon.signal(Signal::TERM);
    assert!(daemon.wait().success());
}

#[test]
fn every_stream_of_a_busy_client_has_an_open_and_a_close() {
    let udp = UdpEcho::default();
    let Setup { daemon, site, echo: _echo } =
        setup(&format!("--audit-log audit --drain-timeout 0s --service dns={}", udp.address));
    let forward = site.forward(&daemon.address, "echo");
    // This is more than the ordinary log allows one client.
    for len in 0..2100 {
        assert_eq!(exchange(&forward.address, &vec![0; len]).unwrap().len(), len);
    }
    let datagrams = site.forward(&daemon.address, "dns --listen udp:127.0.0.1:0");
    UdpCaller::to(&datagrams.address).echo(b"query");
    let _cut_by_the_exit = open_tunnel(&forward.address);
    stop(daemon);

    let [opened, closed] = ["open", "close"].map(|event| events(&site, "audit", event));
    let ids = |lines: &[Value]| {
        std::collections::HashSet::<_>::from_iter(lines.iter().map(|it| it["id"].to_string()))
    };
    assert!(
        ids(&opened) == ids(&closed)
            && ids(&opened).len() == opened.len()
            && opened.len() == closed.len()
    );
    let fingerprint = site.fingerprint("bob");
    assert!(closed.iter().all(|it| it["client"] == "bob"
        && it["fingerprint"] == *fingerprint
        && it["seconds"].is_number()));
    let (clean, cut): (Vec<_>, Vec<_>) = closed.into_iter().partition(|it| it["outcome"] == "ok");
    assert_eq!(
        [total(&clean, "bytes_from_client"), total(&clean, "bytes_to_client")],
        [2099 * 2100 / 2; 2]
    );
    let (of_udp, of_tcp): (Vec<_>, Vec<_>) = cut.into_iter().partition(|it| it["service"] == "dns");
    assert_eq!((clean.len(), of_tcp.len(), total(&of_udp, "bytes_from_client")), (2100, 1, 5));
    assert_eq!(mode(&site, "audit"), 0o600);
}

#[test]
fn each_event_has_the_fields_that_it_was_released_with() {
    let (site, echo) = (Site::default(), Service::echo());
    let settings = format!(
        "audit-log = 'audit'\nkey-dir = 'keys'\nservice.echo = '{}'\npublish.web = '127.0.0.1:0'\n",
        echo.address
    );
    configure(&site, &format!("{settings}[group.dev]\nservices = 'echo'"));
    let daemon = site.daemon("--config config");
    site.join("carol", &daemon.address, "--groups dev --keys yes --publish web --valid-for 1h");
    site.user("carol", "pipe alice echo").run_with(b"hi").success();
    site.user("carol", "key alice --label a").succeeds();
    site.user("carol", "pipe alice other").run().fails(1, &[]);
    let publisher =
        site.user("carol", &format!("publish alice web --target {}", echo.address)).start();
    exchange(&daemon.published("web"), b"hi").unwrap();
    drop(publisher);
    site.admin("set carol --valid-for 1ms").succeeds();
    wait_until("it has expired", || site.read("audit").contains(r#""expire""#));
    site.admin("revoke carol").succeeds();
    assert_eq!(events(&site, "audit", "revoke")[0]["client"], "carol");
    configure(&site, &settings);
    site.authorize_all(&[("eve", "eve")]);
    site.admin("reload").succeeds();
    stop(daemon);

    let today = lines(&site.read("audit"));
    for released in
        lines(&fs::read_to_string(repository("e2e/fixtures/release-3/audit.jsonl")).unwrap())
    {
        let fits = |line: &Value| {
            let has = |(field, value): (&String, &Value)| {
                line.get(field)
                    .is_some_and(|it| std::mem::discriminant(it) == std::mem::discriminant(value))
            };
            line["event"] == released["event"] && released.as_object().unwrap().iter().all(has)
        };
        assert!(today.iter().any(fits), "nothing is like {released} in {}", site.read("audit"));
    }
}

#[test]
fn visitors_and_refusals_are_summarized_and_a_peers_text_stays_text() {
    let Setup { daemon, site, echo } =
        setup("--audit-log audit --publish web=127.0.0.1:0 --max-failure-rate 0");
    site.authorize("publish=web");
    assert!(daemon.reload());
    let publisher = site.publish(&daemon.address, &format!("web --target {}", echo.address));
    for index in 0..100 {
        exchange(&daemon.published("web"), b"hello").unwrap();
        assert_eq!(Peer::offering(0, &site, "eve", &daemon.address).answer(), Code::Unauthorized);
        assert_eq!(
            Peer::bob(&site, &daemon.address).connect(&format!("guess{index}")).answer(),
            Code::Forbidden
        );
    }
    let mut peer = Peer::bob(&site, &daemon.address);
    assert_eq!(peer.connect("echo").answer(), Code::Ok);
    peer.status(Code::Failed, "\"}\n{\"event\":\"revoke\"}\x1b[2J");
    wait_until("it has closed", || site.read("audit").contains(r#""close""#));
    drop(publisher);
    stop(daemon);

    let [visitors, refused] = ["visitors", "refused"].map(|event| events(&site, "audit", event));
    assert_eq!(
        [total(&visitors, "count"), total(&visitors, "bytes_to_client"), total(&refused, "count")],
        [100, 500, 200]
    );
    assert!(
        site.read("audit").lines().count() < 100 && events(&site, "audit", "revoke").is_empty()
    );
    let cause = events(&site, "audit", "close")[0]["cause"].as_str().unwrap().to_owned();
    assert!(cause.contains("[2J") && !cause.contains(char::is_control), "{cause}");
}

#[test]
fn nothing_new_is_served_while_the_log_is_unwritable_and_a_reload_reopens_it() {
    let Setup { daemon, site, echo: _echo } = setup("--audit-log audit --state-dir state");
    site.join("carol", &daemon.address, "");
    let forward = site.forward(&daemon.address, "echo");
    let (mut tunnel, invitation) =
        (open_tunnel(&forward.address), site.invite(&daemon.address, "dave"));
    fs::rename(site.path("audit"), site.path("audit.1")).unwrap();
    symlink("/dev/full", site.path("audit")).unwrap();
    site.admin("reload").succeeds();
    assert!(daemon.wait_for("cannot write the audit log").contains("No space"));

    for words in ["pipe alice echo", "key alice"] {
        site.user("carol", words).run().fails(1, &["audit log"]);
    }
    site.user("dave", &format!("join {invitation}")).run().fails(1, &["audit log"]);
    let revoked = site.admin("revoke carol").run();
    assert!(revoked.code == Some(0) && revoked.stderr.contains("waits in memory"));
    ping(&tunnel).unwrap();
    tunnel.shutdown(Shutdown::Write).unwrap();
    tunnel.read_to_end(&mut Vec::new()).unwrap();

    fs::remove_file(site.path("audit")).unwrap();
    site.admin("reload").succeeds();
    open_tunnel(&forward.address);
    wait_until("what waited is written", || site.read("audit").contains(r#""outcome":"ok""#));
    assert_eq!(
        (events(&site, "audit", "revoke").len(), events(&site, "audit.1", "join").len()),
        (1, 1)
    );

    for check in ["", "--check"] {
        site.tercetd(&format!("--audit-log absent/audit {check}")).run().fails(1, &["audit log"]);
        site.tercetd(&format!("--audit-log alice {check}")).run().fails(1, &["something else"]);
    }
}

#[test]
fn a_log_that_hangs_or_is_deleted_counts_as_unwritable() {
    for cause in ["has not returned", "has been deleted"] {
        let (site, echo) = (Site::default(), Service::echo());
        let hangs = cause == "has not returned";
        if hangs {
            site.command("mkfifo", "audit").succeeds();
        }
        let daemon = site.daemon(&format!(
            "--audit-log audit --drain-timeout 0s --service echo={}",
            echo.address
        ));
        let forward = site.forward(&daemon.address, "echo");
        if !hangs {
            fs::remove_file(site.path("audit")).unwrap();
        }
        wait_until("it refuses", || exchange(&forward.address, b"hi").is_err());
        daemon.wait_for(cause);
        daemon.signal(Signal::TERM);
        daemon.wait_for("last lines");
    }
}

#[test]
#[ignore = "needs root"]
fn field_a_full_disk_leaves_no_half_line_and_service_resumes_by_itself() {
    let (site, echo) = (Site::default(), Service::echo());
    let disk = Mount::small_disk(&site, "logs");
    let daemon = site.daemon(&format!("--audit-log logs/audit --service echo={}", echo.address));
    disk.fill();
    let (pipe, mut served) =
        (|| site.tercet(&format!("pipe {} echo", daemon.address)).run().code == Some(0), 0);
    wait_until("it refuses", || {
        let is_served = pipe();
        served += usize::from(is_served);
        !is_served
    });
    assert!(events(&site, "logs/audit", "close").len() < served);
    fs::remove_file(site.path("logs/filler")).unwrap();
    wait_until("it serves again", pipe);
    stop(daemon);
    assert_eq!(events(&site, "logs/audit", "close").len(), served + 1);
}

#[tokio::test]
async fn the_libraries_have_groups_reusable_invitations_and_the_audit_log() {
    let site = Site::default();
    let [alice, bob] = ["alice", "bob"].map(|who| Identity::load(site.path(who)).unwrap());
    let name = |text: &str| text.parse().unwrap();
    let builder = Server::builder(alice, AuthorizedKeys::default())
        .group(name("dev"), "services=gr*")
        .unwrap();
    let greet = |_, mut channel: tercet_server::Channel| async move {
        channel.read_u8().await?;
        channel.write_all(b"hello").await?;
        channel.shutdown().await
    };
    let server =
        builder.audit_log(site.path("audit")).unwrap().service(name("greeter"), greet).build();
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let (address, serving) = (listener.local_addr().unwrap().to_string(), server.clone());
    tokio::spawn(async move { serving.serve(listener).await });

    let invitation = server
        .invite(&name("web"), &address, "groups=dev uses=2 valid-for=1h", Duration::MAX)
        .await
        .unwrap();
    let joined = Client::join_named(&invitation, &name("a"), bob, None).await.unwrap();
    assert!(joined.rights.name == name("web.a") && joined.rights.until.is_some());
    let mut channel = joined.client.connect("greeter").await.unwrap();
    channel.write_u8(0).await.unwrap();
    channel.read_to_end(&mut Vec::new()).await.unwrap();
    channel.shutdown().await.unwrap();
    server.set(&name("web.a"), "groups=").await.unwrap();
    assert!(joined.client.connect("greeter").await.is_err());
    server.revoke_with_clients(&name("web")).await.unwrap();
    server.shutdown(Duration::ZERO).await;

    let closed = &events(&site, "audit", "close")[0];
    assert_eq!(
        json!([closed["client"], closed["bytes_from_client"], closed["bytes_to_client"]]),
        json!(["web.a", 1, 5])
    );
    assert_eq!(
        ["invite", "join", "set", "revoke"].map(|event| events(&site, "audit", event).len()),
        [1, 1, 1, 2]
    );
}

//! After a join: `tercet status`, `tercetd clients`, `tercetd revoke`, and a change of the daemon's key.

use serde_json::{Value, json};
use tercet_e2e::*;

use crate::{Setup, assert_reset, setup};

#[test]
fn status_shows_what_a_client_may_use_or_the_step_that_failed() {
    let Setup { daemon, site, .. } =
        setup("--state-dir state --publish web=127.0.0.1:0 --service other=127.0.0.1:1");
    site.join("carol", &daemon.address, "--services echo,gone --publish web");
    let status: Value =
        serde_json::from_str(&site.user("carol", "status alice --json").succeeds()).unwrap();
    let fields =
        ["name", "services", "publish", "keys", "features"].map(|field| status[field].clone());
    assert_eq!(
        json!(fields),
        json!([
            "carol",
            ["echo"],
            ["web"],
            true,
            ["streams", "describe", "successor", "datagrams", "expiry"]
        ])
    );
    assert!(status["round_trip_ms"].as_f64().unwrap() > 0.0);
    let (at, dead) = (&daemon.address, DeadPort::default());
    assert!(site.tercet(&format!("status {at}")).succeeds().contains("services:    echo, other\n"));

    for (words, step) in [
        (format!("{at} --identity absent"), "keys"),
        (dead.address.clone(), "connect"),
        (format!("{at} --server-key {}", site.fingerprint("eve")), "fetch"),
        (format!("{at} --server-key eve.pub"), "handshake"),
        (format!("{at} --identity eve"), "authorization"),
    ] {
        site.tercet(&format!("status {words}")).run().fails(1, &[&format!("step `{step}`")]);
        let report = site.tercet(&format!("status {words} --json")).run().stdout;
        assert_eq!(serde_json::from_slice::<Value>(&report).unwrap()["step"], step);
    }
}

#[test]
fn a_fingerprint_serves_as_the_server_key_even_before_the_daemon_is_up() {
    let (site, echo, address) = (Site::default(), Service::echo(), free_address());
    let key = format!("--server-key {}", site.fingerprint("alice"));
    let forward = site.forward(&address, &format!("echo {key}"));
    forward.wait_for("cannot reach");
    let daemon = site.daemon(&format!(
        "--listen {address} --service echo={} --metrics 127.0.0.1:0",
        echo.address
    ));
    open_tunnel(&forward.address);
    assert_eq!(site.tercet(&format!("pipe {address} echo {key}")).run_with(b"hi").success(), "hi");
    assert!(daemon.metric(r#"handshakes_total{outcome="fetch"}"#) >= 2);
    site.tercet(&format!("key {address} --server-key SHA256:short"))
        .run()
        .fails(1, &["43 characters"]);
}

#[test]
fn revoke_returns_once_the_tunnels_are_cut_and_leaves_the_operators_file_alone() {
    let Setup { mut daemon, site, echo } = setup("--state-dir state");
    let before = site.read("authorized_keys");
    site.join("carol", &daemon.address, "");
    site.append("state/joined", "# Carol's laptop\n");
    site.join("dave", &daemon.address, "");
    let forward =
        |who| Listening::of(site.user(who, "forward alice echo --listen 127.0.0.1:0").start());
    let forwards = ["carol", "dave"].map(forward);
    let [carols, daves] = forwards.each_ref().map(|forward| open_tunnel(&forward.address));

    assert_eq!(site.admin("revoke carol").succeeds(), "revoked carol\n");
    assert!(ping(&carols).is_err() && ping(&daves).is_ok());
    site.admin("revoke bob").run().fails(1, &["line 1 of authorized_keys"]);
    let listed = site.admin("clients").succeeds();
    assert!(
        listed.contains("bob") && listed.contains("dave") && !listed.contains("carol"),
        "{listed}"
    );
    assert!(site.read("authorized_keys") == before && site.read("state/joined").contains("laptop"));

    // A predecessor that is still draining lets go of the client too.
    daemon.signal(Signal::TERM);
    daemon.wait_for("draining");
    let _successor = site.daemon(&format!("--state-dir state --service echo={}", echo.address));
    site.admin("revoke dave").succeeds();
    assert_reset(&daves);
    assert!(daemon.wait().success());
}

#[test]
fn an_invitation_gets_the_daemons_port_and_a_warning_of_names_that_it_lacks() {
    let setup = crate::setup("--state-dir state --publish web=127.0.0.1:0");
    setup.site.invite("host", "earlier --services older");
    let words = "invite carol --address first,second:9 --services echo,gone --publish web,absent";
    let outcome = setup.site.admin(words).run();
    let warned = ["older", "echo", "gone", "web", "absent"].map(|name| {
        ["--service", "--publish"]
            .iter()
            .any(|flag| outcome.stderr.contains(&format!("{flag} {name}")))
    });
    assert_eq!(warned, [false, false, true, false, true]);
    let invitation: tercet_proto::Invitation = outcome.success().parse().unwrap();
    assert_eq!(invitation.address(), format!("first:{},second:9", port(&setup.daemon.address)));
}

#[test]
fn a_line_deleted_by_hand_does_not_bring_its_invitation_back() {
    let Setup { daemon, site, .. } = setup("--state-dir state");
    let join = format!("join {} --as alice", site.invite(&daemon.address, "carol"));
    let unspent = site.read("state/invitations");
    site.user("carol", &join).succeeds();
    // As after a crash between the two writes.
    site.write("state/invitations", unspent);
    site.admin("reload").succeeds();
    site.write("state/joined", "oops");
    site.admin("reload").run().fails(1, &["joined, line 1"]);

    site.user("carol", "key alice").succeeds();
    site.write("state/joined", "");
    site.admin("reload").succeeds();
    site.user("carol", "key alice").run().fails(1, &["may have been revoked"]);
    site.user("carol", &join.replace("--as alice", "--as again"))
        .run()
        .fails(1, &["does not know"]);
}

#[test]
fn joined_clients_follow_the_daemon_to_a_new_key() {
    let (site, echo) = (Site::default(), Service::echo());
    let configure = |identities: &str| {
        let ports = format!(
            "listen = '127.0.0.1:0'\npublish.web = '127.0.0.1:0'\nservice.echo = '{}'",
            echo.address
        );
        site.write("config", format!("identity = {identities}\nstate-dir = 'state'\nauthorized-keys = 'authorized_keys'\n{ports}"));
    };
    configure("'alice'");
    let daemon = site.daemon("--config config");
    for who in ["once", "forward", "publish"] {
        site.join(who, &daemon.address, "--publish web");
    }
    let forward = Listening::of(
        site.user("forward", "forward alice echo --listen 127.0.0.1:0 --renew-every 50ms").start(),
    );
    let publish =
        site.user("publish", &format!("publish alice web --target {}", echo.address)).start();
    let (tunnel, pinned) = (open_tunnel(&forward.address), site.read("alice.pub"));
    publish.wait_for("connected to");

    let late = site.invite(&daemon.address, "late");
    configure("['alice', 'eve']");
    assert!(daemon.reload());
    site.user("late", &format!("join {late} --as alice")).succeeds();
    // Those two hear of it with no traffic to bring it.
    forward.wait_for("has moved");
    publish.wait_for("has moved");
    site.user("once", "pipe alice echo").succeeds();
    site.tercet(&format!("pipe {} echo --server-key alice.pub", daemon.address)).succeeds();
    assert!(site.read("alice.pub") == pinned && forward.count("renewal") == 0);

    configure("'eve'");
    assert!(daemon.reload());
    ping(&tunnel).unwrap();
    open_tunnel(&forward.address);
    open_tunnel(&daemon.published("web"));
    for who in ["once", "forward", "publish", "late"] {
        assert!(site.user(who, "status alice").succeeds().contains(&site.fingerprint("eve")));
    }
}

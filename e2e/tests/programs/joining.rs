//! `tercetd invite` and `tercet join`.

use std::io::{Read, Write};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tercet_client::{Client, ErrorKind, Identity, Invitation};
use tercet_e2e::*;
use tercet_proto::internal::protocol::handshake::{AliceSuite, BobSuite, Handshake};
use tercet_proto::internal::protocol::wire::{Code, ControlBody, JOIN, Join};
use tercet_proto::internal::protocol::{fetch, invitation};
use tercet_server::{AuthorizedKeys, Server};

use crate::{HANDSHAKE, Setup, mode, setup};

#[test]
fn a_state_folder_and_an_invitation_are_all_that_it_takes() {
    let (site, echo) = (Site::default(), Service::echo());
    let (address, service) = (free_address(), &echo.address);
    let words = format!(
        "--state-dir state --listen {address} --service echo={service} --service other={service}"
    );
    let start =
        || Listening::daemon(site.command(program("tercetd"), &words).env("RUST_LOG", "trace"));
    let daemon = start();
    // With no port, it is the daemon's.
    let invitation = site.invite("127.0.0.1", "bob --services echo --keys no");
    drop(daemon);
    let daemon = start();

    let joined = site.user("bob", "join").env("RUST_LOG", "trace").run_with(invitation.as_bytes());
    let logs = [
        joined.stderr.clone(),
        daemon.log(),
        site.read("state/invitations"),
        site.read("state/joined"),
    ];
    let report = joined.success();
    assert!(
        report.contains("services:    echo\n") && report.contains("tercet forward 127.0.0.1 echo"),
        "{report}"
    );
    let token = hex::encode(invitation::token(&invitation.parse().unwrap()));
    assert!(logs.iter().all(|log| !log.contains(&invitation[60..80]) && !log.contains(&token)));
    assert_eq!(
        ["state", "state/identity", "state/invitations"].map(|it| mode(&site, it)),
        [0o700, 0o600, 0o600]
    );

    drop(daemon);
    let _daemon = start();
    assert_eq!(site.user("bob", "pipe 127.0.0.1 echo").run_with(b"hi").success(), "hi");
    site.user("bob", "pipe 127.0.0.1 other").run().fails(1, &["does not allow"]);
    site.user("bob", "key 127.0.0.1").run().fails(1, &["keys=no"]);
    site.user("bob", "key elsewhere").run().fails(2, &["you have joined 127.0.0.1"]);

    std::fs::remove_file(site.path("state/identity")).unwrap();
    site.command(program("tercetd"), "--state-dir state --check").run().fails(1, &["restore it"]);
}

#[test]
fn of_those_who_race_for_an_invitation_one_wins_and_may_ask_again() {
    let Setup { daemon, site, .. } = setup("--state-dir state");
    let join = format!("join {} --as alice", site.invite(&daemon.address, "carol"));
    let outcomes = in_parallel(6, |user| site.user(&user.to_string(), &join).run());
    let (won, lost): (Vec<_>, Vec<_>) =
        outcomes.into_iter().enumerate().partition(|(_, it)| it.code == Some(0));
    assert_eq!(won.len(), 1);
    for (user, outcome) in lost {
        outcome.fails(1, &["has been used"]);
        assert_eq!(site.list(&format!("home/{user}/.config/tercet/servers")), [""; 0]);
    }
    let winner = won[0].0.to_string();
    site.user(&winner, &join).succeeds();
    site.admin("revoke carol").succeeds();
    site.user(&winner, &format!("{join}2")).run().fails(1, &["does not know this invitation"]);
}

#[test]
fn a_join_whose_answer_was_lost_can_be_repeated() {
    let Setup { daemon, site, .. } = setup("--state-dir state");
    let path = Middlebox::to(&daemon.address);
    let join = format!("join {} --as alice", site.invite(&path.service.address, "carol"));
    // A join's features take three bytes more.
    path.set(Fault::None, Fault::Cut(HANDSHAKE[1] + 3));
    site.user("carol", &join).run().fails(1, &["safe to join again"]);
    daemon.wait_for("join client=carol");
    path.set(Fault::None, Fault::None);
    site.user("carol", &join).succeeds();
    site.user("carol", "key alice").succeeds();
}

#[test]
fn an_invitation_expires_and_can_be_replaced_or_withdrawn() {
    let Setup { daemon, site, .. } = setup("--state-dir state");
    let join = |invitation: &str| site.user("carol", &format!("join {invitation}")).run();
    let brief = site.invite(&daemon.address, "carol --expires 1ms");
    wait_until("it has expired", || !site.admin("clients").succeeds().contains("carol"));
    join(&brief).fails(1, &["has expired"]);

    let first = site.invite(&daemon.address, "carol");
    let second =
        site.admin(&format!("invite carol --address {} --services ecko", daemon.address)).run();
    assert!(
        second.stderr.contains("earlier invitation") && second.stderr.contains("no --service ecko")
    );
    join(&first).fails(1, &["does not know"]);
    assert!(site.admin("revoke carol").succeeds().contains("withdrew"));
    join(&second.success()).fails(1, &["does not know"]);
    site.admin("revoke carol").run().fails(1, &["no client or open invitation"]);
}

#[test]
fn nothing_is_taken_over_silently() {
    let Setup { daemon, site, .. } = setup("--state-dir state");
    let invite =
        |name: &str| site.admin(&format!("invite {name} --address {}", daemon.address)).run();
    invite("bob").fails(1, &["line 1 of authorized_keys"]);
    site.join("carol", &daemon.address, "--keys no");
    invite("carol").fails(1, &["joined already"]);

    // Neither of these spends the invitation.
    let join = format!("join {} --as alice", invite("dave").success());
    site.user("carol", &join).run().fails(1, &["listed already, as carol"]);
    site.authorize_all(&[("eve", "dave")]);
    assert!(daemon.reload());
    site.user("dave", &join).run().fails(1, &["given to another key"]);
    site.authorize("");
    assert!(daemon.reload());
    site.user("dave", &join).succeeds();

    let other = site.daemon("--identity eve --state-dir other");
    let invitation = site.invite(&other.address, "dave --state-dir other");
    site.user("dave", &format!("join {invitation} --as alice"))
        .run()
        .fails(1, &["--as", "alice.toml"]);
    let servers = site.path("home/dave/.config/tercet/servers");
    std::fs::rename(servers.join("alice.toml"), servers.join("renamed.toml")).unwrap();
    site.user("dave", &format!("join {invitation} --as alice")).run().fails(1, &["renamed.toml"]);
    site.user("dave", &join.replace("alice", "renamed --identity eve")).run().fails(1, &["--as"]);
    site.user("dave", "key renamed").succeeds();
    site.tercetd("--state-dir other --admin-socket elsewhere").run().fails(1, &["another tercetd"]);
    site.user("dave", &format!("join {invitation} --as eve")).succeeds();
}

#[test]
fn a_damaged_or_misplaced_invitation_is_never_dialled_or_repeated() {
    let (Setup { site, daemon: _daemon, .. }, bystander) =
        (setup("--state-dir state"), Service::echo());
    let word = site.invite(&bystander.address, "carol");
    let cut = &word[..word.len() - 1];
    site.user("carol", &format!("join {cut}")).run().fails(1, &["damaged"]);
    for mut command in [
        site.user("carol", &format!("join --as {word}")),
        site.user("carol", &format!("forward {cut} echo --listen 127.0.0.1:0")),
        site.user("carol", &format!("status host --json --server-key {word}")),
        site.user("carol", &format!("status {} {}", &word[..50], &word[50..])),
        site.user("carol", &word),
        site.admin(&format!("revoke {word}")),
    ] {
        let outcome = command.run();
        assert!(!outcome.stderr.contains(&word[60..80]), "{}", outcome.stderr);
        outcome.fails(2, &["`tercet join"]);
    }
    assert_eq!((bystander.connections(), site.list("home").len()), (0, 0));
}

#[test]
fn an_impostor_never_gets_past_the_first_flight() {
    let Setup { site, daemon: _daemon, .. } = setup("--state-dir state");
    for shown in ["eve", "alice"] {
        let identity = Identity::load(site.path(shown)).unwrap();
        let (heard, eve) = (
            Arc::new(Mutex::new(Vec::new())),
            site.daemon("--identity eve --authorized-keys authorized_keys"),
        );
        // A real flight 2, though for another handshake and another key.
        let (record, eves_address) = (Arc::clone(&heard), eve.address.clone());
        let suite = site.suite("bob", None);
        let BobSuite::Hybrid { identity: bob, .. } = suite else { panic!() };
        let server = Identity::load(site.path("eve")).unwrap().public().clone();
        let to_eve = BobSuite::Hybrid { identity: bob, server, psk: None };
        let impostor = Service::start(move |mut stream| {
            let first = Peer::read_frame(&stream).unwrap();
            if first.len() < 100 {
                let own = fetch::request(identity.public().fingerprint());
                let suite = AliceSuite::Hybrid { identities: vec![identity.clone()], psk: None };
                return stream.write_all(&fetch::answer(&suite, &own).unwrap().unwrap());
            }
            Peer::read_frame(&stream).unwrap();
            let mut eve = connect(&eves_address)?;
            eve.write_all(&Handshake::bob(&to_eve).unwrap().flight)?;
            (0..2).try_for_each(|_| stream.write_all(&Peer::read_frame(&eve).unwrap()))?;
            let mut rest = Vec::new();
            let _ = stream.read_to_end(&mut rest);
            record.lock().unwrap().push(rest);
            Ok(())
        });
        let outcome =
            site.user("carol", &format!("join {}", site.invite(&impostor.address, "carol"))).run();
        outcome.fails(1, &[if shown == "eve" { "impostor" } else { "challenge does not open" }]);
        wait_until("it has heard all", || {
            heard.lock().unwrap().len() == impostor.connections() - 1
        });
        assert_eq!(*heard.lock().unwrap(), vec![Vec::<u8>::new(); usize::from(shown == "alice")]);
    }
}

#[test]
fn fetches_and_wrong_tokens_count_against_their_source() {
    for is_fetch in [true, false] {
        let Setup { daemon, site, .. } = setup("--state-dir state --max-failure-rate 1");
        let request = fetch::request(site.fingerprint("alice").parse().unwrap());
        let is_refused = || exchange(&daemon.address, &request).unwrap().len() < 100;
        for _ in 0..10 {
            if is_fetch {
                is_refused();
            } else {
                let join = ControlBody::Join(Join { token: vec![0; 16], ..Join::default() });
                assert_eq!(
                    Peer::offering(JOIN, &site, "eve", &daemon.address).control(join).answer(),
                    Code::Unauthorized
                );
            }
        }
        // Without those ten, it would take more than ten.
        assert!((0..9).any(|_| is_refused()));
    }
}

#[test]
fn a_stranger_who_comes_to_join_can_do_nothing_else() {
    let Setup { daemon, site, echo } = setup("--state-dir state --handshake-timeout 2s");
    let come = |features| Peer::offering(features, &site, "eve", &daemon.address);
    assert_eq!(come(JOIN).connect("echo").answer(), Code::Invalid);
    assert_eq!(come(JOIN).answer(), Code::Invalid);
    let word: Invitation = site.invite(&daemon.address, "carol").parse().unwrap();
    let join =
        ControlBody::Join(Join { token: invitation::token(&word).into(), ..Join::default() });
    assert_eq!(come(0).control(join).answer(), Code::Unauthorized);
    assert_eq!((echo.connections(), site.list("state").contains(&"joined".into())), (0, false));
}

#[test]
fn a_psk_and_an_identity_are_remembered_by_their_paths() {
    let site = Site::default();
    site.tercet("keygen --psk psk").succeeds();
    let daemon = site.daemon("--state-dir state --psk psk --key-dir keys");
    let join = format!("join {} --as alice --identity eve", site.invite(&daemon.address, "carol"));
    site.user("carol", &join).run().fails(1, &["PSK"]);
    site.user("carol", &format!("{join} --psk psk")).succeeds();
    let mut elsewhere = site.user("carol", "key alice --label a");
    elsewhere.current_dir("/").env("TERCET_IDENTITY", "absent").env("TERCET_SERVER_KEY", "absent");
    assert_eq!(elsewhere.succeeds(), site.read("keys/carol/a.key"));
    assert!(
        !site
            .read("home/carol/.config/tercet/servers/alice.toml")
            .contains(site.read("psk").trim())
    );
}

#[tokio::test]
async fn the_libraries_invite_join_and_revoke() {
    let site = Site::default();
    let [alice, newer, bob] =
        ["alice", "eve", "bob"].map(|who| Identity::load(site.path(who)).unwrap());
    let start = async |identities: &[&Identity], stores: bool| {
        let first = Server::builder(identities[0].clone(), AuthorizedKeys::default())
            .on_key(|_, _| async { Ok(()) });
        let builder =
            identities[1..].iter().fold(first, |builder, it| builder.identity((*it).clone()));
        let server =
            if stores { builder.state_dir(site.path("state")).unwrap() } else { builder }.build();
        let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
        let (address, serving) = (listener.local_addr().unwrap().to_string(), server.clone());
        tokio::spawn(async move { serving.serve(listener).await });
        (server, address)
    };
    let (name, hour) = ("carol".parse().unwrap(), Duration::from_secs(3600));
    for stores in [false, true] {
        let (server, address) = start(&[&alice], stores).await;
        assert!(server.invite(&name, &address, "keys=maybe", hour).await.is_err());
        let invitation = server.invite(&name, &address, "services=", hour).await.unwrap();
        let joined = Client::join(&invitation.to_string().parse().unwrap(), bob.clone(), None)
            .await
            .unwrap();
        assert_eq!((&joined.rights.name, joined.rights.keys), (&name, true));
        assert_eq!(joined.server_key.fingerprint(), alice.public().fingerprint());
        joined.client.key(None, 32).await.unwrap();
    }

    let ((server, address), (save, saved)) =
        (start(&[&alice, &newer], true).await, std::sync::mpsc::channel());
    let client = Client::new(&address, bob, alice.public().clone()).unwrap();
    let client = client.follow_server_key(move |key| save.send(key.fingerprint()).unwrap());
    client.key(None, 32).await.unwrap();
    server.revoke(&name).await.unwrap();
    assert_eq!(client.key(None, 32).await.unwrap_err().kind(), ErrorKind::Unauthorized);
    assert_eq!(Vec::from_iter(saved.try_iter()), [newer.public().fingerprint()]);
}

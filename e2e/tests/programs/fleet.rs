//! Reusable invitations, groups, `set`, access that ends, and commands that find no daemon.

use std::io::Write;
use std::os::unix::fs::MetadataExt;
use std::time::{Duration, SystemTime};

use serde_json::{Value, json};
use tercet_e2e::*;
use tercet_proto::internal::protocol::invitation;
use tercet_proto::internal::protocol::wire::{Code, ControlBody, JOIN, Join};

use crate::{Setup, assert_reset, configure, repository, setup};

fn clients(site: &Site) -> Value {
    serde_json::from_str(&site.admin("clients --json").succeeds()).unwrap()
}

fn client(site: &Site, name: &str) -> Value {
    let all = clients(site)["clients"].take();
    all.as_array().unwrap().iter().find(|it| it["name"] == name).cloned().unwrap_or_default()
}

fn forward(site: &Site, who: &str, service: &str) -> Listening {
    let words = format!("forward alice {service} --listen 127.0.0.1:0");
    Listening::of(site.user(who, &words).start())
}

fn gets_in(site: &Site, who: &str) -> bool {
    site.user(who, "status alice").run().code == Some(0)
}

#[test]
fn of_fifty_machines_that_race_for_ten_uses_ten_join() {
    let Setup { daemon, site, .. } = setup("--state-dir state");
    site.admin("invite web --address host --uses 10").run().fails(2, &["--expires"]);
    let invitation = site.invite(&daemon.address, "web --uses 10 --expires never");
    assert_eq!(clients(&site)["invitations"][0]["uses_left"], 10);
    let join = format!("join {invitation} --as alice --name same");
    site.user("0", &format!("{join}.dotted")).run().fails(2, &["dot"]);
    let outcomes = in_parallel(50, |user| site.user(&user.to_string(), &join).run());
    let (won, lost): (Vec<_>, Vec<_>) = outcomes.into_iter().partition(|it| it.code == Some(0));
    lost.into_iter().for_each(|outcome| outcome.fails(1, &["as often as it allows"]));

    let listed = clients(&site);
    let names = listed["clients"].as_array().unwrap().iter().map(|it| it["name"].as_str().unwrap());
    let names =
        std::collections::HashSet::<_>::from_iter(names.filter(|it| it.starts_with("web.same")));
    assert_eq!((won.len(), names.len(), &listed["invitations"]), (10, 10, &json!([])));
}

#[test]
fn revoke_takes_several_names_warns_of_an_open_invitation_and_can_take_its_clients() {
    let Setup { daemon, site, echo: _echo } = setup("--state-dir state");
    let invitation = site.invite(&daemon.address, "web --uses unlimited --expires 1h");
    let join =
        |who: &str, flags| site.user(who, &format!("join {invitation} --name {who} {flags}")).run();
    site.write("keys/web.c/left.key", "an earlier client's");
    let reports = ["a", "b", "c"].map(|who| join(who, "--as alice").success());
    assert!(reports[0].contains("web.a\n") && reports[2].contains("web.c-"), "{reports:?}");
    site.join("carol", &daemon.address, "");
    let forward = forward(&site, "b", "echo");
    let tunnel = open_tunnel(&forward.address);

    let outcome = site.admin("revoke web.a nobody carol").run();
    assert_eq!((outcome.code, &*outcome.stdout), (Some(1), &b"revoked web.a\nrevoked carol\n"[..]));
    assert!(
        outcome.stderr.contains("web, which is still open") && outcome.stderr.contains("nobody")
    );
    join("a", "--as again").fails(1, &["single-use"]);

    assert!(site.admin("revoke web").run().stderr.contains("--with-clients"));
    join("d", "").fails(1, &["withdrawn"]);
    ping(&tunnel).unwrap();
    site.admin("revoke web --with-clients").succeeds();
    assert!(
        ping(&tunnel).is_err()
            && !gets_in(&site, "c")
            && !site.read("state/joined").contains("web")
    );
}

#[test]
fn an_ephemeral_client_stays_while_it_has_a_channel_and_may_join_again() {
    let Setup { daemon, site, echo: _echo } = setup("--state-dir state");
    let invitation = site.invite(&daemon.address, "web --uses 2 --expires 1h --ephemeral 1h");
    let join = |who| site.user(who, &format!("join {invitation} --as alice --name {who}"));
    join("busy").succeeds();
    let forward = forward(&site, "busy", "echo");
    let tunnel = open_tunnel(&forward.address);
    join("idle").succeeds();
    assert_eq!(client(&site, "web.busy")["connected"], true);
    site.write("state/joined", site.read("state/joined").replace("=1h", "=1ms"));
    site.admin("reload").succeeds();

    wait_until("it is removed", || !is_listed(&site, "web.idle"));
    assert!(ping(&tunnel).is_ok() && !gets_in(&site, "idle"));
    assert!(join("idle").succeeds().contains("web.idle\n") && gets_in(&site, "idle"));
    drop((tunnel, forward));
    wait_until("it is removed", || !is_listed(&site, "web.busy"));
    drop(daemon);
    assert!(join("idle").succeeds().contains("already"));
}

fn is_listed(site: &Site, name: &str) -> bool {
    client(site, name).is_object()
}

#[test]
fn a_client_has_its_own_rights_and_its_groups_and_a_change_cuts_what_is_lost() {
    let (site, echo) = (Site::default(), Service::echo());
    let services = ["db-1", "db-2", "wiki"]
        .map(|name| format!("service.{name} = '{}'\n", echo.address))
        .concat();
    let with = |groups: &str| configure(&site, &format!("key-dir = 'keys'\n{services}{groups}"));
    with("[group.dev]\nservices = ['db-*', '*/ssh']\nkeys = true");
    site.authorize("groups=dev,gone");
    let daemon = site.daemon("--config config");
    daemon.wait_for("no [group.gone]");
    site.join("carol", &daemon.address, "--groups dev");
    let rights = |mut status: std::process::Command| {
        let status: Value = serde_json::from_str(&status.arg("--json").succeeds()).unwrap();
        json!([status["services"], status["keys"]])
    };
    let carols = || rights(site.user("carol", "status alice"));
    assert_eq!(carols(), json!([["db-1", "db-2"], true]));
    assert_eq!(rights(site.tercet(&format!("status {}", daemon.address))), carols());

    let changed = site.admin("set carol --services wiki --groups dev,typo").run();
    assert!(changed.stderr.contains("no [group.typo]"), "{changed:?}");
    assert!(changed.success().contains("wiki,db-*"));
    let forwards = ["db-1", "db-2", "wiki"].map(|service| forward(&site, "carol", service));
    let [db_1, db_2, wiki] = forwards.each_ref().map(|forward| open_tunnel(&forward.address));
    with("[group.dev]\nservices = 'db-1'");
    site.admin("reload").succeeds();
    assert!(ping(&db_1).is_ok() && ping(&db_2).is_err());
    site.admin("set carol --groups=").succeeds();
    assert!(ping(&db_1).is_err() && ping(&wiki).is_ok());
    assert_eq!(carols(), json!([["wiki"], false]));

    site.admin("set carol").run().fails(2, &["--groups"]);
    site.admin("set bob --keys no").run().fails(1, &["line 1 of", "edit that line"]);
    site.admin("set dave --keys no").run().fails(1, &["no client"]);
    for (groups, cause) in [
        ("[group.dev]\nservice = ['a']", "line 10: unknown key"),
        ("[group.dev]\nservices = ['a b']", "line 10: services: a name is"),
        ("[group.dev]\nkeys = 'no'", "line 10: keys: write true or false"),
        ("[group.'a b']", "line 9: group: a name is"),
        ("group = 'dev'", "line 9: a group is a table"),
    ] {
        with(groups);
        site.admin("reload").run().fails(1, &[cause]);
    }
}

#[test]
fn access_ends_on_time_across_a_restart_and_the_client_is_told_why() {
    let flags = format!("--state-dir state --listen {}", free_address());
    let Setup { daemon, site, echo } = setup(&flags);
    site.admin("invite dave --address host --until 2001-01-01").run().fails(1, &["ended already"]);
    site.admin("invite dave --address host --until friday").run().fails(2, &["2027-01-31"]);
    let invitation = site.invite(&daemon.address, "carol --valid-for 1h");
    let before = SystemTime::now();
    site.user("carol", &format!("join {invitation} --as alice")).succeeds();
    let until =
        humantime::parse_rfc3339(client(&site, "carol")["until"].as_str().unwrap()).unwrap();
    assert!(until + Duration::from_secs(1) > before + Duration::from_secs(3600));
    site.admin("set carol --until 2999-01-31").succeeds();
    drop(daemon);
    let daemon = site.daemon(&format!("{flags} --service echo={}", echo.address));
    assert!(site.user("carol", "status alice").succeeds().contains("2999-01-31T23:59:59Z"));

    let (carols, bobs) = (forward(&site, "carol", "echo"), site.forward(&daemon.address, "echo"));
    let tunnels = [&carols, &bobs].map(|forward| open_tunnel(&forward.address));
    let soon = SystemTime::now() + Duration::from_secs(2);
    site.authorize(&format!("until={}", humantime::format_rfc3339_millis(soon)));
    site.admin("reload").succeeds();
    site.admin("set carol --valid-for 2s").succeeds();
    for (tunnel, forward) in tunnels.iter().zip([carols, bobs]) {
        assert_reset(tunnel);
        assert!(SystemTime::now() >= soon);
        forward.wait_for("access ended at");
    }
    site.user("carol", "pipe alice echo").run().fails(1, &["access ended at"]);
    site.user("carol", &format!("join {invitation} --as again"))
        .run()
        .fails(1, &["access ended at"]);
    site.admin("set carol --until never").succeeds();
    assert!(gets_in(&site, "carol"));
}

#[test]
fn a_damaged_line_is_reported_and_blocks_neither_a_revocation_nor_a_start() {
    let flags = format!("--state-dir state --listen {}", free_address());
    let Setup { daemon, site, .. } = setup(&flags);
    for who in ["carol", "dave", "erin"] {
        site.join(who, &daemon.address, "--keys no");
    }
    site.write(
        "state/joined",
        site.read("state/joined").replace("carol keys", "carol kys") + "oops\n",
    );
    site.authorize_all(&[]);
    site.admin("reload").run().fails(1, &["joined, line 2", "other settings are in force"]);
    assert!(!is_listed(&site, "bob") && gets_in(&site, "carol"));
    site.admin("revoke carol dave").succeeds();
    assert!(!gets_in(&site, "carol") && !gets_in(&site, "dave"));
    drop(daemon);
    site.tercetd("--state-dir state --check").run().fails(1, &["joined, line 3"]);
    site.daemon(&flags).wait_for("joined, line 3");
}

#[test]
fn clients_set_and_revoke_work_while_the_daemon_is_down() {
    let (site, address) = (Site::default(), free_address());
    configure(
        &site,
        &format!("listen = '{address}'\naudit-log = 'audit'\n[group.dev]\nservices = 'db'"),
    );
    site.admin("clients").run().fails(1, &["no daemon is running"]);
    let mut daemon = site.daemon("--config config");
    for who in ["carol", "dave"] {
        site.join(who, &address, "");
    }
    let saved = site.read("state/joined");
    daemon.signal(Signal::TERM);
    daemon.wait();

    let carol = client(&site, "carol");
    assert_eq!(
        json!([carol["last_from"], carol["connected"], carol["invitation"]]),
        json!(["127.0.0.1", false, "carol"])
    );
    assert!(
        site.admin("set carol --services= --groups dev --config config").succeeds().contains("db")
    );
    site.admin("revoke bob --config config").run().fails(1, &["line 1 of"]);
    site.admin("invite erin --address host").run().fails(1, &["no daemon is running"]);
    let config = site.read("config");
    site.write("config", config.clone() + "\noops");
    assert_eq!(site.admin("revoke dave --config config").succeeds(), "revoked dave\n");
    site.write("config", config);
    site.append("state/joined", saved.lines().last().unwrap());

    let _daemon = site.daemon("--config config");
    assert!(!gets_in(&site, "dave") && client(&site, "carol")["services"] == json!(["db"]));
    wait_until("both are in the audit log", || {
        [r#""set","client":"carol""#, r#""revoke","client":"dave""#]
            .map(|it| site.read("audit").matches(it).count())
            == [1, 1]
    });
}

#[test]
#[ignore = "needs root"]
fn root_leaves_the_files_with_their_owner_and_follows_no_link_of_theirs() {
    // Only root may enter the site at first, as with the state of systemd's dynamic users.
    for mode in ["700", "755"] {
        let Setup { daemon, site, .. } = setup("--state-dir state");
        for who in ["carol", "dave", "erin"] {
            site.join(who, &daemon.address, "");
        }
        drop(daemon);
        site.command("chown", "-R 4321:4321 state").succeeds();
        site.command("chmod", &format!("{mode} .")).succeeds();
        site.admin("set carol --keys no").succeeds();
        site.admin("revoke dave").succeeds();
        for file in site.list("state") {
            let found = site.path("state").join(&file).metadata().unwrap();
            assert_eq!((found.uid(), found.gid()), (4321, 4321), "{file}");
        }

        site.write("roots", "# Not theirs.\n");
        site.command("ln", "-sf").arg(site.path("roots")).arg("state/revoked").succeeds();
        site.admin("revoke erin").run().fails(1, &["revoked"]);
        assert_eq!(site.read("roots"), "# Not theirs.\n");
    }
}

#[test]
fn a_join_that_a_draining_daemon_answers_is_known_to_its_successor() {
    let Setup { daemon, site, .. } =
        setup("--state-dir state --handshake-timeout 1h --drain-timeout 1h");
    let word: tercet_proto::Invitation = site.invite(&daemon.address, "carol").parse().unwrap();
    let mut peer = Peer::offering(JOIN, &site, "eve", &daemon.address);
    // A second daemon on the folder, since a draining one waits only briefly for a handshake.
    std::fs::remove_file(site.path("state/admin.sock")).unwrap();
    let successor = site.daemon("--state-dir state");
    let join = Join { token: invitation::token(&word).into(), ..Join::default() };
    assert_eq!(peer.control(ControlBody::Join(join)).answer(), Code::Ok);
    assert!(
        site.tercet(&format!("status {} --identity eve", successor.address))
            .succeeds()
            .contains("carol")
    );
}

#[test]
fn release_3s_state_folder_means_what_it_meant() {
    let site = Site::default();
    site.command("cp", "-R").arg(repository("e2e/fixtures/release-3/.")).arg(".").succeeds();
    site.write("authorized_keys", "");
    let _daemon = site.daemon("--config tercetd.toml");
    assert_eq!(clients(&site), serde_json::from_str::<Value>(&site.read("clients.json")).unwrap());
}

#[test]
#[ignore = "needs jq"]
fn the_manuals_fleet_works_as_written() {
    let (site, echo, address) = (Site::default(), Service::echo(), free_address());
    let page = std::fs::read_to_string(repository("docs/fleet.md")).unwrap();
    let blocks = |kind: &str| {
        Vec::from_iter(
            page.split(&format!("```{kind}\n")).skip(1).map(|it| it.split("```").next().unwrap()),
        )
    };
    let mut config = std::fs::File::create(site.path("tercetd.toml")).unwrap();
    writeln!(config, "listen = '{address}'").unwrap();
    for line in blocks("toml")[0].lines() {
        let service = line.split_once(" = ").filter(|(key, _)| key.starts_with("service."));
        writeln!(
            config,
            "{}",
            service.map_or(line.into(), |(key, _)| format!("{key} = '{}'", echo.address))
        )
        .unwrap();
    }
    let _daemon = site.daemon("--config tercetd.toml");

    let path = format!(
        "{}:{}",
        program("tercet").parent().unwrap().display(),
        std::env::var("PATH").unwrap()
    );
    let script = blocks("sh").concat();
    assert!(script.contains("jq"));
    for line in script.lines() {
        let (host, command) = line.split_once("$ ").unwrap();
        let (command, expected) = command.split_once("  # ").unwrap_or((command, ""));
        let mut shell = site.command("bash", "-o pipefail -c");
        shell
            .arg(command.replace("gw.example", &address))
            .env("PATH", &path)
            .env("HOME", site.path(host));
        let outcome = shell.env_remove("TERCET_IDENTITY").env_remove("TERCET_SERVER_KEY").run();
        match expected.strip_prefix("fails: ") {
            Some(cause) => outcome.fails(1, &[cause]),
            None => assert!(outcome.success().contains(expected), "{line}"),
        }
    }
}

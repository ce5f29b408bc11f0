//! What version 1 wrote and accepted must keep working. Never edit `fixtures/v1`: add a folder beside it.

use std::fs;

use base64::{Engine, engine::general_purpose::STANDARD};
use sha2::{Digest, Sha256};
use tercet_e2e::*;

use crate::repository;

fn version_1() -> Site {
    let site = Site::default();
    site.command("cp", "-R").arg(repository("e2e/fixtures/v1/.")).arg(".").succeeds();
    site
}

#[test]
fn version_1_identities_keep_their_public_lines_and_fingerprints() {
    let site = version_1();
    for line in site.read("fingerprints").lines() {
        let (file, fingerprint) = line.split_once(' ').unwrap();
        assert_eq!(site.tercet(&format!("fingerprint {file}")).succeeds().trim_end(), fingerprint);
        assert_eq!(
            site.tercet(&format!("pubkey {file}")).succeeds(),
            site.read(&format!("{file}.pub"))
        );
    }
}

#[test]
fn a_version_1_daemons_files_mean_what_they_meant() {
    let (site, echo) = (version_1(), Service::echo());
    let stored = site.list("keys/bob");
    let contents =
        || stored.iter().map(|name| site.read(&format!("keys/bob/{name}"))).collect::<Vec<_>>();
    let before = contents();
    let daemon = site.daemon(&format!("--config tercetd.toml --service echo={}", echo.address));
    let run = |who: &str, command: &str, rest: &str| {
        site.tercet(&format!("{command} {} {rest} --identity {who} --psk psk", daemon.address))
            .run_with(b"hi")
    };
    assert_eq!(run("bob", "pipe", "echo").success(), "hi");
    assert_eq!(run("carol", "pipe", "echo").success(), "hi");
    run("carol", "pipe", "db").fails(1, &["does not allow"]);
    run("carol", "key", "").fails(1, &["keys=no"]);
    run("eve", "key", "").fails(1, &["does not list"]);
    let _publisher = site.publish(
        &daemon.address,
        &format!("web --target {} --identity carol --psk psk", echo.address),
    );

    run("bob", "key", "").success();
    assert_eq!((contents(), site.list("keys/bob").len()), (before, stored.len() + 1));
    assert_eq!(run("bob", "key", "--label wg0").success(), site.read("keys/bob/wg0.key"));
    assert_eq!(site.list("keys/bob").len(), stored.len() + 1);
    assert_eq!(
        STANDARD.decode(site.read(&format!("keys/bob/{}", stored[0])).trim_end()).unwrap().len(),
        32
    );
}

#[test]
fn release_2s_settings_mean_what_they_meant() {
    let site = version_1();
    site.command("cp", "")
        .arg(repository("e2e/fixtures/release-2/tercetd.toml"))
        .arg(".")
        .succeeds();
    let daemon = site.daemon("--config tercetd.toml");
    let _visitors = ["web", "shop"].map(|service| {
        crate::assert_turned_away(connect(&daemon.published(service)));
        connect_from("127.0.0.2", &daemon.published(service)).unwrap()
    });
    let status = || site.admin("status --json --admin-socket admin.sock").succeeds();
    wait_until("the others wait", || status().contains(r#""waiting_per_service":{"used":1,"#));
    daemon.wait_for_count("not in --allow-visitors", 2);
}

#[test]
fn every_released_command_line_is_still_accepted() {
    let folders = fs::read_dir(repository("e2e/fixtures")).unwrap();
    let lines: String = folders
        .map(|folder| fs::read_to_string(folder.unwrap().path().join("commands")).unwrap())
        .collect();
    for line in lines.lines() {
        let command = if line.starts_with("tercetd") {
            tercet_server::internal::command()
        } else {
            tercet_client::internal::command()
        };
        command
            .try_get_matches_from(line.split(' '))
            .unwrap_or_else(|error| panic!("{line}\n{error}"));
    }
    // A flag that no fixture holds could be dropped unnoticed.
    let (client, daemon) = (tercet_client::internal::command(), tercet_server::internal::command());
    for command in client.get_subcommands().chain(daemon.get_subcommands()).chain([&daemon]) {
        let uses: Vec<_> = lines
            .lines()
            .filter(|line| line.split(' ').take(2).any(|word| word == command.get_name()))
            .collect();
        for flag in command.get_arguments().filter_map(clap::Arg::get_long) {
            let held =
                uses.iter().any(|line| line.split(' ').any(|word| word == format!("--{flag}")));
            assert!(held, "no fixture has {} --{flag}", command.get_name());
        }
    }
}

#[test]
fn release_2s_state_folder_joined_servers_and_invitations_mean_what_they_meant() {
    let (site, echo) = (version_1(), Service::echo());
    site.command("cp", "-R").arg(repository("e2e/fixtures/release-2/.")).arg(".").succeeds();
    site.command("mkdir", "-p home/bob/.config/tercet").succeeds();
    site.command("mv", "servers home/bob/.config/tercet").succeeds();
    site.command("cp", "bob home/bob/.config/tercet/identity").succeeds();
    site.command("cp", "alice state/identity").succeeds();
    let words =
        format!("--state-dir state --listen unix:socket --psk psk --service echo={}", echo.address);
    let _daemon = Listening::daemon(&mut site.command(program("tercetd"), &words));

    let json = |text: String| serde_json::from_str::<serde_json::Value>(&text).unwrap();
    assert_eq!(json(site.admin("clients --json").succeeds()), json(site.read("clients.json")));
    // The socket's path starts from the file's folder.
    site.command("ln", "-s ../../../../../socket home/bob/.config/tercet/servers/socket")
        .succeeds();
    let status = json(site.user("bob", "status alice --json").succeeds());
    for (field, value) in json(site.read("client-status.json")).as_object().unwrap() {
        assert!(field == "address" || status[field] == *value, "{field}: {status}");
    }
    let invitations = site.read("invitations");
    let (used, open) = invitations.split_once('\n').unwrap();
    site.user("carol", &format!("join {used} --psk psk")).run().fails(1, &["has been used"]);
    site.user("bob", &format!("join {used} --as alice --psk psk")).succeeds();
    assert!(site.user("carol", &format!("join {open} --psk psk")).succeeds().contains("carol"));
}

#[test]
fn release_2s_file_for_up_and_its_notes_of_expiry_mean_what_they_meant() {
    let (site, echo) = (version_1(), Service::echo());
    site.command("cp", "-R").arg(repository("e2e/fixtures/release-2/.")).arg(".").succeeds();
    site.command("mv", "expiring keys/.expiring").succeeds();
    site.authorize_all(&[("bob", "bob"), ("carol", "carol publish=dns")]);
    let flags = format!(
        "--listen unix:socket --psk psk --key-dir keys --service echo={} --publish dns=udp:127.0.0.1:0",
        echo.address
    );
    let daemon = site.daemon(&flags);
    daemon.wait_for("not renewed in time");
    assert_eq!(site.read("keys/bob/old.key").len(), 65);

    let client = site.tercet("up --config tercet.toml").start();
    client.wait_for("new key");
    assert_eq!(
        [site.read("wg0.key"), site.read("hooked")],
        [(); 2].map(|()| site.read("keys/bob/wg0.key"))
    );
    ping(std::os::unix::net::UnixStream::connect(site.path("entrance")).unwrap()).unwrap();
    daemon.wait_for("publish client=carol service=dns outcome=ok");

    drop((daemon, client));
    fs::remove_dir_all(site.path(".local")).unwrap();
    let out = site.path("wg0.key").canonicalize().unwrap();
    let hash = Sha256::digest(format!("alice\0{}\0cat > hooked", out.display()));
    site.write(
        &format!(".config/tercet/expiring/wg0-{}", hex::encode(&hash[..8])),
        site.read("key-age"),
    );
    site.tercet("up --config tercet.toml").start().wait_for("not renewed in time");
    assert_ne!(site.read("wg0.key"), site.read("keys/bob/wg0.key"));
}

#[test]
fn release_3s_notes_of_expiry_and_receipts_mean_what_they_meant() {
    let site = version_1();
    site.command("cp", "-R").arg(repository("e2e/fixtures/release-3/.")).arg(".").succeeds();
    let here = site.path("").display().to_string();
    site.write(
        "keys/.expiring/bob/moved",
        site.read("expiring/bob/moved").replace("/SITE/", &here),
    );
    site.write("former keys/moved.key", "the agreed key\n");
    let mut daemon = site.tercetd("--key-dir keys");
    let daemon = Listening::daemon(daemon.arg("--key-exec=cat > $TERCET_PEER.$TERCET_KEY_REASON"));
    daemon.wait_for("not renewed in time");
    assert_eq!(site.read("former keys/moved.key").len(), 65);
    assert_eq!(site.read("bob.expired"), site.read("former keys/moved.key"));

    site.command("mkdir", "-p home/bob/.config/tercet").succeeds();
    site.command("mv", "servers home/bob/.config/tercet").succeeds();
    site.command("cp", "bob home/bob/.config/tercet/identity").succeeds();
    let repeat = site.user("bob", "join --as alice").run_with(site.read("invitation").as_bytes());
    assert_eq!(repeat.stderr, "");
    assert!(repeat.success().contains("already"));
}

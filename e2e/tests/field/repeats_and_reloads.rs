//! A command can be repeated, and a reload applies a change wholly or not at all.

use std::net::TcpListener;

use tercet_e2e::*;

use crate::{each, reload, soon};

const JOINED: &str = "home/carol/.config/tercet/servers/alice.toml";

#[test]
fn field_75_a_join_that_has_succeeded_succeeds_again_whatever_has_happened() {
    let site = Site::default();
    let daemon = site.daemon("--state-dir state");
    let join = format!("join {} --as alice", site.invite(&daemon.address, "carol"));
    let another = format!("join {} --as alice", site.invite(&daemon.address, "dave"));
    site.user("carol", &join).succeeds();
    site.append(JOINED, "# my own note\n");
    let edited = site.read(JOINED);

    site.admin("revoke carol").succeeds();
    site.user("carol", &join).succeeds();
    drop(daemon);
    assert!(site.user("carol", &join).succeeds().contains("already"));
    let identity = "home/../home/carol/.config/tercet/identity";
    site.user("carol", &format!("{join} --identity {identity}")).succeeds();
    assert_eq!(site.read(JOINED), edited);
    // Only that very join is known to have worked.
    site.user("carol", &another).run().fails(1, &["cannot reach"]);
}

#[test]
fn field_a_slip_in_the_flags_of_join_is_named_and_the_invitation_is_not_shown() {
    let site = Site::default();
    let daemon = site.daemon("--state-dir state");
    let invitation = site.invite(&daemon.address, "carol");
    let outcome = site.user("carol", &format!("join {invitation} --prxy none")).run();
    assert!(!outcome.stderr.contains(&invitation));
    outcome.fails(2, &["--prxy"]);
}

#[test]
fn field_76_tunnels_carry_on_when_a_joined_servers_address_is_edited() {
    each(
        ["forward alice echo --listen 127.0.0.1:0 --drain-timeout 0s", "up --config up.toml"],
        |words| {
            let (site, echo) = (Site::default(), Service::echo());
            let daemon = site.daemon(&format!("--state-dir state --service echo={}", echo.address));
            let new_way = Middlebox::to(&daemon.address);
            site.join("carol", &daemon.address, "");
            site.write(
            "up.toml",
            "[[forward]]\nserver = 'alice'\nservice = 'echo'\nlisten = '127.0.0.1:0'\ndrain-timeout = '0s'",
        );
            let client = Listening::of(site.user("carol", words).start());
            let tunnel = open_tunnel(&client.address);

            site.write(
                JOINED,
                site.read(JOINED).replace(&daemon.address, &new_way.service.address),
            );
            assert!(reload(&client));
            soon("it calls the new address", || new_way.service.connections() > 0);
            ping(open_tunnel(&client.address)).unwrap();
            ping(&tunnel).unwrap();
        },
    );
}

#[test]
fn field_76_up_says_which_changes_it_cannot_take_up() {
    let site = Site::default();
    let daemon = site.daemon("");
    let entry = format!(
        "[[forward]]\nserver = '{}'\nserver-key = 'alice.pub'\nservice = 'echo'\nlisten = '127.0.0.1:0'",
        daemon.address
    );
    let client = site.up(&entry);
    site.write("up.toml", format!("log-format = 'json'\n{entry}"));
    assert!(reload(&client));
    soon("it is named", || client.count("`log-format` needs a restart") == 1);
}

#[test]
fn field_77_a_failed_reload_widens_nothing() {
    let (site, echo) = (Site::default(), Service::echo());
    let settings = format!(
        "state-dir = 'state'\nidentity = 'alice'\nlisten = '127.0.0.1:0'\nservice.echo = '{0}'\nservice.secret = '{0}'\n",
        echo.address
    );
    site.write("tercetd.toml", &settings);
    let daemon = site.daemon("--config tercetd.toml");
    site.join("carol", &daemon.address, "--services echo");
    let use_secret = || site.user("carol", "pipe alice secret").run_with(b"hi");

    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    site.append("tercetd.toml", &format!("publish.web = '{}'", taken.local_addr().unwrap()));
    site.write("state/joined", site.read("state/joined").replace("=echo", "=echo,secret"));
    site.admin("reload").run().fails(1, &["in use"]);
    use_secret().fails(1, &["does not allow"]);
    site.join("dave", &daemon.address, "");
    site.admin("revoke dave").succeeds();
    use_secret().fails(1, &["does not allow"]);

    site.write("tercetd.toml", &settings);
    site.admin("reload").succeeds();
    assert_eq!(use_secret().success(), "hi");
}

//! One version's daemon, and another's client.

use std::{env, path::PathBuf, process::Command};

use tercet_e2e::*;

/// Finds a program of one version.
pub type Version = fn(&str) -> PathBuf;

pub const NEW: Version = program;
pub const OLD: Version = |name| {
    PathBuf::from(env::var_os("TERCET_RELEASE").expect("TERCET_RELEASE is not set")).join(name)
};

pub struct Pair {
    pub client_version: Version,
    pub daemon_version: Version,
    /// The flag that both ends need, or nothing.
    pub psk: &'static str,
    pub daemon: Listening,
    /// The daemon's flags, apart from its identity.
    flags: String,
    /// The service `echo`. It replies after the request's end, so each tunnel must carry a half-close.
    pub echo: Service,
    /// The service `live`, which replies at once.
    pub live: Service,
    /// The service `dns`, since release 2.
    pub udp_echo: UdpEcho,
    pub site: Site,
}

/// A pair without a PSK, and then one with. The daemon has only flags that release 1 knows.
pub fn of_release_1(client: Version, daemon: Version) -> impl Iterator<Item = Pair> {
    pairs(client, daemon, |_| String::new())
}

/// The same, with a state folder and UDP.
pub fn of_release_2(client: Version, daemon: Version) -> impl Iterator<Item = Pair> {
    pairs(client, daemon, |dns| {
        format!("--state-dir state --service dns={dns} --publish game=udp:127.0.0.1:0")
    })
}

fn pairs(client: Version, daemon: Version, more: fn(&str) -> String) -> impl Iterator<Item = Pair> {
    ["", "--psk psk"].into_iter().map(move |psk| {
        let (site, udp_echo) = (Site::default(), UdpEcho::default());
        let (echo, live) = (Service::echo_after_end(), Service::echo());
        let version = |of: Version| site.command(of("tercet"), "--version").succeeds();
        assert_ne!(version(OLD), version(NEW), "the release is today's build");
        site.authorize("publish=web,game");
        site.write("psk", include_str!("../../fixtures/v1/psk"));
        let flags = format!(
            "--listen 127.0.0.1:0 --authorized-keys authorized_keys {psk} --metrics 127.0.0.1:0 \
             --key-dir keys --service echo={} --service live={} --publish web=127.0.0.1:0 {}",
            echo.address,
            live.address,
            more(&udp_echo.address)
        );
        let (client_version, daemon_version) = (client, daemon);
        let daemon = start_daemon(&site, daemon, &format!("{flags} --identity alice"));
        Pair { client_version, daemon_version, psk, daemon, flags, echo, live, udp_echo, site }
    })
}

fn start_daemon(site: &Site, version: Version, words: &str) -> Listening {
    Listening::daemon(&mut site.command(version("tercetd"), words))
}

impl Pair {
    /// The client, as `bob`.
    pub fn tercet(&self, command: &str, words: &str) -> Command {
        self.tercet_at(&self.daemon.address, command, words)
    }

    pub fn tercet_at(&self, address: &str, command: &str, words: &str) -> Command {
        let words = format!("{command} {address} {words} {}", self.psk);
        self.site.command((self.client_version)("tercet"), &words)
    }

    /// A client that has only the home folder named `who`.
    pub fn user(&self, version: Version, who: &str, words: &str) -> Command {
        let mut command = self.site.command(version("tercet"), &format!("{words} {}", self.psk));
        command.env_remove("TERCET_IDENTITY").env_remove("TERCET_SERVER_KEY");
        command.env("HOME", self.site.path("home").join(who));
        command
    }

    /// `tercetd status` or the like.
    pub fn admin(&self, version: Version, words: &str) -> Command {
        self.site.command(version("tercetd"), &format!("{words} --state-dir state"))
    }

    pub fn stop_daemon(&mut self) {
        if self.daemon.is_running() {
            self.daemon.signal(Signal::TERM);
        }
        assert!(self.daemon.wait().success());
    }

    /// The new daemon has other ports. With no `identities`, it has the state folder's.
    pub fn restart_daemon(&mut self, version: Version, identities: &[&str]) {
        self.stop_daemon();
        let add = |words, file| format!("{words} --identity {file}");
        let words = identities.iter().fold(self.flags.clone(), add);
        self.daemon = start_daemon(&self.site, version, &words);
        self.daemon_version = version;
    }
}

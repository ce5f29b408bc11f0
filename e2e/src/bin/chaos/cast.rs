//! Who takes part, and how each is started.

use std::{process::Command, time::Duration};

use tercet_e2e::Site;

pub const DAEMON_PORT: u16 = 7433;
pub const METRICS: &str = "127.0.0.1:9433";
/// The target of every forwarder.
pub const SERVICE: &str = "127.0.0.1:6000";
/// Visitors come from an address that no client has.
pub const VISITORS: &str = "10.0.0.200:8080";
pub const IDLE_VISITORS: &str = "10.0.0.201:8080";
/// The target of the UDP forwarder, and the port of the UDP publisher's visitors.
pub const UDP_SERVICE: &str = "127.0.0.1:5999";
pub const UDP_VISITORS: &str = "10.0.0.200:8081";
/// The rotator's `--expire-after`.
pub const KEY_LIFETIME: Duration = Duration::from_secs(2);
/// Even an equal share of these is more than the innocent client ever holds.
pub const MAX_CONNECTIONS: usize = 80;
const TIMERS: &str = "--dead-peer-timeout 5s --drain-timeout 1s";

/// A client, with an identity and a source address of its own.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Party {
    /// No fault is aimed at it.
    Innocent,
    Greedy,
    Forward1,
    Forward2,
    Publish1,
    Publish2,
    Rotator,
    ForwardUdp,
    PublishUdp,
}

/// An end of the rotation.
#[derive(Debug, Clone, Copy)]
pub enum End {
    Daemon,
    Client,
}

impl End {
    pub const BOTH: [Self; 2] = [Self::Daemon, Self::Client];

    /// The folder on whose disk it keeps its keys and its notes of their expiry.
    pub fn disk(self) -> &'static str {
        ["keys", "rotators-disk"][self as usize]
    }

    pub fn key_file(self) -> &'static str {
        ["keys/rotator/k.key", "rotators-disk/k.key"][self as usize]
    }

    /// Where its hook lists the rotation's keys. That disk is never full.
    pub fn hook_log(self) -> &'static str {
        ["daemons-hook.log", "rotators-hook.log"][self as usize]
    }

    fn hook(self) -> String {
        format!(r#"echo "$TERCET_KEY_REASON $(cat)" >>{}"#, self.hook_log())
    }
}

use Party::*;

impl Party {
    pub const ALL: [Self; 9] =
        [Innocent, Greedy, Forward1, Forward2, Publish1, Publish2, Rotator, ForwardUdp, PublishUdp];
    pub const VICTIMS: [Self; 7] =
        [Forward1, Forward2, Publish1, Publish2, Rotator, ForwardUdp, PublishUdp];
    pub const UDP_CARRIERS: [Self; 2] = [ForwardUdp, PublishUdp];
    pub const FORWARDERS: [Self; 2] = [Forward1, Forward2];
    pub const PUBLISHERS: [Self; 2] = [Publish1, Publish2];

    pub fn name(self) -> String {
        format!("{self:?}").to_lowercase()
    }

    /// Where it dials the daemon. A connection to a local address also comes from that address.
    pub fn host(self) -> String {
        format!("10.0.0.{}", 1 + self as u8)
    }

    /// Where a forwarder listens, or a publisher's target does.
    pub fn application(self) -> String {
        format!("127.0.0.1:{}", 6001 + self as u16)
    }

    /// The channels that it keeps waiting at the daemon.
    fn warm(self) -> usize {
        match self {
            Innocent | Forward1 | Forward2 | ForwardUdp => 2,
            Publish1 | Publish2 => 3,
            Greedy | Rotator | PublishUdp => 0,
        }
    }

    /// Those, and the one that carries its datagrams.
    pub fn channels_at_rest(self) -> usize {
        self.warm() + usize::from(Self::UDP_CARRIERS.contains(&self))
    }

    pub fn command(self, site: &Site) -> Command {
        let (application, warm) = (self.application(), self.warm());
        // Longer than any fault lasts, and short enough for a killed client's streams to go.
        let resume = if matches!(self, Forward2 | Publish2) { "--resume 15s" } else { "" };
        let tunnel = |verb, words| {
            self.tercet(
                site,
                verb,
                &format!(
                    "{words} {application} --warm {warm} --renew-every 700ms {resume} {TIMERS}"
                ),
            )
        };
        let udp = |verb, words: &str| {
            self.tercet(
                site,
                verb,
                &format!("{words} udp:{application} --renew-every 700ms {TIMERS}"),
            )
        };
        match self {
            Innocent | Greedy | Forward1 | Forward2 => tunnel("forward", "checked --listen"),
            Publish1 | Publish2 => tunnel("publish", "web --target"),
            ForwardUdp => udp("forward", &format!("datagrams --warm {warm} --listen")),
            PublishUdp => udp("publish", "game --target"),
            Rotator => {
                let (out, lifetime) = (End::Client.key_file(), KEY_LIFETIME.as_millis());
                let words =
                    format!("--label k --every 500ms --expire-after {lifetime}ms --out {out}");
                let mut command = self.tercet(site, "key", &words);
                command.env("HOME", site.path(End::Client.disk()));
                command.args(["--exec", &End::Client.hook()]);
                command
            }
        }
    }

    pub fn tercet(self, site: &Site, verb: &str, words: &str) -> Command {
        let (host, name) = (self.host(), self.name());
        site.tercet(&format!("{verb} {host}:{DAEMON_PORT} {words} --identity {name}"))
    }
}

pub fn daemon(site: &Site, max_per_client: Option<usize>) -> Command {
    let share = max_per_client.map_or(String::new(), |most| format!("--max-per-client {most}"));
    let mut command = site.tercetd(&format!(
        "--listen 0.0.0.0:{DAEMON_PORT} --service checked={SERVICE} --publish web=0.0.0.0:8080 \
         --service datagrams=udp:{UDP_SERVICE} --publish game=udp:{UDP_VISITORS} \
         --key-dir {} --metrics {METRICS} --max-connections {MAX_CONNECTIONS} {share} {TIMERS}",
        End::Daemon.disk()
    ));
    let hook =
        format!(r#"if [ "$TERCET_PEER" = rotator ]; then {}; else cksum; fi"#, End::Daemon.hook());
    command.args(["--key-exec", &hook]);
    command
}

//! Who takes part, and how each is started.

use std::process::Command;

use tercet_e2e::Site;

pub const DAEMON_PORT: u16 = 7433;
pub const METRICS: &str = "127.0.0.1:9433";
/// The target of every forwarder.
pub const SERVICE: &str = "127.0.0.1:6000";
/// Visitors come from an address that no client has.
pub const VISITORS: &str = "10.0.0.200:8080";
pub const IDLE_VISITORS: &str = "10.0.0.201:8080";
/// Even an equal share of these is more than the innocent client ever holds.
pub const MAX_CONNECTIONS: usize = 64;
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
}

use Party::*;

impl Party {
    pub const ALL: [Self; 7] = [Innocent, Greedy, Forward1, Forward2, Publish1, Publish2, Rotator];
    pub const VICTIMS: [Self; 5] = [Forward1, Forward2, Publish1, Publish2, Rotator];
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
    pub fn warm(self) -> usize {
        match self {
            Innocent | Forward1 | Forward2 => 2,
            Publish1 | Publish2 => 3,
            Greedy | Rotator => 0,
        }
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
        match self {
            Innocent | Greedy | Forward1 | Forward2 => tunnel("forward", "checked --listen"),
            Publish1 | Publish2 => tunnel("publish", "web --target"),
            Rotator => self.tercet(site, "key", "--label k --every 500ms --out k.key --exec cksum"),
        }
    }

    pub fn tercet(self, site: &Site, verb: &str, words: &str) -> Command {
        let (host, name) = (self.host(), self.name());
        site.tercet(&format!("{verb} {host}:{DAEMON_PORT} {words} --identity {name}"))
    }
}

pub fn daemon(site: &Site, max_per_client: Option<usize>) -> Command {
    let share = max_per_client.map_or(String::new(), |most| format!("--max-per-client {most}"));
    site.tercetd(&format!(
        "--listen 0.0.0.0:{DAEMON_PORT} --service checked={SERVICE} --publish web=0.0.0.0:8080 \
         --key-dir keys --key-exec cksum --metrics {METRICS} \
         --max-connections {MAX_CONNECTIONS} {share} {TIMERS}"
    ))
}

//! Both ends of each kind of tunnel, on loopback.

use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use tercet_e2e::{Process, Run, Site, free_address, port, wait_until};

use crate::peers::{self, Addresses};

#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    /// With these flags for `forward`.
    Tercet(&'static str),
    Publish,
    Unconfined,
    Audited,
    /// The programs in the folder that `TERCET_RELEASE` names.
    Release,
    Ssh,
    Rathole,
    HaproxyTls,
    Stunnel,
    Spiped,
    HaproxySplice,
    Socat,
}

pub const OURS: Kind = Kind::Tercet("");
pub const ENCRYPTING: [Kind; 5] =
    [Kind::Ssh, Kind::Rathole, Kind::HaproxyTls, Kind::Stunnel, Kind::Spiped];

pub struct Tunnel {
    /// Where the application connects.
    pub entrance: String,
    /// The end beside the service.
    pub far_end: Process,
    _near_end: Process,
    _site: Site,
}

impl Kind {
    pub fn name(self) -> &'static str {
        match self {
            Self::Tercet(_) | Self::Publish => "tercet",
            Self::Unconfined => "`--sandbox off`",
            Self::Audited => "`--audit-log`",
            Self::Release => "earlier release",
            Self::Ssh => "ssh",
            Self::Rathole => "rathole",
            Self::HaproxyTls => "HAProxy TLS",
            Self::Stunnel => "stunnel",
            Self::Spiped => "spiped",
            Self::HaproxySplice => "plain `splice`",
            Self::Socat => "plain socat",
        }
    }

    /// Debian has all but these two.
    pub fn is_installed(self) -> bool {
        match self {
            Self::Release => release().is_some(),
            Self::Rathole => Command::new("rathole").arg("--version").output().is_ok(),
            _ => true,
        }
    }

    /// It returns once both ends listen. The target need not be there yet.
    pub fn open(self, target: &str) -> Tunnel {
        let (site, middle, entrance) = (Site::default(), free_address(), free_address());
        let [mut server, mut client] = self.commands(&site, target, &middle, &entrance);
        let server = start(&mut server);
        wait_for_listener(&middle);
        let (client, is_reversed) = match self {
            Self::Publish => {
                let client = client.start();
                client.wait_for("connected to");
                (client, true)
            }
            _ => (start(&mut client), self == Self::Rathole),
        };
        wait_for_listener(&entrance);
        let (far_end, _near_end) = if is_reversed { (client, server) } else { (server, client) };
        Tunnel { entrance, far_end, _near_end, _site: site }
    }

    /// The server's command and the client's. Only tercet, ssh and stunnel take `unix:` addresses.
    pub fn commands(self, site: &Site, target: &str, middle: &str, entrance: &str) -> [Command; 2] {
        let (at, ours) = (Addresses { target, middle, entrance }, || {
            OURS.commands(site, target, middle, entrance)
        });
        match self {
            Self::Tercet(flags) => [
                site.tercetd(&format!("--listen {middle} --service target={target}")),
                site.tercet(&format!("forward {middle} target --listen {entrance} {flags}")),
            ],
            Self::Publish => {
                site.authorize("publish=target");
                [
                    site.tercetd(&format!("--listen {middle} --publish target={entrance}")),
                    site.tercet(&format!("publish {middle} target --target {target}")),
                ]
            }
            Self::Unconfined => ours().map(|mut command| {
                command.arg("--sandbox=off");
                command
            }),
            Self::Audited => {
                let [mut server, client] = ours();
                server.arg("--audit-log=audit.log");
                [server, client]
            }
            Self::Release => ours().map(|today| as_released(site, &today)),
            Self::Ssh => peers::ssh(site, at),
            Self::Rathole => peers::rathole(site, at),
            Self::HaproxyTls => peers::haproxy_tls(site, at),
            Self::Stunnel => peers::stunnel(site, at),
            Self::Spiped => peers::spiped(site, at),
            Self::HaproxySplice => peers::haproxy_splice(site, at),
            Self::Socat => peers::socat(site, at),
        }
    }
}

/// The folder with an earlier release's optimized programs, if there is one to compare with.
fn release() -> Option<PathBuf> {
    std::env::var_os("TERCET_RELEASE").map(PathBuf::from)
}

/// The same command, for that release's program.
pub fn as_released(site: &Site, today: &Command) -> Command {
    let name = Path::new(today.get_program()).file_name().unwrap();
    let mut command = site.command(release().unwrap().join(name), "");
    command.args(today.get_args());
    command
}

/// Logs are written as usual, but nobody spends time reading them.
pub fn start(command: &mut Command) -> Process {
    Process::unlogged(command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::null()))
}

fn wait_for_listener(address: &str) {
    wait_for_socket("tcp", address, "0A");
}

/// It looks, where a connection would reach the target. `state` is the kernel's number for it.
pub fn wait_for_socket(protocol: &str, address: &str, state: &str) {
    let number = port(address).parse::<u16>().unwrap();
    let entry = format!("0100007F:{number:04X} 00000000:0000 {state}");
    wait_until(&format!("{address} is open"), || {
        let table = std::fs::read_to_string(format!("/proc/thread-self/net/{protocol}"));
        table.unwrap().contains(&entry)
    });
}

//! Tests of the real `tercetd` and `tercet`. Those that need another program, or root, are ignored
//! here and run by `.ci/run`. A name that starts with `field_` is for a field case, as in `docs/testing.md`.

mod admin;
mod audit;
mod basics;
mod compatibility;
mod configuration;
mod datagrams;
mod expiry;
mod failover;
mod faults;
mod fleet;
mod identities;
mod ipsec;
mod joined;
mod joining;
mod keys;
mod library;
mod limits;
mod managed;
mod misbehaving;
mod observing;
mod outbound;
mod outside;
mod paper;
mod ports;
mod proxies;
mod publishing;
mod reloading;
mod renewal;
mod resumption;
mod reuse;
#[path = "../../../proto/tests/rogue/mod.rs"]
mod rogue;
mod rotation;
mod sandbox;
mod tunnels;
mod up;
mod wireguard;

use std::{io, io::Read, net::TcpStream};

use tercet_e2e::{Listening, Service, Site, open_tunnel};

/// The bytes of the handshake at d205, towards the daemon and towards the client.
const HANDSHAKE: [usize; 2] = [3708, 18_447];

/// A site with a daemon that serves `echo`, stores keys, and has metrics.
struct Setup {
    daemon: Listening,
    echo: Service,
    site: Site,
}

fn setup(flags: &str) -> Setup {
    let (site, echo) = (Site::default(), Service::echo());
    let daemon = site.daemon(&format!(
        "--service echo={} --key-dir keys --metrics 127.0.0.1:0 {flags}",
        echo.address
    ));
    Setup { daemon, echo, site }
}

#[track_caller]
fn assert_reset(mut stream: &TcpStream) {
    assert_eq!(
        stream.read_to_end(&mut Vec::new()).map_err(|error| error.kind()),
        Err(io::ErrorKind::ConnectionReset)
    );
}

/// The reset may come so soon that the connect itself fails.
#[track_caller]
fn assert_turned_away(connection: io::Result<TcpStream>) {
    match connection {
        Ok(stream) => assert_reset(&stream),
        Err(error) => assert_eq!(error.kind(), io::ErrorKind::ConnectionReset),
    }
}

/// Writes the file `config`, for a daemon that is `alice` and has the state folder `state`.
fn configure(site: &Site, more: &str) {
    let base = "identity = 'alice'\nauthorized-keys = 'authorized_keys'\nstate-dir = 'state'";
    let listen = if more.contains("listen") { "" } else { "listen = '127.0.0.1:0'" };
    site.write("config", format!("{base}\n{listen}\n{more}"));
}

fn handshakes(daemon: &Listening) -> u64 {
    daemon.metric(r#"handshakes_total{outcome="ok"}"#)
}

fn mode(site: &Site, name: &str) -> u32 {
    std::os::unix::fs::MetadataExt::mode(&site.path(name).metadata().unwrap()) & 0o777
}

fn repository(path: &str) -> std::path::PathBuf {
    std::path::Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap().join(path)
}

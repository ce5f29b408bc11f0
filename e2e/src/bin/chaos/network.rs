//! A network namespace with nothing in it but loopback, and the packets that are dropped there.

use std::{env, fs, os::unix::process::CommandExt, process::Command};

use tercet_e2e::{Run, program};

use crate::cast::{DAEMON_PORT, IDLE_VISITORS, Party, VISITORS};

/// Which of a client's packets are dropped.
#[derive(Debug, Clone, Copy)]
pub enum Loss {
    All,
    ToDaemon,
    FromDaemon,
    OneInFive,
}

/// The new mount namespace is for the disks.
pub fn start_again_isolated() -> ! {
    // Asked first, since the build may replace this file.
    let this = env::current_exe().unwrap();
    // Built out here, where cargo has a network.
    let daemon = program("tercetd");
    let error = Command::new("unshare")
        .args(["--net", "--mount"])
        .arg(this)
        .args(env::args_os().skip(1))
        .arg("--isolated")
        .env("TERCET_PROGRAMS", daemon.parent().unwrap())
        .exec();
    panic!("cannot run unshare: {error}");
}

pub fn configure() {
    assert_eq!(run("ip link show up"), "", "this is not a new network namespace");
    // An ordinary MTU and small buffers, so that a few megabytes fill a tunnel.
    run("ip link set lo up mtu 1500");
    for buffer in ["tcp_rmem", "tcp_wmem"] {
        fs::write(format!("/proc/sys/net/ipv4/{buffer}"), "4096 65536 262144").unwrap();
    }
    let visitors = [VISITORS, IDLE_VISITORS].map(|it| it.split_once(':').unwrap().0.to_owned());
    for host in Party::ALL.map(Party::host).iter().chain(&visitors) {
        run(&format!("ip address add {host}/32 dev lo"));
    }
    run("nft add table ip chaos");
    for name in Party::VICTIMS.map(Party::name).into_iter().chain(["severed".into()]) {
        // On the way in, since a sender is told of a packet that is dropped on the way out.
        run(&format!("nft add chain ip chaos {name} {{ type filter hook input priority 0 ; }}"));
    }
}

pub fn drop_packets(party: Party, loss: Loss) {
    let which = match loss {
        Loss::All => String::new(),
        Loss::ToDaemon => format!("tcp dport {DAEMON_PORT}"),
        Loss::FromDaemon => format!("tcp sport {DAEMON_PORT}"),
        Loss::OneInFive => "numgen random mod 5 == 0".into(),
    };
    run(&format!("nft add rule ip chaos {} ip saddr {} {which} drop", party.name(), party.host()));
}

pub fn sever(party: Party) {
    while_severed(party, || std::thread::sleep(std::time::Duration::from_millis(50)));
}

/// Resets the party's connections to the daemon, old and new, for as long as `work` takes.
pub fn while_severed(party: Party, work: impl FnOnce()) {
    run(&format!(
        "nft add rule ip chaos severed ip saddr {} tcp dport {DAEMON_PORT} reject with tcp reset",
        party.host()
    ));
    work();
    run("nft flush chain ip chaos severed");
}

pub fn heal(party: Party) {
    run(&format!("nft flush chain ip chaos {}", party.name()));
}

fn run(line: &str) -> String {
    let (program, words) = line.split_once(' ').unwrap();
    Command::new(program).args(words.split_whitespace()).succeeds()
}

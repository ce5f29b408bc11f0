//! What a service manager sees. `.ci/systemd-test` has the same and more, under systemd itself.

use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::process::{Command, Stdio};
use std::{io::Read, net::TcpListener, os::fd::OwnedFd};

use tercet_e2e::*;

/// A notification socket, with an abstract name.
struct Manager(UnixDatagram, String);

impl Manager {
    fn new(site: &Site) -> Self {
        let name = site.path("notify").display().to_string();
        let socket =
            UnixDatagram::bind_addr(&SocketAddr::from_abstract_name(&name).unwrap()).unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        Self(socket, format!("@{name}"))
    }

    fn watch<'a>(&self, command: &'a mut Command) -> &'a mut Command {
        command.env("NOTIFY_SOCKET", &self.1)
    }

    #[track_caller]
    fn hears(&self, expected: &str) {
        let mut message = [0; 256];
        let len = self.0.recv(&mut message).unwrap();
        let message = String::from_utf8_lossy(&message[..len]);
        assert!(message.starts_with(expected), "{message}");
    }
}

#[test]
fn a_service_manager_passes_sockets_and_hears_of_each_change() {
    let (site, echo) = (Site::default(), Service::echo());
    let manager = Manager::new(&site);
    let activate = |command: Command| {
        let socket = TcpListener::bind("127.0.0.1:0").unwrap();
        let address = socket.local_addr().unwrap().to_string();
        let mut shell =
            site.after("export LISTEN_PID=$$ LISTEN_FDS=1; exec 3<&0 </dev/null", &command);
        manager.watch(&mut shell).env("TERCET_DRAIN_TIMEOUT", "50s");
        let process = Process::unlogged(shell.stdin(OwnedFd::from(socket)).stderr(Stdio::null()));
        manager.hears("READY=1");
        (process, address)
    };
    let (mut daemon, address) = activate(site.tercetd(&format!("--service echo={}", echo.address)));
    daemon.signal(Signal::HUP);
    manager.hears("RELOADING=1\nMONOTONIC_USEC=");
    manager.hears("READY=1");

    let (mut forward, front) = activate(site.tercet(&format!("forward {address} echo")));
    let mut tunnel = open_tunnel(&front);
    tunnel.shutdown(std::net::Shutdown::Write).unwrap();
    assert_eq!(tunnel.read(&mut [0]).unwrap(), 0);
    for process in [&mut forward, &mut daemon] {
        process.signal(Signal::TERM);
        manager.hears("STOPPING=1");
        manager.hears("EXTEND_TIMEOUT_USEC=60000000\n");
        assert!(process.wait().success());
    }
}

#[test]
fn the_watchdog_is_fed() {
    let site = Site::default();
    let manager = Manager::new(&site);
    // It is never ready, so nothing else is said.
    let mut command = site.tercet("key unix:nobody --label a --every 1h --out key");
    let _client = manager.watch(&mut command).env("WATCHDOG_USEC", "30000").start();
    (0..5).for_each(|_| manager.hears("WATCHDOG=1"));
}

#[test]
fn a_key_unit_is_ready_with_its_first_key_and_ends_if_it_is_refused() {
    let site = Site::default();
    let (manager, daemon) = (Manager::new(&site), site.daemon("--key-dir keys"));
    let unit = |who| {
        site.tercet(&format!(
            "key {} --label a --every 1h --out key --identity {who}",
            daemon.address
        ))
    };
    manager.watch(&mut unit("eve")).run().fails(1, &["does not list"]);
    let _client = manager.watch(&mut unit("bob")).start();
    manager.hears("READY=1");
    assert!(site.path("key").exists());
}

#[test]
fn the_journal_gets_priorities_and_no_key() {
    let site = Site::default();
    let daemon = site.daemon("--key-dir keys");
    let journal = |words: &str| {
        let prelude = "exec >journal 2>&1; export JOURNAL_STREAM=$(stat -c %d:%i journal)";
        let code = site
            .after(prelude, &site.tercet(&format!("key {} {words}", daemon.address)))
            .run()
            .code;
        (code.unwrap(), site.read("journal"))
    };
    let (code, text) = journal("");
    assert!(code == 2 && text.contains("journal") && site.list("keys").is_empty(), "{text}");
    let (code, text) = journal("--label a --exec cat");
    assert!(code == 0 && !text.contains(site.read("keys/bob/a.key").trim_end()), "{text}");
    assert!(journal("--out key --identity eve").1.starts_with("<3>tercet: "));
}

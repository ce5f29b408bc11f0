//! Assumptions match what kernels and proxies really do.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::{env::consts::ARCH, fs, process::Command, thread, time::Duration};
use std::{net::TcpStream, os::unix::process::CommandExt};

use socket2::SockRef;
use tercet_e2e::*;
use tercet_proto::internal::protocol::record::{ACK, ChannelError, DATA, Record};
use tercet_proto::internal::protocol::wire::{Code, Connect, ControlBody};

use crate::{each, freeze, is_alive, soon, warm};

/// `command`, run by `runner` with these flags.
fn under(site: &Site, runner: &str, flags: &str, command: &Command) -> Command {
    let mut runner = site.command(runner, flags);
    runner.arg(command.get_program()).args(command.get_args());
    runner
}

#[test]
#[ignore = "needs haproxy"]
fn field_82_keepalives_carry_an_idle_tunnel_through_a_proxys_timeout() {
    let (default, quick, none) = ("", "--keepalive 1s", "--keepalive 0");
    // The proxy's timeout, the flags of the daemon and the client, and whether the tunnel lives.
    let cases =
        [("35s", default, default, true), ("8s", quick, quick, true), ("35s", none, none, false)];
    each(cases, |(timeout, for_daemon, for_client, lives)| {
        let (site, echo) = (Site::default(), Service::echo());
        let daemon = site.daemon(&format!("--service echo={} {for_daemon}", echo.address));
        let [front, plain] = [(); 2].map(|()| free_address());
        site.write(
            "haproxy.cfg",
            format!(
                "defaults\ntimeout connect 30s\ntimeout client {timeout}\ntimeout server {timeout}\n\
                 listen a\nbind {front}\nserver a {}\nlisten b\nbind {plain}\nserver b {}\n",
                daemon.address, echo.address
            ),
        );
        let _haproxy = site.command("/usr/sbin/haproxy", "-db -n 50 -f haproxy.cfg").start();
        wait_for_port(&front);
        let forward = site.forward(&front, &format!("echo {for_client}"));
        let mut tunnel = open_tunnel(&forward.address);
        // Two plain connections, one after the other, show that the timeout has passed twice.
        for _ in 0..2 {
            assert!(matches!(open_tunnel(&plain).read(&mut [0]), Ok(0)));
        }
        assert_eq!(ping(&mut tunnel).is_ok(), lives);
    });
}

/// Sends `reply`, and then resets.
fn resetting(reply: &'static [u8]) -> Service {
    Service::start(move |mut stream| {
        stream.read_exact(&mut [0])?;
        stream.write_all(reply)?;
        SockRef::from(&stream).set_linger(Some(Duration::ZERO))
    })
}

#[test]
#[ignore = "needs qemu-user"]
fn field_83_both_programs_work_with_the_little_that_qemu_says_of_a_socket() {
    let (site, service) = (Site::default(), resetting(b"last words"));
    let emulated = |command| under(&site, &format!("qemu-{ARCH}"), "--", &command);
    let daemon = Listening::daemon(&mut emulated(
        site.tercetd(&format!("--service it={}", service.address)),
    ));
    let forward = site.tercet(&format!("forward {} it --listen 127.0.0.1:0", daemon.address));
    let forward = Listening::of(emulated(forward).start());
    for _ in 0..2 {
        let (mut tunnel, mut reply) = (connect(&forward.address).unwrap(), Vec::new());
        let end = tunnel.write_all(b"x").and_then(|()| tunnel.read_to_end(&mut reply));
        assert_eq!(
            (end.unwrap_err().kind(), &*reply),
            (io::ErrorKind::ConnectionReset, &b"last words"[..])
        );
    }
    assert_eq!((daemon.count("panic"), forward.count("panic")), (0, 0));
}

#[test]
#[ignore = "needs strace, and root"]
fn field_84_an_accepted_socket_is_given_its_options_unless_it_inherits_them() {
    // A kernel that will not say what a socket has is taken to pass nothing on.
    each(
        [("", false), ("-e inject=getsockopt:error=ENOPROTOOPT:when=2+", true)],
        |(fault, is_given)| {
            let (site, echo) = (Site::default(), Service::echo());
            let command = site.tercetd(&format!("--service echo={}", echo.address));
            let flags = format!("-D -f -yy -o trace -e trace=setsockopt,getsockopt,sendto {fault}");
            let daemon = Listening::daemon(&mut under(&site, "strace", &flags, &command));
            let [_first, second] = [(); 2].map(|()| crate::tunnel(&site, "bob", &daemon));
            let accepted = format!("->{}]", second.stream.local_addr().unwrap());
            let has = |call: &str, option: &str| {
                let is_it =
                    |line: &str| [call, &accepted, option].iter().all(|it| line.contains(it));
                site.read("trace").lines().any(is_it)
            };
            soon("the trace has the daemon's answer", || has("sendto", ""));
            for option in ["TCP_NODELAY", "SO_KEEPALIVE", "TCP_KEEPIDLE", "TCP_KEEPINTVL"] {
                assert_eq!(has("setsockopt", option), is_given, "{option}");
            }
        },
    );
}

#[test]
#[ignore = "needs strace, and root"]
fn field_the_boot_clock_costs_no_system_call_unless_other_clocks_do() {
    let (site, echo) = (Site::default(), Service::echo());
    let command = site.tercetd(&format!("--service echo={}", echo.address));
    let flags = "-D -f -o trace -e trace=clock_gettime,exit_group";
    let daemon = Listening::daemon(&mut under(&site, "strace", flags, &command));
    crate::assert_echoes(&mut crate::tunnel(&site, "bob", &daemon));
    daemon.signal(Signal::TERM);
    soon("the trace is whole", || site.read("trace").contains("exit_group"));
    let trace = site.read("trace");
    assert!(!trace.contains("CLOCK_BOOTTIME") || trace.contains("CLOCK_MONOTONIC"), "{trace}");
}

#[test]
#[ignore = "needs root, socat, and gVisor's runsc"]
fn field_84_under_gvisor_an_end_that_comes_with_the_last_bytes_arrives() {
    let site = Site::default();
    // The reader pauses, so that the end has to wait behind these bytes.
    site.write("reply", noise(3_000_000, 1));
    // It has a network of its own, so any port is free, and all its processes end with it.
    let script = r#"
        socat -U TCP-LISTEN:9001,fork,reuseaddr OPEN:reply &
        "$1" --identity alice --authorized-keys authorized_keys --listen 127.0.0.1:7433 --service it=127.0.0.1:9001 &
        "$0" forward 127.0.0.1 it --listen 127.0.0.1:9002 &
        until "$0" status 127.0.0.1 && socat -u TCP:127.0.0.1:9002 -; do sleep 0.1; done >/dev/null 2>&1
        for _ in 1 2 3; do socat -u TCP:127.0.0.1:9002 - | (sleep 1; wc -c); done"#;
    let mut inside = site.command("runsc", "--network=none --ignore-cgroups do timeout 50 sh -c");
    inside.arg(script).args(["tercet", "tercetd"].map(program));
    assert_eq!(inside.succeeds(), "3000000\n".repeat(3));
}

/// An HTTP proxy that gives this answer, and then joins its caller to `daemon`.
fn proxy(answer: String, daemon: &str) -> Service {
    let daemon = daemon.to_owned();
    Service::start(move |caller| {
        BufReader::new(&caller).lines().map_while(Result::ok).find(String::is_empty);
        (&caller).write_all(answer.as_bytes())?;
        let onward = TcpStream::connect(&daemon)?;
        thread::scope(|scope| {
            scope.spawn(|| io::copy(&mut &onward, &mut &caller));
            io::copy(&mut &caller, &mut &onward).and(onward.shutdown(std::net::Shutdown::Write))
        })
    })
}

#[test]
fn field_85_a_proxys_answer_is_read_as_http_says_and_a_refusal_names_its_cause() {
    let site = Site::default();
    let daemon = site.daemon("--key-dir keys");
    let key = |answer: &str| {
        let proxy = proxy(answer.into(), &daemon.address);
        site.tercet(&format!("key {} --proxy http://{}", daemon.address, proxy.address)).run()
    };
    for answer in [
        "HTTP/1.1 100 Continue\r\n\r\nHTTP/1.1 103 Early Hints\r\nLink: a\r\n\r\nHTTP/1.1 200 OK\r\n\r\n",
        "HTTP/1.0 204\n\n",
        "HTTP/1.2 200 OK\r\n\r\n",
        "HTTP/1.1 200 OK\r\nContent-Length: 9\r\nFolded: a\r\n b\r\n\r\n",
    ] {
        key(answer).success();
    }
    let long = format!("HTTP/1.1 200 OK\r\nX: {}\r\n\r\n", "x".repeat(20_000));
    let demand = "HTTP/1.1 407 No\r\nProxy-Authenticate:";
    for (answer, cause) in [
        (&*format!("{demand} NTLM\r\n\r\n"), "only NTLM"),
        (&format!("{demand} Digest realm=\"a, Basic b\"\r\n\r\n"), "only Digest"),
        ("HTTP/1.1 302 Found\r\nLocation: /login\r\n\r\n", "a login"),
        (&long, "16 KiB"),
        (&long.replace("200 OK", "407 No"), "16 KiB"),
    ] {
        key(answer).fails(1, &["the proxy at", cause]);
    }
}

#[test]
fn field_87_a_tilde_is_the_home_folder_unless_release_2_made_a_folder_of_that_name() {
    each([false, true], |was_made| {
        let site = Site::default();
        fs::create_dir(site.path("home")).unwrap();
        if was_made {
            fs::create_dir_all(site.path("~/state")).unwrap();
        }
        site.write("tercetd.toml", "state-dir = '~/state'\nlisten = '127.0.0.1:0'");
        let at_home = |mut command: Command| {
            command.env("HOME", site.path("home"));
            command
        };
        let _daemon = Listening::daemon(&mut at_home(site.tercetd("--config tercetd.toml")));
        at_home(site.command(program("tercetd"), "status --state-dir=~/state")).succeeds();
        let found = ["~/state/identity", "home/state/identity"].map(|it| site.path(it).exists());
        assert_eq!(found, [was_made, !was_made]);
    });
}

#[test]
fn field_92_under_resume_a_reset_waits_for_no_timer() {
    let (site, service) = (Site::default(), resetting(b"bye"));
    let daemon = site.daemon(&format!("--service it={}", service.address));
    let mut bob = Peer::with_streams(&site, "bob", &daemon.address);
    let request = Connect { service: "it".into(), resume_ms: 60_000, ..Default::default() };
    assert_eq!(bob.control(ControlBody::Connect(request)).answer(), Code::Ok);
    bob.send(DATA, b"x");
    while bob.receive().unwrap() != Record::Data(3) {}
    // The daemon asks for the acknowledgement, which `bob` would otherwise send in its own time.
    soon("the daemon prompts", || bob.receive_any().unwrap() == Record::Keepalive);
    bob.send(ACK, &3_u64.to_be_bytes());
    let end = std::iter::repeat_with(|| bob.receive()).find_map(Result::err);
    assert!(matches!(end, Some(ChannelError::Peer(_))), "{end:?}");
}

#[test]
fn field_92_a_service_that_accepts_and_resets_was_reached() {
    const RACES: usize = 200;
    let site = Site::default();
    let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let daemon = site.daemon(&format!("--service it={}", listener.local_addr().unwrap()));
    thread::scope(|scope| {
        scope.spawn(|| {
            for stream in listener.incoming().take(RACES) {
                SockRef::from(&stream.unwrap()).set_linger(Some(Duration::ZERO)).unwrap();
            }
        });
        // The reset races the daemon's look at its socket.
        let answers =
            Vec::from_iter((0..RACES).map(|_| warm(&site, "bob", &daemon).connect("it").answer()));
        assert!(!answers.contains(&Code::Unreachable));
    });
}

#[test]
fn field_92_a_damaged_invitation_blocks_no_revocation_and_is_kept() {
    let site = Site::default();
    let daemon = site.daemon("--state-dir state --key-dir keys");
    site.join("carol", &daemon.address, "");
    site.append("state/invitations", "junk\n");
    site.admin("revoke carol").succeeds();
    site.user("carol", "key alice").run().fails(1, &["may have been revoked"]);
    site.admin("reload").succeeds();
    daemon.wait_for("lets nobody in");
    assert!(site.read("state/invitations").contains("junk\n"));
}

#[test]
fn field_92_a_stopped_monitor_does_not_outlive_its_parent() {
    let site = Site::default();
    let daemon = site.daemon("");
    let forward = site.forward(&daemon.address, "echo");
    for parent in [forward, daemon] {
        let monitor = monitor_of(&parent);
        freeze(monitor);
        parent.signal(Signal::KILL);
        let outcome = std::panic::catch_unwind(|| soon("it has gone", || !is_alive(monitor)));
        if outcome.is_err() {
            let monitor = rustix::process::Pid::from_raw(monitor as i32).unwrap();
            rustix::process::kill_process(monitor, Signal::KILL).unwrap();
        }
        outcome.unwrap();
    }
}

fn monitor_of(parent: &Process) -> u32 {
    let all = fs::read_dir("/proc").unwrap().flatten();
    let mut all = all.filter_map(|entry| entry.file_name().to_str()?.parse().ok());
    all.find(|pid| crate::state_and_parent(*pid).is_some_and(|it| it.1 == parent.child.id()))
        .unwrap()
}

#[test]
fn field_a_client_that_is_stopped_with_its_group_and_continued_alone_still_looks_names_up() {
    let (site, echo) = (Site::default(), Service::echo());
    let daemon = site.daemon(&format!("--service echo={}", echo.address));
    let words =
        format!("forward localhost:{} echo --listen 127.0.0.1:0 --warm 0", port(&daemon.address));
    let forward = Listening::of(site.tercet(&words).process_group(0).start());
    let group = rustix::process::Pid::from_child(&forward.child);
    ping(open_tunnel(&forward.address)).unwrap();
    rustix::process::kill_process_group(group, Signal::STOP).unwrap();
    freeze(forward.child.id());
    forward.signal(Signal::CONT);
    ping(open_tunnel(&forward.address)).unwrap();
}

//! Both programs behave well among other processes.

use std::{
    fs,
    io::Write,
    net::TcpListener,
    os::fd::OwnedFd,
    process::Command,
    time::{Duration, Instant},
};

use rustix::process::{Pid, PidfdFlags, pidfd_open, pidfd_send_signal};
use socket2::SockRef;
use tercet_e2e::*;
use tercet_proto::internal::protocol::{record::Record, wire::Code};

use crate::{
    answer_as_alice, assert_echoes, connect_from, each, freeze,
    gate::{Gate, WAIT},
    make_fifo, number_in, open_once_read, open_tunnel, reload, soon, state_and_parent, tunnel,
    unshared, warm,
};

const STOP_SIGNALS: [Signal; 2] = [Signal::TERM, Signal::INT];

#[test]
fn field_49_sighup_gives_forward_and_publish_new_keys_and_keeps_their_tunnels_but_ends_pipe() {
    each(["forward", "publish"], |command| {
        let (site, echo) = (Site::default(), Service::echo());
        site.authorize_all(&[("bob", "bob publish=web"), ("eve", "eve publish=web")]);
        let daemon = site.daemon(&format!(
            "--service echo={} --publish web=127.0.0.1:0 --metrics 127.0.0.1:0",
            echo.address
        ));
        let (client, entrance) = if command == "forward" {
            let Listening { process, address } = site.forward(&daemon.address, "echo --warm 2");
            (process, address)
        } else {
            let words = format!("web --warm 2 --target {}", echo.address);
            (site.publish(&daemon.address, &words), daemon.published("web"))
        };
        let handshakes = || daemon.metric(r#"handshakes_total{outcome="ok"}"#);
        let two_wait_after = |count| handshakes() >= count && daemon.metric("open_channels") == 3;
        let as_bob = open_tunnel(&entrance);
        wait_until("two channels wait", || two_wait_after(3));

        let before = handshakes();
        site.write("bob", site.read("eve"));
        assert!(reload(&client));
        soon("the waiting channels are replaced", || two_wait_after(before + 2));
        ping(&as_bob).unwrap();
        let as_eve = open_tunnel(&entrance);
        site.authorize_all(&[("eve", "eve publish=web")]);
        assert!(reload(&daemon));
        wait_until("bob's tunnel is cut", || ping(&as_bob).is_err());
        ping(&as_eve).unwrap();

        site.write("bob", "rubbish");
        assert!(!reload(&client));
        ping(&as_eve).unwrap();
        // One more than can have been waiting.
        (0..3).for_each(|_| drop(open_tunnel(&entrance)));

        let mut pipe = site.tercet(&format!("pipe {} echo --identity eve", daemon.address)).start();
        pipe.child.stdin.as_ref().unwrap().write_all(b"through\n").unwrap();
        pipe.wait_for_count("through", 1);
        pipe.signal(Signal::HUP);
        soon("pipe has ended", || !pipe.is_running());
    });
}

#[test]
fn field_49_sighup_gives_a_rotation_new_keys() {
    let site = Site::default();
    site.authorize_all(&[("bob", "bob"), ("eve", "eve")]);
    let daemon = site.daemon("--key-dir keys");
    let rotation =
        site.tercet(&format!("key {} --label a --out mine --every 200ms", daemon.address)).start();
    rotation.wait_for("new key");
    site.write("bob", site.read("eve"));
    assert!(reload(&rotation));
    soon("a key is filed for Eve", || site.path("keys/eve/a.key").exists());

    site.write("bob", "rubbish");
    assert!(!reload(&rotation));
    // The first may have been under way.
    let renewals = daemon.count("key client=eve") + 2;
    soon("it renews as Eve", || daemon.count("key client=eve") >= renewals);
}

/// A program that is the first process of a PID namespace, as in a container.
struct Init {
    unshare: Process,
    pidfd: OwnedFd,
}

impl Init {
    fn start(site: &Site, command: &Command) -> Self {
        let unshare = unshared(site, "--pid --fork --kill-child", command).start();
        let is_child =
            |pid: &u32| state_and_parent(*pid).is_some_and(|(_, of)| of == unshare.child.id());
        let mut child = None;
        wait_until("unshare has forked", || {
            let entries = fs::read_dir("/proc").unwrap().flatten();
            child =
                entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok()).find(is_child);
            child.is_some()
        });
        let pid = Pid::from_raw(child.unwrap().try_into().unwrap()).unwrap();
        Self { unshare, pidfd: pidfd_open(pid, PidfdFlags::empty()).unwrap() }
    }

    fn signal(&self, signal: Signal) {
        // It may have ended already.
        let _ = pidfd_send_signal(&self.pidfd, signal);
    }
}

#[test]
#[ignore = "needs root and unshare"]
fn field_50_as_pid_1_the_orphans_of_hooks_are_reaped() {
    // `/proc` is still the test's own, so the job reads there the id by which the test knows it.
    let hook = format!("(read -r id _ < /proc/self/stat; echo $id > job; {WAIT}) >/dev/null &");
    each(["tercetd", "tercet"], |program| {
        let site = Site::default();
        let gate = Gate::new(&site);
        let _running = if program == "tercetd" {
            let init = Init::start(&site, site.tercetd("").args(["--key-exec", &hook]));
            site.tercet(&format!("key {}", init.unshare.wait_for("listening on "))).succeeds();
            (init, None)
        } else {
            let daemon = site.daemon("--key-dir keys");
            let mut tercet = site.tercet(&format!("key {} --label a --every 1h", daemon.address));
            let init = Init::start(&site, tercet.args(["--exec", &hook]));
            init.unshare.wait_for("new key");
            (init, Some(daemon))
        };
        let job = number_in(&site, "job");
        assert!(state_and_parent(job).is_some(), "the job did not outlive its hook");
        gate.open();
        soon("the orphan is reaped", || state_and_parent(job).is_none());
    });
}

#[test]
#[ignore = "needs root and unshare"]
fn field_50_as_pid_1_pipe_obeys_signals() {
    each(STOP_SIGNALS, |signal| {
        let (site, echo) = (Site::default(), Service::echo());
        let daemon = site.daemon(&format!("--service echo={}", echo.address));
        let mut pipe = Init::start(&site, &site.tercet(&format!("pipe {} echo", daemon.address)));
        daemon.wait_for("connect client=bob");
        pipe.signal(signal);
        soon("pipe has ended", || !pipe.unshare.is_running());
    });
}

#[test]
#[ignore = "needs root and unshare"]
fn field_50_as_pid_1_audit_obeys_signals() {
    each(STOP_SIGNALS, |signal| {
        let site = Site::default();
        let mut audit = Init::start(&site, &site.tercet("audit --trials 1000000"));
        // Again and again, since it shows no sign of having started, and PID 1 loses an early signal.
        soon("audit has ended", || {
            audit.signal(signal);
            !audit.unshare.is_running()
        });
    });
}

/// Both programs, with the file `fifo` in each place where they read one at the start.
const FIFO_READERS: [&str; 9] = [
    "tercetd --identity fifo --authorized-keys authorized_keys",
    "tercetd --identity alice --authorized-keys fifo",
    "tercetd --psk fifo",
    "tercetd --config fifo",
    "tercet key unix:absent --identity fifo",
    "tercet forward unix:absent echo --listen 127.0.0.1:0 --psk fifo",
    "tercet publish unix:absent web --target unix:absent --server-key fifo",
    "tercet pipe unix:absent echo --identity fifo",
    "tercet pubkey fifo",
];

fn reading_a_fifo(site: &Site, line: &str) -> Command {
    make_fifo(site, "fifo");
    match line.split_once(' ').unwrap() {
        ("tercetd", words) => site.tercetd(words),
        (_, words) => site.tercet(words),
    }
}

#[test]
fn field_51_a_program_that_waits_on_a_fifo_can_be_stopped() {
    each(FIFO_READERS, |line| {
        for signal in STOP_SIGNALS {
            let site = Site::default();
            let mut process = reading_a_fifo(&site, line).start();
            let _silent = open_once_read(&site, "fifo");
            process.signal(signal);
            soon("it has ended", || !process.is_running());
        }
    });
}

#[test]
#[ignore = "needs root and unshare"]
fn field_51_as_pid_1_a_program_that_waits_on_a_fifo_can_be_stopped() {
    each(FIFO_READERS, |line| {
        for signal in STOP_SIGNALS {
            let site = Site::default();
            let mut init = Init::start(&site, &reading_a_fifo(&site, line));
            let _silent = open_once_read(&site, "fifo");
            init.signal(signal);
            soon("it has ended", || !init.unshare.is_running());
        }
    });
}

#[test]
#[ignore = "needs root, unshare and strace"]
fn field_51_as_pid_1_a_signal_that_comes_before_its_handler_is_obeyed() {
    let site = Site::default();
    let daemon = reading_a_fifo(&site, "tercetd --config fifo");
    // The monitor runs ahead, while its parent is held in `fork`.
    let mut held = site.command("strace", "-D -o trace -e inject=clone:delay_exit=1s:when=1");
    held.arg(daemon.get_program()).args(daemon.get_args());
    let mut init = Init::start(&site, &held);
    let _silent = open_once_read(&site, "fifo");
    init.signal(Signal::TERM);
    soon("it has ended", || !init.unshare.is_running());
}

#[test]
fn field_52_a_successor_serves_during_the_drain_and_takes_over_the_metrics_address() {
    let (site, echo) = (Site::default(), Service::echo());
    let (listen, metrics) = (free_address(), free_address());
    let flags = format!(
        "--listen {listen} --metrics {metrics} --service echo={} --drain-timeout 1h",
        echo.address
    );
    let mut old = site.daemon(&flags);
    let mut draining = tunnel(&site, "bob", &old);
    old.signal(Signal::TERM);
    wait_until("the old daemon has stopped accepting", || connect(&listen).is_err());

    let new = site.daemon(&flags);
    assert_echoes(&mut tunnel(&site, "bob", &new));
    assert_echoes(&mut draining);
    drop(draining);
    assert!(old.wait().success());
    soon("the successor answers for its health", || {
        exchange(&metrics, b"GET /healthz HTTP/1.1\r\nHost: test\r\n\r\n")
            .is_ok_and(|response| response.starts_with(b"HTTP/1.1 200"))
    });

    // Only a predecessor is waited for.
    site.tercetd(&format!("--metrics {}", echo.address)).run().fails(1, &[&echo.address]);
}

#[test]
fn field_53_a_mistyped_level_draws_a_warning_and_the_daemon_still_logs() {
    each(["warning", "inof", "verbose", "tercet_server=lod"], |level| {
        let site = Site::default();
        // Its address is printed on stdout, whatever is logged.
        let daemon = Listening::of(site.tercetd("--key-dir keys").env("RUST_LOG", level).start());
        site.tercet(&format!("key {}", daemon.address)).succeeds();
        assert_eq!(warm(&site, "bob", &daemon).connect("absent").answer(), Code::Forbidden);
        soon("a refusal is logged", || daemon.count("WARN connect") == 1);
        assert!(daemon.count("RUST_LOG") > 0, "nothing names the mistake");
        assert_eq!(daemon.count("INFO key client=bob"), usize::from(level != "warning"));
    });
}

#[test]
fn field_53_a_mistyped_level_draws_a_warning_and_the_client_still_logs() {
    each([("warning", "(retrying)"), ("inof", "INFO")], |(level, line)| {
        let site = Site::default();
        let mut tercet = site.tercet("forward unix:absent echo --listen 127.0.0.1:0");
        let forward = tercet.env("RUST_LOG", level).start();
        soon("both are logged", || forward.count("RUST_LOG") > 0 && forward.count(line) > 0);
    });
}

#[test]
fn field_54_a_connection_reset_before_it_is_accepted_keeps_its_address() {
    let site = Site::default();
    let daemon = site.daemon("--key-dir keys");
    freeze(daemon.child.id());
    let mut stranger = connect_from([127, 0, 0, 2], &daemon.address);
    let address = stranger.local_addr().unwrap();
    stranger.write_all(b"junk junk").unwrap();
    SockRef::from(&stranger).set_linger(Some(Duration::ZERO)).unwrap();
    drop(stranger);
    daemon.signal(Signal::CONT);
    let line = daemon.wait_for("handshake failed");
    assert!(line.contains(&format!("from={address}")), "{line}");
}

/// The 5 s that the end record is given, with room for a busy machine but not for a second wait.
#[track_caller]
fn assert_one_wait(since: Instant) {
    let waited = since.elapsed();
    assert!((4.0..9.0).contains(&waited.as_secs_f64()), "it waited {waited:?}");
}

#[test]
fn field_55_the_daemon_waits_five_seconds_for_the_end_after_a_key() {
    let site = Site::default();
    let daemon = site.daemon("--key-dir keys --metrics 127.0.0.1:0");
    let mut bob = warm(&site, "bob", &daemon);
    assert_eq!(bob.export("", 32).answer(), Code::Ok);
    let answered = Instant::now();
    assert_eq!(bob.receive(), Ok(Record::End));
    // Blocks until the daemon gives up, which spares it five seconds of polling.
    assert!(bob.receive().is_err());
    daemon.wait_for_metric("open_channels", 0);
    assert_one_wait(answered);
}

#[test]
fn field_55_the_client_waits_five_seconds_for_the_end_after_a_key() {
    let (site, listener) = (Site::default(), TcpListener::bind("127.0.0.1:0").unwrap());
    let mut client = site.tercet(&format!("key {}", listener.local_addr().unwrap())).start();
    let _alice = answer_as_alice(&site, &listener);
    let answered = Instant::now();
    assert!(client.wait().success());
    assert_one_wait(answered);
}

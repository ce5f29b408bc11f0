//! The confinement of both programs, and the daemon's monitor.

use std::os::unix::fs::{PermissionsExt, chown};
use std::{fs, process::Command};

use tercet_e2e::*;

use crate::{assert_reset, setup};

/// The status of each of a process's threads.
fn threads(process: &Process) -> Vec<String> {
    let all = fs::read_dir(format!("/proc/{}/task", process.child.id())).unwrap();
    all.flatten().flat_map(|task| fs::read_to_string(task.path().join("status"))).collect()
}

/// Counted, since the tests themselves may run under a filter.
fn filters(status: &str) -> u32 {
    status
        .split_once("Seccomp_filters:")
        .unwrap()
        .1
        .split_whitespace()
        .next()
        .unwrap()
        .parse()
        .unwrap()
}

fn is_confined(status: &str) -> bool {
    filters(status) > filters(&fs::read_to_string("/proc/self/status").unwrap())
        && ["NoNewPrivs:\t1", "CapPrm:\t0000000000000000"].iter().all(|line| status.contains(line))
}

fn under_strace(site: &Site, flags: &str, command: &Command) -> Command {
    let mut strace = site.command("strace", &format!("-D -f -o trace {flags}"));
    strace.arg(command.get_program()).args(command.get_args());
    strace
}

#[test]
fn no_kind_of_thread_gets_out() {
    let site = Site::default();
    site.write("secret", "");
    for role in ["daemon", "client"] {
        for (mode, worked) in
            [("on", ""), ("off", " run write read trace signal listen unix seek overwrite")]
        {
            let mut escape = site.command(program("escape"), &format!("{mode} {role}"));
            let expected = ["main", "plain", "worker", "blocking"]
                .map(|thread| format!("{thread}:{worked}\n"));
            assert_eq!(escape.env("HOME", site.path("")).succeeds(), expected.concat(), "{role}");
        }
    }
}

#[test]
fn every_thread_of_each_program_is_confined_unless_that_is_turned_off() {
    for (flag, is_on) in [("", true), ("--sandbox off", false)] {
        let setup = setup(&format!("--publish web=127.0.0.1:0 {flag}"));
        let (site, server) = (&setup.site, &setup.daemon.address);
        site.authorize("publish=web");
        assert!(setup.daemon.reload());
        let forward = site.forward(server, &format!("echo {flag}"));
        let publisher =
            site.publish(server, &format!("web --target {} {flag}", setup.echo.address));
        let mut pipe = site.tercet(&format!("pipe {server} echo {flag}"));
        let pipe = Process::unlogged(pipe.stdin(std::process::Stdio::piped()));
        wait_until("the pipe is open", || setup.echo.connections() == 1);
        for process in [&*setup.daemon, &*forward, &publisher, &pipe] {
            let threads = threads(process);
            assert!(
                threads.len() > 1 && threads.iter().all(|it| is_confined(it) == is_on),
                "{threads:?}"
            );
        }
    }
}

#[test]
fn when_either_process_is_killed_so_is_the_other_and_tunnels_are_reset() {
    for kills_monitor in [false, true] {
        let mut setup = setup("--state-dir state");
        let forward = setup.site.forward(&setup.daemon.address, "echo");
        let tunnel = open_tunnel(&forward.address);
        let monitor = setup.site.monitor();
        match kills_monitor {
            true => rustix::process::kill_process(monitor, Signal::KILL).unwrap(),
            false => setup.daemon.signal(Signal::KILL),
        }
        // This also waits for their shared stderr to close.
        assert!(!setup.daemon.wait().success());
        assert_reset(&tunnel);
        assert!(connect(&setup.daemon.address).is_err());
    }
}

#[test]
#[ignore = "needs strace, and root"]
fn landlock_comes_before_the_second_thread_and_the_first_accept() {
    let site = Site::default();
    let flags = "-e trace=landlock_restrict_self,clone,clone3,accept4";
    let daemon =
        Listening::daemon(&mut under_strace(&site, flags, &site.tercetd("--key-dir keys")));
    site.tercet(&format!("key {}", daemon.address)).succeeds();
    let (trace, own) = (site.read("trace"), format!("{} ", daemon.child.id()));
    let (before, after) = trace.split_once("landlock_restrict_self").unwrap();
    let before = Vec::from_iter(before.lines().filter(|line| line.starts_with(&own)));
    assert!(
        before.iter().all(|line| !line.contains("CLONE_THREAD") && !line.contains("accept4")),
        "{trace}"
    );
    assert!(after.contains("CLONE_THREAD") && after.contains("accept4"));
}

#[test]
#[ignore = "needs strace"]
fn what_the_kernel_lacks_is_one_warning_or_with_required_an_error() {
    for (call, part) in [("landlock_create_ruleset", "landlock"), ("seccomp", "seccomp")] {
        let (site, flags) =
            (Site::default(), format!("-e trace={call} -e inject={call}:error=ENOSYS"));
        let daemon =
            Listening::daemon(&mut under_strace(&site, &flags, &site.tercetd("--state-dir state")));
        assert!(daemon.reload());
        assert_eq!(daemon.count(&format!("the sandbox lacks {part},")), 1);
        assert_eq!(
            (&site.status()["sandbox"][part], &site.status()["sandbox"]["no_new_privileges"]),
            (&false.into(), &true.into())
        );
        for command in
            [site.tercetd("--sandbox required"), site.tercet("pipe a b --sandbox required")]
        {
            under_strace(&site, &flags, &command).run().fails(1, &["is required", part]);
        }
    }
}

#[test]
#[ignore = "needs root"]
fn a_unix_socket_that_only_roots_capabilities_reach_still_works() {
    let site = Site::default();
    let (echo, folder) = (Service::echo(), site.path("private"));
    site.authorize("publish=web");
    fs::create_dir(&folder).unwrap();
    let services = format!(
        "--service echo={} --service private=unix:private/socket --publish web=127.0.0.1:0",
        echo.address
    );
    let daemon = site.daemon(&services);
    let _socket = site.forward(&daemon.address, "echo --listen unix:private/socket");
    for path in [folder.join("socket"), folder] {
        chown(&path, Some(65534), None).unwrap();
        fs::set_permissions(path, fs::Permissions::from_mode(0o700)).unwrap();
    }
    assert_eq!(
        site.tercet(&format!("pipe {} private", daemon.address)).run_with(b"hi").success(),
        "hi"
    );
    let _publisher = site.publish(&daemon.address, "web --target unix:private/socket");
    assert_eq!(exchange(&daemon.published("web"), b"hi").unwrap(), b"hi");
    let mut late = site.forward(&daemon.address, "echo --listen unix:private/late");
    late.signal(Signal::TERM);
    assert!(late.wait().success() && !site.path("private/late").exists());
}

#[test]
fn the_monitor_reaches_each_kind_of_service_and_makes_keys_expire() {
    let (site, tcp, udp) = (Site::default(), Service::echo(), UdpEcho::default());
    let services = format!(
        "--service name=localhost:{} --service unix=unix:socket --service udp=udp:localhost:{}",
        port(&tcp.address),
        port(&udp.address)
    );
    let daemon = site.daemon(&format!("{services} --key-dir keys"));
    let _socket = site.forward(&daemon.address, "name --listen unix:socket");
    assert_eq!(
        site.tercet(&format!("pipe {} unix", daemon.address)).run_with(b"hi").success(),
        "hi"
    );
    let forward = site.forward(&daemon.address, "udp --listen udp:127.0.0.1:0");
    UdpCaller::to(&forward.address).echo(b"hi");
    let (client, runtime) = (site.client(&daemon.address), tokio::runtime::Runtime::new().unwrap());
    runtime.block_on(client.expiring_key("a", 32, std::time::Duration::from_millis(1))).unwrap();
    daemon.wait_for("not renewed in time");
}

#[test]
fn a_hook_can_signal_its_parent_as_the_daemon() {
    let site = Site::default();
    let mut daemon = Listening::daemon(
        site.tercetd("").args(["--key-exec", "cat >/dev/null; kill -$TERCET_KEY_LABEL $PPID"]),
    );
    site.tercet(&format!("key {} --label HUP", daemon.address)).succeeds();
    daemon.wait_for("reloaded");
    site.tercet(&format!("key {} --label TERM", daemon.address)).succeeds();
    assert!(daemon.wait().success());
}

#[test]
fn a_reload_reads_keys_in_shared_memory_even_when_their_folder_is_replaced() {
    let setup = setup("");
    let (site, memory) = (&setup.site, tempfile::tempdir_in("/dev/shm").unwrap());
    let [first, second] = ["first", "second"].map(|name| memory.path().join(name));
    for folder in [&first, &second] {
        fs::create_dir(folder).unwrap();
        fs::copy(site.path("bob"), folder.join("bob")).unwrap();
    }
    let forward =
        site.forward(&setup.daemon.address, &format!("echo --identity {}/bob", first.display()));
    fs::copy(site.path("bob"), first.join("new"))
        .and_then(|_| fs::rename(first.join("new"), first.join("bob")))
        .unwrap();
    assert!(forward.reload());
    fs::remove_dir_all(&first).and_then(|()| fs::rename(&second, &first)).unwrap();
    assert!(forward.reload());
}

#[test]
fn a_joined_servers_new_key_is_saved_through_a_link() {
    let setup = setup("--state-dir state");
    let (site, address) = (&setup.site, &setup.daemon.address);
    site.join("carol", address, "");
    let (named, real) =
        (site.path("home/carol/.config/tercet/servers/alice.pub"), site.path("dotfiles/alice.pub"));
    fs::create_dir(site.path("dotfiles")).and_then(|()| fs::rename(&named, &real)).unwrap();
    std::os::unix::fs::symlink(&real, &named).unwrap();
    site.tercet("keygen newer").succeeds();
    drop(setup.daemon);
    let (address, echo) = (
        site.read("home/carol/.config/tercet/servers/alice.toml")
            .split('"')
            .nth(1)
            .unwrap()
            .to_owned(),
        &setup.echo.address,
    );
    let _daemon = site.daemon(&format!("--state-dir state --listen {address} --identity alice --identity newer --authorized-keys authorized_keys --service echo={echo}"));
    site.user("carol", "pipe alice echo").run_with(b"hi").success();
    let key = |path| tercet_proto::PublicIdentity::load(path).unwrap().fingerprint();
    assert_eq!(key(named), key(site.path("newer.pub")));
}

#[test]
fn a_draining_daemon_leaves_its_successors_socket_alone() {
    let (site, echo) = (Site::default(), Service::echo());
    let flags = format!("--metrics unix:metrics --service echo={}", echo.address);
    let mut first = site.daemon(&flags);
    let forward = site.forward(&first.address, "echo");
    let tunnel = open_tunnel(&forward.address);
    first.signal(Signal::TERM);
    first.wait_for("draining");
    let second = site.daemon(&flags);
    second.wait_for("metrics on");
    drop(tunnel);
    assert!(first.wait().success() && site.path("metrics").exists());
}

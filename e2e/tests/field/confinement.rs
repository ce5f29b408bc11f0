//! The sandbox holds what the manual says, and survives files and folders being replaced.

use std::os::unix::{fs::symlink, net::UnixDatagram};
use std::{fs, process::Stdio};

use tercet_e2e::*;

use crate::{SOON, each, reload, soon};

/// What each descriptor of a process is, with the type of a unix socket and whether it is connected.
fn descriptors(process: &Process) -> Vec<String> {
    let tables = ["unix", "tcp"].map(|name| process.proc_file(&format!("net/{name}")));
    let [unix, tcp] = tables.each_ref().map(|table| {
        Vec::from_iter(table.lines().map(|line| Vec::from_iter(line.split_whitespace())))
    });
    let describe = |entry: fs::DirEntry| {
        let target = fs::read_link(entry.path()).unwrap().display().to_string();
        let Some(inode) = target.strip_prefix("socket:[").and_then(|it| it.strip_suffix(']'))
        else {
            return target
                .split_once(":[")
                .filter(|it| it.0 == "pipe")
                .map_or(target.clone(), |it| it.0.into());
        };
        match (unix.iter().find(|row| row[6] == inode), tcp.iter().find(|row| row[9] == inode)) {
            (Some(row), _) if row[4..6] == ["0001", "03"] => "connected unix stream".into(),
            (_, Some(row)) if row[3] == "0A" => "TCP listener".into(),
            other => format!("{other:?}"),
        }
    };
    let entries = fs::read_dir(format!("/proc/{}/fd", process.child.id())).unwrap();
    let mut kinds = Vec::from_iter(entries.flatten().map(describe));
    kinds.sort();
    kinds.dedup();
    kinds
}

#[test]
#[ignore = "needs root"]
fn field_78_the_network_process_holds_only_what_the_manual_lists_and_the_monitor_notifies() {
    let site = Site::default();
    let manager = UnixDatagram::bind(site.path("notify")).unwrap();
    manager.set_read_timeout(Some(SOON)).unwrap();
    let wait_for_notice = |wanted: &str| {
        let mut notice = [0; 512];
        while !manager
            .recv(&mut notice)
            .map(|len| String::from_utf8_lossy(&notice[..len]).contains(wanted))
            .unwrap()
        {}
    };
    let mut command = site.after("exec 7<alice", &site.tercetd("--state-dir state"));
    let daemon = Listening::daemon(command.env("NOTIFY_SOCKET", site.path("notify")));
    wait_for_notice("READY=1");
    assert_eq!(
        descriptors(&daemon),
        [
            "/dev/null",
            "TCP listener",
            "anon_inode:[eventfd]",
            "anon_inode:[eventpoll]",
            "connected unix stream",
            "pipe"
        ]
    );
    daemon.signal(Signal::TERM);
    wait_for_notice("STOPPING=1");
}

#[test]
fn field_79_a_reload_follows_a_link_to_a_folder_that_was_not_there_at_the_start() {
    each(
        [
            "forward SERVER echo --listen 127.0.0.1:0",
            "publish SERVER web --target 127.0.0.1:1 --warm 1",
        ],
        |words| {
            let (site, volume) = (Site::default(), tempfile::tempdir().unwrap());
            site.authorize_all(&[("bob", "bob publish=web"), ("carol", "carol publish=web")]);
            let daemon = site.daemon("--state-dir state --publish web=127.0.0.1:0");
            // As Kubernetes replaces a secret.
            let mount = |who: &str| {
                let [folder, new, current] =
                    [who, "new", "current"].map(|it| volume.path().join(it));
                fs::create_dir(&folder).unwrap();
                fs::copy(site.path(who), folder.join("identity")).unwrap();
                symlink(&folder, &new).and_then(|()| fs::rename(new, current)).unwrap();
            };
            mount("bob");
            let words = words.replace("SERVER", &daemon.address);
            let mut command = site.tercet(&format!("{words} --identity"));
            let client = command.arg(volume.path().join("current/identity")).start();
            let is_connected = |who| daemon.count(&format!("client={who}")) > 0;
            soon("bob is connected", || is_connected("bob"));
            assert!(!is_connected("carol"));
            mount("carol");
            assert!(reload(&client));
            soon("carol is connected", || is_connected("carol"));
        },
    );
}

#[test]
#[ignore = "needs strace and script"]
fn field_80_pipe_asks_about_its_terminal_before_it_is_confined_and_ends_with_the_service() {
    let (site, closing) = (Site::default(), Service::start(|_| Ok(())));
    let daemon = site.daemon(&format!("--service closing={}", closing.address));
    let pipe = format!(
        "strace -f -o trace -e trace=ioctl,seccomp {} pipe {} closing",
        program("tercet").display(),
        daemon.address
    );
    let mut at_terminal = site.command("script", "-qec");
    at_terminal.args([&pipe, "/dev/null"]).stdin(Stdio::piped()).stdout(Stdio::null());
    let mut at_terminal = Process::unlogged(&mut at_terminal);
    soon("it has ended", || !at_terminal.is_running());
    assert!(at_terminal.wait().success());
    // Which call a C library asks with is its own affair, so none may be needed afterwards.
    let trace = site.read("trace");
    let (before, after) = trace.rsplit_once("seccomp(").unwrap();
    assert!(before.contains("TCGETS") && !after.contains("TCGETS"), "{trace}");
}

#[test]
fn field_81_a_client_that_began_with_no_unix_address_can_dial_none() {
    let site = Site::default();
    let daemon = site.daemon("--state-dir state --listen 127.0.0.1:0 --listen unix:socket");
    site.join("carol", &daemon.address, "");
    let forward =
        Listening::of(site.user("carol", "forward alice echo --listen 127.0.0.1:0").start());
    let (joined, socket) = ("home/carol/.config/tercet/servers/alice.toml", site.path("socket"));
    let edited = site.read(joined).replace(&daemon.address, &format!("unix:{}", socket.display()));
    site.write(joined, edited);
    assert!(!reload(&forward) && forward.count("the sandbox allows no unix socket") == 1);
}

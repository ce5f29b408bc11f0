//! Keys are not lost, parted or shown.

use std::{
    fs::File,
    os::unix::fs::symlink,
    time::{Duration, SystemTime},
};

use rustix::process::{Pid, kill_process};
use tercet_e2e::*;

use crate::{
    each, freeze,
    gate::{Gate, HELD_HOOK, WAIT},
    is_alive, number_in, soon, unshared,
};

/// The end whose hook and key file are under test.
#[derive(Debug, Clone, Copy, PartialEq)]
enum End {
    Daemon,
    Once,
    Every,
}

/// A daemon, and a `tercet key` that has been started against it.
struct Delivery {
    end: End,
    client: Process,
    daemon: Listening,
}

impl End {
    const ALL: [Self; 3] = [Self::Daemon, Self::Once, Self::Every];

    /// The folder in which this end keeps `a.key`.
    fn folder(self) -> &'static str {
        if self == Self::Daemon { "keys/bob" } else { "out" }
    }

    fn staged(self, site: &Site) -> Vec<String> {
        let names = site.list(self.folder()).into_iter();
        names.filter(|name| name.starts_with(".tercet-staged-")).collect()
    }

    /// Starts to deliver a key, with `hook` and `flags` at this end.
    fn deliver(self, site: &Site, hook: &str, flags: &str) -> Delivery {
        site.write("out/a.key", "old");
        let mut tercetd = site.tercetd("--key-dir keys");
        if self == Self::Daemon {
            tercetd.args(["--key-exec", hook]).args(flags.split_whitespace());
        }
        let daemon = Listening::daemon(&mut tercetd);
        let every = if self == Self::Every { "--every 1h" } else { "" };
        let mut tercet =
            site.tercet(&format!("key {} --label a --out out/a.key {every}", daemon.address));
        if self != Self::Daemon {
            tercet.args(["--exec", hook]).args(flags.split_whitespace());
        }
        Delivery { end: self, client: tercet.start(), daemon }
    }
}

impl Delivery {
    /// The program that runs the hook.
    fn owner(&mut self) -> &mut Process {
        if self.end == End::Daemon { &mut self.daemon } else { &mut self.client }
    }

    /// Waits until the client has its key, and has exited if it is to.
    #[track_caller]
    fn succeeds(&mut self) {
        self.client.wait_for_count(if self.end == End::Every { "new key" } else { "key id" }, 1);
        wait_until("the client has exited", || self.end == End::Every || !self.client.is_running());
    }
}

#[test]
#[ignore = "needs root, unshare and mount"]
fn field_45_an_out_that_is_a_mount_is_refused_before_the_daemon_is_asked() {
    each(["--out bound", "--out link", "--out bound --every 1h"], |flags| {
        let site = Site::default();
        for name in ["outside", "bound", "keys/bob/a.key"] {
            site.write(name, "old");
        }
        symlink("bound", site.path("link")).unwrap();
        let daemon = site.daemon("--key-dir keys");
        let tercet = site.tercet(&format!("key {} --label a {flags}", daemon.address));
        let bound = site.after("mount --bind outside bound || exit 9", &tercet);
        let mut client = unshared(&site, "--mount", &bound).start();
        let is_kept = || site.read("keys/bob/a.key") == "old";
        wait_until("the client has given up", || !client.is_running() || !is_kept());
        assert!(is_kept(), "the daemon has changed its key");
        assert_eq!(client.wait().code(), Some(1));
        assert!(client.log().contains("mount") && site.read("outside") == "old");
    });
}

/// What is logged at `end` up to the failure of `hook`.
fn complaint(site: &Site, end: End, hook: &str, flags: &str) -> String {
    let mut delivery = end.deliver(site, hook, flags);
    delivery.owner().wait_for_count("failed (exit status: 1)", 1);
    delivery.owner().log()
}

#[test]
fn field_46_a_hooks_output_is_not_logged_unasked() {
    each(End::ALL, |end| {
        let log = complaint(&Site::default(), end, "od -c >&2; false", "");
        // The offset with which `od` starts its second line.
        assert!(!log.contains("0000020"), "{log}");
    });
}

#[test]
fn field_46_a_hooks_output_is_logged_on_request_with_the_key_hidden() {
    each(End::ALL, |end| {
        let hook = "echo no vault for $(cat) >&2; false";
        let log = complaint(&Site::default(), end, hook, "--log-hook-output");
        assert!(log.contains("no vault for [hidden]"), "{log}");
    });
}

fn with_and_without_output() -> impl Iterator<Item = (End, &'static str)> {
    End::ALL.into_iter().flat_map(|end| [(end, ""), (end, "--log-hook-output")])
}

#[test]
fn field_47_a_successful_hooks_job_lives_on_and_may_write_to_stderr() {
    each(with_and_without_output(), |(end, flags)| {
        let site = Site::default();
        let gate = Gate::new(&site);
        // More than a pipe holds, so that one which is kept open and never read will not do.
        let hook = format!("({WAIT}; head -c 200000 /dev/zero >&2; echo $? > status) >/dev/null &");
        let mut delivery = end.deliver(&site, &hook, flags);
        delivery.succeeds();
        gate.open();
        assert_eq!(number_in(&site, "status"), 0);
    });
}

#[test]
fn field_47_a_failed_hooks_job_is_killed() {
    each(with_and_without_output(), |(end, flags)| {
        let site = Site::default();
        let _gate = Gate::new(&site);
        // The job of a retry is not the one that is watched.
        let hook = format!("test -e job || {{ ({WAIT}) >/dev/null & echo $! > job; }}; false");
        let mut delivery = end.deliver(&site, &hook, flags);
        delivery.owner().wait_for_count("failed (exit status: 1)", 1);
        let job = number_in(&site, "job");
        soon("the job has been killed", || !is_alive(job));
    });
}

#[test]
fn field_48_what_a_killed_program_had_staged_goes_at_the_next_start() {
    each(End::ALL, |end| {
        let site = Site::default();
        let gate = Gate::new(&site);
        let mut killed = end.deliver(&site, &format!("echo $PPID > stager; {HELD_HOOK}"), "");
        gate.wait_for_hooks(1);
        // At the daemon that is the monitor, which might clean up if only the other process were killed.
        let stager = Pid::from_raw(number_in(&site, "stager").try_into().unwrap()).unwrap();
        kill_process(stager, Signal::KILL).unwrap();
        killed.owner().wait();
        drop(killed);
        assert_eq!(end.staged(&site).len(), 1);
        let _successor = end.deliver(&site, "true", "");
        soon("the staged key has gone", || end.staged(&site).is_empty());
    });
}

#[test]
fn field_48_an_unmarked_staged_file_goes_when_it_is_two_minutes_old() {
    each([End::Daemon, End::Every], |end| {
        let site = Site::default();
        for (name, age) in [("old", 115), ("young", 0)] {
            let name = format!("{}/.tercet-staged-{name}", end.folder());
            site.write(&name, "key");
            let then = SystemTime::now() - Duration::from_secs(age);
            File::open(site.path(&name)).unwrap().set_modified(then).unwrap();
        }
        let mut delivery = end.deliver(&site, "true", "");
        delivery.succeeds();
        soon("the old file has gone", || end.staged(&site).len() < 2);
        assert_eq!(end.staged(&site), [".tercet-staged-young"]);
    });
}

#[test]
fn field_48_no_signal_falls_between_a_hook_and_its_rename() {
    let (one, two) = (&[Signal::TERM][..], &[Signal::TERM, Signal::INT][..]);
    let cases = [
        (End::Daemon, "--drain-timeout 0s", one),
        (End::Daemon, "", two),
        (End::Once, "", one),
        (End::Once, "", two),
        (End::Every, "", two),
    ];
    each(cases, |(end, flags, signals)| {
        let site = Site::default();
        let gate = Gate::new(&site);
        site.write("keys/bob/a.key", "old");
        let hook = format!("cat > installed; echo $$ > hook; {WAIT}");
        let mut delivery = end.deliver(&site, &hook, flags);
        let (hook, owner) = (number_in(&site, "hook"), delivery.owner());
        // It wakes to find both that its hook has succeeded and that it must stop.
        freeze(owner.child.id());
        gate.open();
        wait_until("the hook has exited", || !is_alive(hook));
        signals.iter().for_each(|&signal| owner.signal(signal));
        owner.signal(Signal::CONT);
        owner.wait();
        assert_eq!(site.read(&format!("{}/a.key", end.folder())), site.read("installed"));
    });
}

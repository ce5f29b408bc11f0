//! What 50,000 joined clients cost the daemon, and what its audit log does.

use std::process::Command;
use std::time::{Duration, Instant};
use std::{fs, thread};

use tercet_client::Client;
use tercet_e2e::{Listening, Signal, Site};
use tercet_proto::{Identity, Invitation};
use tokio::{runtime::Runtime, task::JoinSet};

use crate::report::{Report, Target::AtMost};
use crate::samples::Samples;
use crate::traffic;

const FEW: usize = 100;
const MANY: usize = 50_000;
const CROWD: usize = 500;
/// The daemon's flags. No stream is opened, so the service need not be there.
const DAEMON: &str = "--state-dir state --service db=unix:db.sock";
const REUSABLE: &str = "--uses 1000000 --expires 1h";

pub fn costs(report: &mut Report) {
    let runtime = Runtime::new().unwrap();
    let [many, few] = [MANY, FEW].map(|count| site_with(report.amount(count), &runtime));
    start_up(report, &many);
    invites_and_joins(report, [&many, &few], &runtime);
    crowd(report, &many, &runtime);
    traffic::audited_connections(report);
}

/// A site whose state folder has `count` clients, from `client0` up, who each had an invitation of
/// their own. One really joins and the rest copy its lines, so they are as the daemon writes them.
fn site_with(count: usize, runtime: &Runtime) -> Site {
    let site = Site::default();
    let mut daemon = site.daemon(DAEMON);
    let (invitation, _) = invite(&site, &daemon, "client0");
    runtime.block_on(join(invitation, identity("client0"))).unwrap();
    // It writes `seen` as it exits.
    daemon.signal(Signal::TERM);
    daemon.wait();

    let key: fn(usize) -> String = |number| format!("SHA256:{number:042}A");
    let digest = |number| format!("{number:064x}");
    let files = [("state/joined", key), ("state/seen", key), ("state/invitations", digest)];
    for (file, first_word) in files {
        let text = site.read(file);
        let (_, rest) = text.lines().last().unwrap().split_once(' ').unwrap();
        let line = |number| {
            let rest = rest.replace("client0", &format!("client{number}"));
            format!("{} {rest}\n", first_word(number))
        };
        site.append(file, &String::from_iter((1..count).map(line)));
    }

    // The daemon passes over a line that it cannot read, which would flatter every figure.
    let daemon = site.daemon(DAEMON);
    assert_eq!(daemon.count("such a line"), 0, "{}", daemon.log());
    site
}

fn start_up(report: &Report, site: &Site) {
    let rest = Duration::from_millis(report.amount(4000) as u64);
    let mut figures = [(); 4].map(|()| Samples::default());
    for _ in 0..report.amount(5) {
        let started = Instant::now();
        let daemon = site.daemon(DAEMON);
        let ready = millis_since(started);
        let both = both_processes(&daemon);
        let (before, rested) = (cpu_millis(both), Instant::now());
        thread::sleep(rest);
        let idle = 100.0 * (cpu_millis(both) - before) / millis_since(rested);
        let round = [ready, mebibytes(both, "VmRSS:"), mebibytes(both, "VmHWM:"), idle];
        figures.iter_mut().zip(round).for_each(|(samples, figure)| samples.0.push(figure));
    }
    let [ready, resident, peak, idle] = &figures;
    report.note_limit("50,000 clients: start-up, ms", ready, 2000.0);
    report.note_limit("50,000 clients: memory of both processes, MiB", resident, 150.0);
    report.note_limit("50,000 clients: their peaks added up, MiB", peak, 150.0);
    report.note("50,000 clients: idle CPU, % of a core", idle, "");
}

/// Joins are the library's, since the program's own key and files would hide the daemon's share.
/// Each adds a client, so the rounds are few enough for the small list to stay small.
fn invites_and_joins(report: &Report, sites: [&Site; 2], runtime: &Runtime) {
    let daemons = sites.map(|site| site.daemon(DAEMON));
    let mut names = (0..).map(|number| format!("new{number}"));
    for (kind, flags) in [("single-use", ""), ("reusable", REUSABLE)] {
        let mut invitations = [Vec::new(), Vec::new()];
        let invites = report.interleave(31, 2, |side| {
            let words = format!("{} {flags}", names.next().unwrap());
            let (invitation, time) = invite(sites[side], &daemons[side], &words);
            invitations[side].push(invitation);
            time
        });
        let joins = report.interleave(31, 2, |side| {
            let invitation = match flags {
                REUSABLE => invitations[side][0].clone(),
                _ => invitations[side].pop().unwrap(),
            };
            let (identity, started) = (identity(&names.next().unwrap()), Instant::now());
            runtime.block_on(join(invitation, identity)).unwrap();
            millis_since(started)
        });
        for (what, samples) in [("`tercetd invite`", invites), ("a join", joins)] {
            let work = format!("50,000 clients: {what}, {kind}, ms");
            report.compare(&work, &samples[0], "100 clients", &samples[1], AtMost(2.0));
        }
    }
}

fn crowd(report: &Report, site: &Site, runtime: &Runtime) {
    let [mut times, mut revocations, mut peaks] = [(); 3].map(|()| Samples::default());
    let mut failures = Vec::new();
    for round in 0..report.amount(9) {
        // Each join first fetches the daemon's key, which `--max-failure-rate` counts. All come from
        // one address here, so a daemon that served every round would rightly refuse the third.
        let daemon = site.daemon(DAEMON);
        let (invitation, _) = invite(site, &daemon, &format!("crowd{round} {REUSABLE}"));
        let identities = Vec::from_iter((0..report.amount(CROWD)).map(|_| identity("host")));
        let mut revoke = site.admin(&format!("revoke client{round}"));
        let started = Instant::now();
        let revocation = runtime.block_on(async {
            let joins = identities.into_iter().map(|it| join(invitation.clone(), it));
            let mut joins = JoinSet::from_iter(joins);
            // Once one has been answered, the daemon is at work on the rest.
            failures.extend(joins.join_next().await.unwrap().unwrap().err());
            let revocation = thread::spawn(move || timed(&mut revoke).1);
            failures.extend(joins.join_all().await.into_iter().filter_map(Result::err));
            revocation
        });
        times.0.push(millis_since(started));
        revocations.0.push(revocation.join().unwrap());
        peaks.0.push(mebibytes(both_processes(&daemon), "VmHWM:"));
    }
    let verdict = match failures.first() {
        None => "all succeed, met".into(),
        Some(first) => {
            format!("all succeed, **missed**: {} failed, as in: {first}", failures.len())
        }
    };
    report.note("50,000 clients: 500 joins at once, ms", &times, &verdict);
    let work = "50,000 clients: `tercetd revoke` among those joins, ms";
    report.note_limit(work, &revocations, 1000.0);
    report.note("50,000 clients: the peaks after those joins, MiB", &peaks, "");
}

fn identity(name: &str) -> Identity {
    Identity::generate(name.parse().unwrap()).unwrap()
}

/// `words` start with the name. It also gives the time taken, in ms.
fn invite(site: &Site, daemon: &Listening, words: &str) -> (Invitation, f64) {
    let words = format!("invite {words} --services db --address {}", daemon.address);
    let (text, time) = timed(&mut site.admin(&words));
    (text.trim_end().parse().unwrap(), time)
}

async fn join(invitation: Invitation, identity: Identity) -> Result<(), tercet_client::Error> {
    Client::join(&invitation, identity, None).await.map(drop)
}

/// A command's output, and its time in ms. `Run::succeeds` looks for the end only every 5 ms.
fn timed(command: &mut Command) -> (String, f64) {
    let started = Instant::now();
    let (output, time) = (command.output().unwrap(), millis_since(started));
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    (String::from_utf8(output.stdout).unwrap(), time)
}

fn millis_since(start: Instant) -> f64 {
    start.elapsed().as_secs_f64() * 1e3
}

/// The network process and its child, the monitor. `tercetd status` names that too, but its list of
/// every client would add to the memory being measured.
fn both_processes(daemon: &Listening) -> [u32; 2] {
    let id = daemon.child.id();
    [id, first_number(&daemon.proc_file(&format!("task/{id}/children"))) as u32]
}

/// The sum of a field of these processes' `status`.
fn mebibytes(processes: [u32; 2], field: &str) -> f64 {
    let kib = |id| {
        let status = fs::read_to_string(format!("/proc/{id}/status")).unwrap();
        first_number(status.split_once(field).unwrap().1)
    };
    processes.map(kib).iter().sum::<f64>() / 1024.0
}

/// For the threads that are running now. `stat` counts in steps of 10 ms, too coarse for a daemon at rest.
fn cpu_millis(processes: [u32; 2]) -> f64 {
    let threads =
        processes.into_iter().flat_map(|id| fs::read_dir(format!("/proc/{id}/task")).unwrap());
    let times = threads.filter_map(|it| fs::read_to_string(it.ok()?.path().join("schedstat")).ok());
    times.map(|text| first_number(&text)).sum::<f64>() / 1e6
}

fn first_number(text: &str) -> f64 {
    text.split_whitespace().next().unwrap().parse().unwrap()
}

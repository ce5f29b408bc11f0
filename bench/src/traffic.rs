//! Rates through both ends of each tunnel, on loopback.

use tercet_e2e::{Namespace, Run, Site, free_address, port, wait_for_port};

use crate::report::{Report, Target::AtLeast};
use crate::samples::Samples;
use crate::tunnel::{ENCRYPTING, Kind, OURS, Tunnel, start};

pub fn throughput(report: &mut Report) {
    let kinds =
        report.contenders(&[&ENCRYPTING, &[Kind::HaproxySplice, Kind::Socat, Kind::Release]]);
    let all = [&kinds[..], &[Kind::Publish, Kind::Tercet("--resume 5m")]].concat();
    let seconds = report.amount(2);
    let mut samples = report.interleave(9, all.len(), |contender| iperf(all[contender], seconds));
    let [published, resumable] = samples.split_off(kinds.len()).try_into().ok().unwrap();
    let work = "iperf3 with `--resume`, Gbit/s";
    report.compare(work, &resumable, "without", &samples[0], AtLeast(0.7));

    let plain = [(Kind::HaproxySplice, AtLeast(1.0))];
    report.race("iperf3 through `forward`, Gbit/s", (&kinds, &samples), AtLeast(1.5), &plain);
    samples[0] = published;
    report.race("iperf3 through `publish`, Gbit/s", (&kinds, &samples), AtLeast(1.5), &plain);
}

/// In Gbit/s.
pub fn iperf(kind: Kind, seconds: usize) -> f64 {
    let site = Site::default();
    let address = free_address();
    let tunnel = kind.open(&address);
    let server = site
        .command(
            "iperf3",
            &format!("--server --forceflush --bind 127.0.0.1 --port {}", port(&address)),
        )
        .start();
    server.wait_for("listening");
    let words =
        format!("--client 127.0.0.1 --port {} --time {seconds} --json", port(&tunnel.entrance));
    let result: serde_json::Value =
        serde_json::from_str(&site.command("iperf3", &words).succeeds()).unwrap();
    result["end"]["sum_received"]["bits_per_second"].as_f64().unwrap_or_else(|| panic!("{result}"))
        / 1e9
}

pub fn redis(report: &mut Report) {
    race_redis(report, "Redis GET by 1 client", "-c 1", 1.0);
    race_redis(report, "Redis GET by 50 clients", "-c 50", 1.15);
}

const NEW_CONNECTIONS: [(&str, &str); 2] =
    [("new connections by 1 client", "-c 1 -k 0"), ("new connections by 50 clients", "-c 50 -k 0")];

pub fn new_connections(report: &mut Report) {
    without_time_wait(|| {
        for (work, flags) in NEW_CONNECTIONS {
            race_redis(report, work, flags, 1.2);
        }
    });
}

pub fn audited_connections(report: &Report) {
    without_time_wait(|| {
        for (work, flags) in NEW_CONNECTIONS {
            let samples = redis_rates(report, &[Kind::Audited, OURS], flags);
            let work = format!("{work} with `--audit-log`, thousand/s");
            report.compare(&work, &samples[0], "without", &samples[1], AtLeast(0.9));
        }
    });
}

/// Thousands of closed connections would otherwise slow down whoever comes next.
fn without_time_wait(work: impl FnOnce()) {
    let namespace = Namespace::new("bench");
    let _inside = namespace.move_in();
    namespace.set_ipv4("tcp_max_tw_buckets", "0");
    work();
}

fn race_redis(report: &mut Report, work: &str, flags: &str, target: f64) {
    let kinds = report.contenders(&[&ENCRYPTING, &[Kind::HaproxySplice, Kind::Release]]);
    let samples = redis_rates(report, &kinds, flags);
    report.race(&format!("{work}, thousand/s"), (&kinds, &samples), AtLeast(target), &[]);
}

/// In thousands of requests a second.
fn redis_rates(report: &Report, kinds: &[Kind], flags: &str) -> Vec<Samples> {
    let (site, address) = (Site::default(), free_address());
    let _redis = start(
        &mut site.command("redis-server", &format!("--bind 127.0.0.1 --port {}", port(&address))),
    );
    wait_for_port(&address);
    let tunnels: Vec<_> = kinds.iter().map(|kind| kind.open(&address)).collect();
    let per_second = |tunnel: &Tunnel, requests: usize| {
        let (port, requests) = (port(&tunnel.entrance), report.amount(requests.max(1)));
        let words = format!("-h 127.0.0.1 -p {port} -t get {flags} -n {requests} --csv");
        let table = site.command("redis-benchmark", &words).succeeds();
        table.lines().last().unwrap().split('"').nth(3).unwrap().parse::<f64>().unwrap()
    };
    // A turn lasts about a third of a second, however slow the contender.
    let turn = |tunnel| (per_second(tunnel, 1000).min(1e5) / 3.0) as usize;
    let turns: Vec<_> = tunnels.iter().map(turn).collect();
    report.interleave(31, tunnels.len(), |contender| {
        per_second(&tunnels[contender], turns[contender]) / 1e3
    })
}

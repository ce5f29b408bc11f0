//! What each tunnel and each authorized key costs the daemon.

use std::{
    io::{Read, Write},
    net::TcpStream,
    time::{Duration, Instant},
};

use tercet_e2e::{Service, Site, connect, free_address, noise, ping, wait_for_port};
use tercet_proto::Identity;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::task::JoinSet;

use crate::report::{Report, Target};
use crate::samples::Samples;
use crate::tunnel::{Kind, start};

pub fn idle_memory(report: &mut Report) {
    // sshd keeps its tunnels in a child.
    let peers = [Kind::Rathole, Kind::HaproxyTls, Kind::Stunnel, Kind::Spiped, Kind::HaproxySplice];
    for (count, words, peers) in [(800, "800", &peers[..]), (8000, "8,000", &[])] {
        let kinds = report.contenders(&[peers, &[Kind::Release]]);
        let samples = report.interleave(3, kinds.len(), |contender| {
            memory_of_each(kinds[contender], report.amount(count))
        });
        let (work, release) = (
            format!("memory for each of {words} idle tunnels, KiB"),
            [(Kind::Release, Target::AtMost(1.0))],
        );
        report.race(&work, (&kinds, &samples), Target::None, &release);
    }
}

pub fn many_keys(report: &mut Report) {
    let sink = Service::start(|_| Ok(()));
    for count in [100, 10_000] {
        let site = Site::default();
        let line = |number| {
            format!(
                "{}\n",
                Identity::generate(format!("client{number}").parse().unwrap()).unwrap().public()
            )
        };
        site.append("authorized_keys", &(1..report.amount(count)).map(line).collect::<String>());
        let mut figures = [(); 4].map(|()| Samples::default());
        for _ in 0..report.amount(5) {
            let (address, started) = (free_address(), Instant::now());
            let daemon = start(
                &mut site.tercetd(&format!("--listen {address} --service target={}", sink.address)),
            );
            wait_for_port(&address);
            let (ready, resident, idle_cpu) =
                (started.elapsed(), daemon.resident_kib(), daemon.cpu_time());
            let handshakes = 16 * report.amount(250);
            let elapsed = connect_many(&site, &address, handshakes);
            let cpu = (daemon.cpu_time() - idle_cpu).as_secs_f64() * 1e6 / handshakes as f64;
            let round = [
                ready.as_secs_f64() * 1e3,
                resident as f64 / 1024.0,
                handshakes as f64 / elapsed.as_secs_f64(),
                cpu,
            ];
            figures.iter_mut().zip(round).for_each(|(samples, figure)| samples.0.push(figure));
        }
        let names = [
            "start-up, ms",
            "daemon memory, MiB",
            "handshakes a second over TCP",
            "daemon CPU for each connection, µs",
        ];
        for (name, samples) in names.iter().zip(&figures) {
            report.note(&format!("{count} keys: {name}"), samples, "");
        }
    }
}

pub fn many_forwards(report: &mut Report) {
    let (site, echo) = (Site::default(), Service::echo());
    let daemon = site.daemon(&format!("--service echo={}", echo.address));
    let entry = format!(
        "[[forward]]\nserver = '{}'\nservice = 'echo'\nlisten = '127.0.0.1:0'\n",
        daemon.address
    );
    let round = |_| {
        let started = Instant::now();
        let up = site.up(&entry.repeat(report.amount(1000)));
        let ready = started.elapsed().as_secs_f64() * 1e3;
        up.wait_for("connected to");
        (ready, up.resident_kib() as f64 / 1024.0)
    };
    let (times, sizes) = (0..report.amount(9)).map(round).unzip();
    for (what, samples, limit) in
        [("start-up, ms", Samples(times), 1000.0), ("idle memory, MiB", Samples(sizes), 30.0)]
    {
        report.note_limit(&format!("`tercet up` with 1,000 forwards: {what}"), &samples, limit);
    }
}

/// In KiB, at the far end, for `count` tunnels that have each echoed 100 KB and stay open.
fn memory_of_each(kind: Kind, count: usize) -> f64 {
    let (echo, data) = (Service::echo(), noise(100_000, 1));
    let tunnel = kind.open(&echo.address);
    ping(connect(&tunnel.entrance).unwrap()).unwrap();
    let before = tunnel.far_end.resident_kib();
    let open = |_| {
        let (mut stream, mut reply) = (connect(&tunnel.entrance).unwrap(), vec![0; data.len()]);
        stream.write_all(&data).and_then(|()| stream.read_exact(&mut reply)).unwrap();
        assert!(reply == data);
        stream
    };
    let _held: Vec<TcpStream> = (0..count).map(open).collect();
    tunnel.far_end.resident_kib().saturating_sub(before) as f64 / count as f64
}

/// Each is a handshake, a `Connect` and its answer, from 16 clients that share the daemon's cores.
pub fn connect_many(site: &Site, address: &str, count: usize) -> Duration {
    let (client, runtime) = (site.client(address), tokio::runtime::Runtime::new().unwrap());
    let started = Instant::now();
    runtime.block_on(async {
        let work = |_| {
            let (client, address) = (client.clone(), address.to_owned());
            async move {
                for _ in 0..count / 16 {
                    // `connect` would reuse the channel.
                    let socket = tokio::net::TcpStream::connect(&address).await.unwrap();
                    socket.set_nodelay(true).unwrap();
                    let mut channel = client.connect_over(socket, "target").await.unwrap();
                    channel.shutdown().await.unwrap();
                    channel.read_to_end(&mut Vec::new()).await.unwrap();
                }
            }
        };
        (0..16).map(work).collect::<JoinSet<_>>().join_all().await;
    });
    started.elapsed()
}

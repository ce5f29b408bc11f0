//! `--renew-every`, between the real programs.

use std::io::{Read, Write};
use std::net::Shutdown;
use std::thread;

use tercet_e2e::*;

use crate::{Setup, handshakes, setup};

fn renewals(daemon: &Listening, outcome: &str) -> u64 {
    daemon.metric(&format!("renewals_total{{outcome=\"{outcome}\"}}"))
}

#[test]
fn a_transfer_across_100_renewals_is_identical() {
    for flags in ["", "--resume 1m"] {
        let Setup { site, daemon, echo: _echo } = setup("--params d400");
        // Any later connection would find no daemon, as behind a balancer it might find another.
        let (middlebox, nobody) = (Middlebox::to(&daemon.address), DeadPort::default());
        let forward = site.forward(
            &middlebox.service.address,
            &format!("echo --warm 0 --renew-every 5ms {flags}"),
        );
        let tunnel = open_tunnel(&forward.address);
        middlebox.redirect(&nobody.address);
        for round in (0..20_000).take_while(|_| renewals(&daemon, "ok") < 100) {
            let (data, mut reply) = (noise(300_000, round), vec![0; 300_000]);
            thread::scope(|scope| {
                scope.spawn(|| (&tunnel).write_all(&data).unwrap());
                (&tunnel).read_exact(&mut reply).unwrap();
            });
            assert!(reply == data);
        }
        tunnel.shutdown(Shutdown::Write).unwrap();
        assert_eq!((&tunnel).read(&mut [0]).unwrap(), 0);
        assert!(renewals(&daemon, "ok") >= 100);
        assert_eq!((renewals(&daemon, "failed"), handshakes(&daemon)), (0, 1));
    }
}

#[test]
fn half_closed_parked_and_idle_channels_are_renewed_too() {
    let (site, silent) = (
        Site::default(),
        Service::start(|stream| {
            std::mem::forget(stream);
            Ok(())
        }),
    );
    site.authorize("publish=web");
    let daemon = site.daemon(&format!(
        "--service silent={} --publish web=unix:web --metrics 127.0.0.1:0",
        silent.address
    ));
    for words in
        ["pipe {} silent", "forward {} silent --listen unix:in", "publish {} web --target unix:no"]
    {
        let (words, before) = (words.replace("{}", &daemon.address), renewals(&daemon, "ok"));
        let mut client = site.tercet(&format!("{words} --renew-every 10ms")).start();
        drop(client.child.stdin.take());
        wait_until(&format!("{words} has renewed"), || renewals(&daemon, "ok") > before + 20);
    }
}

#[test]
fn a_renewal_that_cannot_finish_is_told_and_the_tunnel_carries_on() {
    let (site, echo) = (Site::default(), Service::echo());
    site.tercet("keygen --psk psk").succeeds();
    let daemon =
        site.daemon(&format!("--psk psk --service echo={} --metrics 127.0.0.1:0", echo.address));
    let forward = site.forward(&daemon.address, "echo --warm 0 --psk psk --renew-every 50ms");
    let tunnel = open_tunnel(&forward.address);
    std::fs::remove_file(site.path("psk")).unwrap();
    site.tercet("keygen --psk psk").succeeds();
    assert!(daemon.reload());
    forward.wait_for("carries on under its old secrets");
    daemon.wait_for("a renewal failed");
    ping(&tunnel).unwrap();
    assert!(renewals(&daemon, "failed") > 0);

    let before = renewals(&daemon, "ok");
    assert!(forward.reload());
    wait_until("it has renewed under the new PSK", || renewals(&daemon, "ok") > before);
    ping(&tunnel).unwrap();
}

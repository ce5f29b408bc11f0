//! Resumable tunnels, on a machine that loses its network and comes back with another address.

use std::io::Write;
use std::{fs, thread};

use tercet_e2e::*;

use crate::topology::Hub;
use crate::tunnel::{Route, Towards};
use crate::{after, seconds, wait_by};

#[test]
#[ignore = "needs root, iproute2, nftables and OpenSSH"]
fn field_ssh_and_a_gigabyte_of_scp_outlive_a_minutes_outage_and_a_new_address() {
    let (site, hub) = (Site::default(), Hub::enter());
    let (host, _sshd) = (hub.host(), site.sshd("127.0.0.1:22"));
    let daemon = site.daemon("--listen 0.0.0.0:0 --service ssh=127.0.0.1:22 --metrics 127.0.0.1:0");
    site.proxy_ssh(&format!("{} ssh --resume 5m --renew-every 2s", host.address_of(&daemon)));
    let mut file = fs::File::create(site.path("sent")).unwrap();
    // Each block has its number, so that none can stand for another.
    let mut block = noise(1_000_000, 1);
    for number in 0..1000u32 {
        block[..4].copy_from_slice(&number.to_be_bytes());
        file.write_all(&block).unwrap();
    }

    let mut session = host.within(|| site.command("ssh", "-F ssh_config far cat").start());
    let mut keyboard = session.child.stdin.take().unwrap();
    keyboard.write_all(b"before\n").unwrap();
    session.wait_for("before");
    let words = format!("-F ssh_config sent far:{}", site.path("there").display());
    let mut scp = host.within(|| site.command("scp", &words).start());
    let copied = || site.path("there").metadata().map_or(0, |file| file.len());
    wait_until("the copy is under way", || copied() > 50_000_000);

    hub.cut_off(&host);
    let outage = after(seconds(60));
    keyboard.write_all(b"during\n").unwrap();
    wait_by(after(seconds(15)), "both were missed", || daemon.metric("waiting_streams") == 2);
    host.change_address();
    thread::sleep(outage - after(seconds(0)));
    assert!(copied() < 1_000_000_000 && session.count("during") == 0);
    [&*hub, &*host].into_iter().for_each(Namespace::stop_dropping);

    session.wait_for("during");
    wait_by(after(seconds(240)), "the copy ended", || !scp.is_running());
    assert!(scp.wait().success(), "{}", scp.log());
    site.command("cmp", "sent there").succeeds();
    drop(keyboard);
    assert!(session.wait().success());
    assert_eq!(daemon.count("outcome=ok from=10.77.0.3:"), 2);
    daemon.wait_for_metric("open_channels", 0);
}

#[test]
#[ignore = "needs root and iproute2"]
fn field_a_resumable_tunnels_last_bytes_outlast_a_slow_link() {
    let route = Route::with("", "--resume 5m");
    let (tunnel, data) = (route.open(Towards::Application), noise(2_500_000, 1));
    route.hub.slow_down(&route.host, "400kbit");
    tunnel.sender.send_and_reset(&data);
    tunnel.reader.expect(&data);
    tunnel.reader.assert_reset_by(after(seconds(10)));
}

#[test]
#[ignore = "needs root, iproute2 and nftables"]
fn field_a_full_tunnel_that_waits_holds_little_and_then_loses_nothing() {
    let route = Route::with("", "--resume 5m");
    let tunnels = [Towards::Target, Towards::Application].map(|towards| route.open(towards));
    let at_rest = route.daemon.resident_kib();
    let sent = tunnels.each_ref().map(|tunnel| tunnel.sender.fill());
    route.cut();
    wait_by(after(seconds(15)), "both were missed", || route.daemon.metric("waiting_streams") == 2);
    assert!(route.daemon.resident_kib() < at_rest + 2 * 4096 + 8192, "from {at_rest} KiB");
    [&*route.hub, &*route.host].into_iter().for_each(Namespace::stop_dropping);
    for (tunnel, sent) in tunnels.iter().zip(&sent) {
        tunnel.reader.expect(sent);
        tunnel.assert_works();
    }
}

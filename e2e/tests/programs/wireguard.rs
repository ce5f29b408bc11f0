//! The WireGuard recipe, between two network namespaces.

use tercet_e2e::*;

use crate::repository;

#[test]
#[ignore = "needs root, iproute2, ping, wireguard-tools and wireguard-go"]
fn the_recipe_rotates_a_peers_psk_at_both_ends() {
    let site = Site::default();
    let hosts = ["a", "b"].map(Namespace::new);
    hosts[0].link(&hosts[1], ["10.77.0.1/24", "10.77.0.2/24"]);
    let run = |side: usize, words: &str| hosts[side].enter(&site.command("env", words)).succeeds();
    // wireguard-go's control sockets share one folder, so the names must differ.
    let interfaces = ["a", "b"].map(|side| format!("wg{}{side}", std::process::id()));
    let public_keys = [0, 1].map(|side| {
        site.write(&format!("private{side}"), run(side, "wg genkey"));
        site.command("wg", "pubkey")
            .run_with(site.read(&format!("private{side}")).as_bytes())
            .success()
            .trim()
            .to_owned()
    });
    let _wireguards = [0, 1].map(|side| {
        let (interface, peer, (near, far)) = (&interfaces[side], &public_keys[1 - side], (side + 1, 2 - side));
        let process = hosts[side].enter(&site.command("wireguard-go", &format!("--foreground {interface}"))).start();
        wait_until("the interface exists", || hosts[side].enter(&site.command("wg", &format!("show {interface}"))).run().code == Some(0));
        run(side, &format!("wg set {interface} listen-port 51820 private-key private{side}"));
        run(side, &format!("wg set {interface} peer {peer} endpoint 10.77.0.{far}:51820 allowed-ips 10.78.0.{far}/32"));
        run(side, &format!("ip address add 10.78.0.{near}/24 dev {interface}"));
        run(side, &format!("ip link set {interface} up"));
        process.ended_by(Signal::TERM)
    });
    let psks = || {
        [0, 1].map(|side| {
            run(side, &format!("wg show {} preshared-keys", interfaces[side]))
                .split_whitespace()
                .last()
                .unwrap()
                .to_owned()
        })
    };
    // Setting an interface's own configuration again drops its sessions, and keeps its keys.
    let new_handshake_succeeds = |seconds: u32| {
        for (side, interface) in interfaces.iter().enumerate() {
            site.write("current", run(side, &format!("wg showconf {interface}")));
            run(side, &format!("wg setconf {interface} current"));
            assert!(
                run(side, &format!("wg show {interface} latest-handshakes")).ends_with("\t0\n")
            );
        }
        hosts[1].enter(&site.command("ping", &format!("-c 1 -w {seconds} 10.78.0.1"))).run().code
            == Some(0)
    };
    assert!(new_handshake_succeeds(30));
    site.write("junk", run(0, "wg genpsk"));
    run(0, &format!("wg set {} peer {} preshared-key junk", interfaces[0], public_keys[1]));
    assert!(!new_handshake_succeeds(2), "this test cannot tell whether the keys agree");

    site.write(
        "alices-table",
        format!("# label peer interface key\nwg0 bob {} {}\n", interfaces[0], public_keys[1]),
    );
    site.write(
        "bobs-table",
        format!("wg0 10.77.0.1:7433 {} {}\r\n", interfaces[1], public_keys[0]),
    );
    site.append("authorized_keys", &site.read("eve.pub"));
    let hook = |table| format!("{} {table}", repository("deploy/wireguard/set-psk").display());
    let mut tercetd = site.tercetd("--listen 10.77.0.1:7433");
    let _daemon =
        Listening::daemon(&mut hosts[0].enter(tercetd.args(["--key-exec", &hook("alices-table")])));
    let mut earlier = psks()[0].clone();
    for _ in 0..2 {
        let mut rotate = site.tercet("key 10.77.0.1 --label wg0 --every 200ms");
        let mut client = hosts[1].enter(rotate.args(["--exec", &hook("bobs-table")])).start();
        client.wait_for_count("new key", 3);
        client.signal(Signal::TERM);
        assert!(client.wait().success());
        let [alices, bobs] = psks();
        assert!(alices == bobs && alices != earlier && new_handshake_succeeds(30));
        earlier = alices;
    }
    hosts[1]
        .enter(&site.tercet("key 10.77.0.1 --label wg0 --identity eve"))
        .run()
        .fails(1, &["key hook failed"]);
    assert_eq!(psks()[0], earlier);
}

//! WireGuard between two network namespaces: keyed by the recipe, and carried as UDP.

use tercet_e2e::*;

use crate::repository;

/// The daemon's end is side 0, at 10.77.0.1 outside the tunnel and 10.78.0.1 inside.
struct Link {
    _wireguards: Vec<Process>,
    interfaces: [String; 2],
    public_keys: [String; 2],
    hosts: [Namespace; 2],
    site: Site,
}

impl Link {
    /// The client's end sends to `endpoint`.
    fn new(tag: &str, endpoint: &str) -> Self {
        let (site, hosts) = (Site::default(), ["a", "b"].map(Namespace::new));
        hosts[0].link(&hosts[1], ["10.77.0.1/24", "10.77.0.2/24"]);
        // wireguard-go's control sockets share one folder, so the names must differ.
        let interfaces = ["a", "b"].map(|side| format!("wg{}{tag}{side}", std::process::id()));
        let public_keys = [0, 1].map(|side| {
            let private = site.command("wg", "genkey").succeeds();
            site.write(&format!("private{side}"), &private);
            site.command("wg", "pubkey").run_with(private.as_bytes()).success().trim().to_owned()
        });
        let mut link = Self { _wireguards: Vec::new(), interfaces, public_keys, hosts, site };
        for (side, endpoint) in [String::new(), format!("endpoint {endpoint}")].iter().enumerate() {
            let (interface, peer) = (&link.interfaces[side], &link.public_keys[1 - side]);
            let process =
                link.command(side, &format!("wireguard-go --foreground {interface}")).start();
            wait_until("the interface exists", || {
                link.command(side, &format!("wg show {interface}")).run().code == Some(0)
            });
            link.run(
                side,
                &format!("wg set {interface} listen-port 51820 private-key private{side}"),
            );
            link.run(
                side,
                &format!(
                    "wg set {interface} peer {peer} {endpoint} allowed-ips 10.78.0.{}/32",
                    2 - side
                ),
            );
            link.run(side, &format!("ip address add 10.78.0.{}/24 dev {interface}", side + 1));
            link.run(side, &format!("ip link set {interface} up"));
            link._wireguards.push(process.ended_by(Signal::TERM));
        }
        link
    }

    fn command(&self, side: usize, words: &str) -> std::process::Command {
        self.hosts[side].enter(&self.site.command("env", words))
    }

    fn run(&self, side: usize, words: &str) -> String {
        self.command(side, words).succeeds()
    }

    fn psks(&self) -> [String; 2] {
        let show = |side: usize| {
            self.run(side, &format!("wg show {} preshared-keys", self.interfaces[side]))
        };
        [0, 1].map(|side| show(side).split_whitespace().last().unwrap().to_owned())
    }

    fn carries_within(&self, seconds: u32) -> bool {
        self.command(1, &format!("ping -c 1 -w {seconds} 10.78.0.1")).run().code == Some(0)
    }

    /// Setting an interface's own configuration again drops its sessions, and keeps its keys.
    fn new_handshake_succeeds(&self, seconds: u32) -> bool {
        for (side, interface) in self.interfaces.iter().enumerate() {
            self.site.write("current", self.run(side, &format!("wg showconf {interface}")));
            self.run(side, &format!("wg setconf {interface} current"));
            assert!(
                self.run(side, &format!("wg show {interface} latest-handshakes"))
                    .ends_with("\t0\n")
            );
        }
        self.carries_within(seconds)
    }

    fn daemon(&self) -> Listening {
        let (interfaces, keys) = (&self.interfaces, &self.public_keys);
        self.site.write(
            "alices-table",
            format!("# label peer interface key\nwg0 bob {} {}\n", interfaces[0], keys[1]),
        );
        self.site
            .write("bobs-table", format!("wg0 10.77.0.1:7433 {} {}\r\n", interfaces[1], keys[0]));
        let mut tercetd = self
            .site
            .tercetd("--listen 10.77.0.1:7433 --state-dir state --service wg=udp:127.0.0.1:51820");
        Listening::daemon(
            &mut self.hosts[0].enter(tercetd.args(["--key-exec", &hook("alices-table")])),
        )
    }

    fn rotation(&self, flags: &str) -> Process {
        let mut rotate = self.site.tercet(&format!("key 10.77.0.1 --label wg0 {flags}"));
        self.hosts[1].enter(rotate.args(["--exec", &hook("bobs-table")])).start()
    }
}

fn hook(table: &str) -> String {
    format!("{} {table}", repository("deploy/wireguard/set-psk").display())
}

#[test]
#[ignore = "needs root, iproute2, ping, wireguard-tools and wireguard-go"]
fn the_recipe_rotates_a_peers_psk_at_both_ends() {
    let link = Link::new("r", "10.77.0.1:51820");
    assert!(link.new_handshake_succeeds(30));
    link.site.write("junk", link.run(0, "wg genpsk"));
    link.run(
        0,
        &format!("wg set {} peer {} preshared-key junk", link.interfaces[0], link.public_keys[1]),
    );
    assert!(!link.new_handshake_succeeds(2), "this test cannot tell whether the keys agree");

    link.site.append("authorized_keys", &link.site.read("eve.pub"));
    let (_daemon, mut earlier) = (link.daemon(), link.psks()[0].clone());
    for _ in 0..2 {
        let mut client = link.rotation("--every 200ms");
        client.wait_for_count("new key", 3);
        client.signal(Signal::TERM);
        assert!(client.wait().success());
        let [alices, bobs] = link.psks();
        assert!(alices == bobs && alices != earlier && link.new_handshake_succeeds(30));
        earlier = alices;
    }
    link.hosts[1]
        .enter(&link.site.tercet("key 10.77.0.1 --label wg0 --identity eve"))
        .run()
        .fails(1, &["key hook failed"]);
    assert_eq!(link.psks()[0], earlier);
}

#[test]
#[ignore = "needs root, iproute2, nftables, ping, wireguard-tools and wireguard-go"]
fn field_wireguard_stops_when_tercet_is_blocked_and_returns_with_it() {
    let link = Link::new("e", "10.77.0.1:51820");
    let (daemon, client) =
        (link.daemon(), link.rotation("--every 3s --expire-after 5s --handshake-timeout 1s"));
    client.wait_for("new key");
    assert!(link.carries_within(30));

    link.hosts[0].drop_arriving("tcp dport 7433");
    daemon.wait_for("not renewed in time");
    client.wait_for("not renewed in time");
    assert!(!link.new_handshake_succeeds(3));
    link.hosts[0].stop_dropping();
    assert!(link.carries_within(50));
}

#[test]
#[ignore = "needs root, iproute2, ping, wireguard-tools and wireguard-go"]
fn wireguard_runs_through_a_udp_forward() {
    let link = Link::new("u", "127.0.0.1:51821");
    let _daemon = link.daemon();
    let _forward = Listening::of(
        link.hosts[1]
            .enter(&link.site.tercet("forward 10.77.0.1 wg --listen udp:127.0.0.1:51821"))
            .start(),
    );
    let (echo, data) =
        (link.hosts[0].within(|| Service::echo_on("10.78.0.1:0")), noise(5 << 20, 1));
    assert!(link.hosts[1].within(|| exchange(&echo.address, &data)).unwrap() == data);
}

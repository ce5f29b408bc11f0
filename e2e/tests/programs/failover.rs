//! A SERVER with several addresses.

use tercet_e2e::*;

/// Two daemons with the keys of `alice`, each with a service and a key folder of its own.
struct Pair {
    daemons: [Option<Listening>; 2],
    addresses: [String; 2],
    echoes: [Service; 2],
    site: Site,
}

impl Pair {
    fn new() -> Self {
        let (addresses, echoes) =
            ([(); 2].map(|()| free_address()), [(); 2].map(|()| Service::echo()));
        let mut pair = Self { daemons: [None, None], addresses, echoes, site: Site::default() };
        pair.site.authorize("publish=web");
        (0..2).for_each(|which| pair.start(which));
        pair
    }

    fn start(&mut self, which: usize) {
        let (address, echo) = (&self.addresses[which], &self.echoes[which].address);
        let flags = format!(
            "--listen {address} --service echo={echo} --key-dir keys{which} --publish web=127.0.0.1:0"
        );
        self.daemons[which] = Some(self.site.daemon(&flags));
    }

    fn daemon(&self, which: usize) -> &Listening {
        self.daemons[which].as_ref().unwrap()
    }

    fn server(&self) -> String {
        self.addresses.join(",")
    }

    /// Which daemon a new connection goes through.
    fn serving(&self, entrance: &str) -> usize {
        let before = self.echoes[1].connections();
        assert_eq!(exchange(entrance, b"hi").unwrap(), b"hi");
        self.echoes[1].connections() - before
    }
}

#[test]
fn no_connection_is_lost_to_a_dead_or_silent_daemon_and_the_client_goes_back() {
    for flags in ["", "--warm 0", "--resume 1h"] {
        let mut pair = Pair::new();
        // With this timeout, only failing over can get a connection through in time.
        let forward =
            pair.site.forward(&pair.server(), &format!("echo --handshake-timeout 1h {flags}"));
        let comes_back =
            |pair: &Pair| wait_until("it uses the first", || pair.serving(&forward.address) == 0);
        comes_back(&pair);

        pair.daemon(0).signal(Signal::STOP);
        wait_until("it has stopped", || pair.daemon(0).proc_file("status").contains("(stopped)"));
        assert_eq!([(); 3].map(|()| pair.serving(&forward.address)), [1; 3], "{flags}");
        pair.daemon(0).signal(Signal::CONT);
        comes_back(&pair);

        pair.daemons[0] = None;
        assert_eq!([(); 3].map(|()| pair.serving(&forward.address)), [1; 3], "{flags}");
        pair.start(0);
        comes_back(&pair);
    }
}

#[tokio::test]
async fn a_silent_daemon_is_waited_for_only_once() {
    let pair = Pair::new();
    let silent =
        Service::start(|stream| std::io::copy(&mut &stream, &mut std::io::sink()).map(drop));
    let client = pair
        .site
        .client(&format!("{},{}", silent.address, pair.addresses[1]))
        .handshake_timeout(PATIENCE);
    for _ in 0..10 {
        client.key(None, 32).await.unwrap();
    }
    // The second is a look in the background.
    assert!(silent.connections() <= 2 && pair.site.list("keys1/bob").len() == 10);
}

#[test]
fn publish_parks_at_every_daemon() {
    let pair = Pair::new();
    let _publisher =
        pair.site.publish(&pair.server(), &format!("web --target {}", pair.echoes[0].address));
    for which in [0, 1] {
        open_tunnel(&pair.daemon(which).published("web"));
    }
}

#[test]
fn a_labelled_key_stays_with_its_daemon_while_that_answers() {
    let mut pair = Pair::new();
    pair.daemons[0] = None;
    let client = pair
        .site
        .tercet(&format!("key {} --label a --every 100ms --exec printenv", pair.server()))
        .start();
    client.wait_for(&format!("TERCET_PEER={}", pair.addresses[1]));
    pair.start(0);
    client.wait_for_count("new key", client.count("new key") + 25);
    assert!(pair.site.list("keys0").is_empty());
    pair.daemons[1] = None;
    client.wait_for(&format!("TERCET_PEER={}", pair.addresses[0]));
}

#[test]
fn when_none_answers_the_error_names_each() {
    let (site, dead) = (Site::default(), [(); 2].map(|()| DeadPort::default()));
    let [first, second] = [&dead[0].address, &dead[1].address];
    site.tercet(&format!("pipe {first},{second} echo")).run().fails(1, &[first, second]);
    site.tercet(&format!("pipe {first}, echo")).run().fails(2, &["host is missing"]);
}

#[test]
fn a_busy_udp_forward_goes_back_too() {
    let (site, echoes) = (Site::default(), [(); 2].map(|()| UdpEcho::default()));
    let addresses = [(); 2].map(|()| free_address());
    let start = |which: usize| {
        site.daemon(&format!(
            "--listen {} --service dns={}",
            addresses[which], echoes[which].address
        ))
    };
    let _second = start(1);
    let forward = site.forward(&addresses.join(","), "dns --listen udp:127.0.0.1:0");
    let caller = UdpCaller::to(&forward.address);
    caller.echo(b"hi");
    let _first = start(0);
    wait_until("it uses the first", || {
        caller.send(b"hi");
        echoes[0].sources() > 0
    });
}

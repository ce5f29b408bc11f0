//! Nothing is granted under settings that are gone, or for a caller who has left.

use std::{fs, future::pending, io::Write, net::Shutdown, process::Command, time::Duration};

use tercet_e2e::*;
use tercet_proto::internal::os::keygen;
use tercet_proto::internal::protocol::{handshake::BobSuite, key::KeyRequest, key::base64_line};
use tercet_proto::internal::protocol::{record::ChannelError, wire::Code};
use tercet_server::{AuthorizedKeys, Identity, Server};
use tokio::{
    io::{AsyncReadExt, duplex},
    time::timeout,
};

use crate::{
    SOON, assert_echoes, each,
    gate::{Gate, HELD_HOOK},
    make_fifo, open_once_read, open_tunnel, parked, reload, take_visitor, tunnel, wait_until_read,
    warm,
};

/// The files of the daemon's secrets, either of which a reload may replace.
const SECRETS: [&str; 2] = ["psk", "alice"];

/// A daemon with a PSK, and what `bob` needs to call it before any change.
struct Rekeyed {
    daemon: Listening,
    old: BobSuite,
    _echo: Service,
}

impl Rekeyed {
    fn start(site: &Site, hook: &str) -> Self {
        let echo = Service::echo();
        site.authorize("publish=web");
        keygen::create_psk(&site.path("psk")).unwrap();
        let mut tercetd = site.tercetd(&format!(
            "--psk psk --service echo={} --publish web=127.0.0.1:0 --key-dir keys",
            echo.address
        ));
        let daemon = Listening::daemon(tercetd.args(["--key-exec", hook]));
        Self { daemon, old: site.suite("bob", Some("psk")), _echo: echo }
    }

    /// A channel that the daemon has admitted.
    fn channel(&self) -> Peer {
        let peer = Peer::dial(&self.old, &self.daemon.address).unwrap();
        wait_until_read(&peer);
        peer
    }

    fn replace(&self, site: &Site, secret: &str) {
        site.tercet(if secret == "psk" { "keygen --psk next" } else { "keygen next" }).succeeds();
        fs::rename(site.path("next"), site.path(secret)).unwrap();
        assert!(reload(&self.daemon));
    }
}

/// The file that the daemon should hold for a key of this channel with the label `a`.
fn key_file(peer: &Peer) -> String {
    base64_line(peer.exporter.export(&KeyRequest::new("a", 32).unwrap()).as_bytes()).to_string()
}

/// Two requests for the label `a`: one whose hook is held, and one that waits behind it.
fn held_and_queued(gate: &Gate, open: impl Fn() -> Peer) -> [Peer; 2] {
    let mut held = open();
    held.export("a", 32);
    gate.wait_for_hooks(1);
    let mut queued = open();
    wait_until_read(queued.export("a", 32));
    [held, queued]
}

/// Waits for a queued request, and repeats it after EXPIRED as a client does. Gives its key file.
#[track_caller]
fn stored(mut queued: Peer, open: impl Fn() -> Peer) -> String {
    let mut code = queued.answer();
    if code == Code::Expired {
        queued = open();
        code = queued.export("a", 32).answer();
    }
    assert_eq!(code, Code::Ok);
    key_file(&queued)
}

#[test]
fn field_38_a_handshake_begun_under_a_replaced_secret_gets_no_key() {
    each(SECRETS, |secret| {
        let site = Site::default();
        let setup = Rekeyed::start(&site, "true");
        let replace = || setup.replace(&site, secret);
        let mut bob = Peer::dial_pausing(&setup.old, &setup.daemon.address, replace).unwrap();
        assert_eq!(bob.export("a", 32).answer(), Code::Expired);
        assert!(!site.path("keys/bob/a.key").exists());
    });
}

#[test]
fn field_38_a_warm_channel_expires_with_its_secret_and_a_tunnel_carries_on() {
    each(SECRETS, |secret| {
        let site = Site::default();
        let setup = Rekeyed::start(&site, "true");
        let [mut for_key, mut for_tunnel, mut open] = [(); 3].map(|()| setup.channel());
        // A reload that changes nothing costs no channel.
        assert!(reload(&setup.daemon));
        assert_eq!(open.connect("echo").answer(), Code::Ok);
        setup.replace(&site, secret);
        let answers = [for_key.export("a", 32).answer(), for_tunnel.connect("echo").answer()];
        assert_eq!(answers, [Code::Expired; 2]);
        assert_echoes(&mut open);
    });
}

#[test]
fn field_38_a_channel_parked_under_a_replaced_secret_gets_no_visitor() {
    each(SECRETS, |secret| {
        let site = Site::default();
        let setup = Rekeyed::start(&site, "true");
        let mut parked = setup.channel();
        assert_eq!(parked.publish("web").answer(), Code::Ok);
        setup.replace(&site, secret);
        let _visitor = connect(&setup.daemon.published("web")).unwrap();
        let next = parked.receive();
        assert!(next.as_ref().is_err_and(ChannelError::is_expired), "{next:?}");
    });
}

#[test]
fn field_38_a_request_queued_under_a_replaced_secret_gets_no_key() {
    each(SECRETS, |secret| {
        let site = Site::default();
        let (gate, setup) = (Gate::new(&site), Rekeyed::start(&site, HELD_HOOK));
        let [_held, mut queued] = held_and_queued(&gate, || setup.channel());
        setup.replace(&site, secret);
        gate.open();
        assert_eq!((queued.answer(), gate.begun().len()), (Code::Expired, 1));
    });
}

fn rename_bob(site: &Site, daemon: &Listening) {
    site.authorize_all(&[("bob", "robert publish=web")]);
    assert!(reload(daemon));
}

#[test]
fn field_39_a_warm_channel_goes_by_its_clients_current_name() {
    let (site, echo) = (Site::default(), Service::echo());
    let mut tercetd = site.tercetd(&format!("--service echo={} --key-dir keys", echo.address));
    let daemon = Listening::daemon(tercetd.args(["--key-exec", "echo $TERCET_PEER > peer"]));
    let mut bobs = [(); 4].map(|()| warm(&site, "bob", &daemon));
    bobs.iter().for_each(wait_until_read);
    rename_bob(&site, &daemon);
    assert_eq!(bobs[0].export("a", 32).answer(), Code::Ok);
    assert_eq!((site.list("keys"), site.read("peer")), (vec!["robert".into()], "robert\n".into()));
    assert_eq!(bobs[1].connect("echo").answer(), Code::Ok);
    assert_eq!(bobs[2].connect("absent").answer(), Code::Forbidden);
    assert_eq!(bobs[3].export("a", 1).answer(), Code::Invalid);
    daemon.wait_for_count("outcome=", 4);
    assert_eq!(daemon.count("client=bob"), 0);
}

#[test]
fn field_39_a_parked_channel_goes_by_its_clients_current_name() {
    let site = Site::default();
    site.authorize("publish=web");
    let daemon = site.daemon("--publish web=127.0.0.1:0");
    let mut bob = parked(&site, "bob", &daemon);
    rename_bob(&site, &daemon);
    let _visitor = take_visitor(&mut bob, &daemon);
    let line = daemon.wait_for("visitor client=");
    assert!(line.starts_with("robert "), "{line}");
}

#[test]
fn field_39_a_queued_key_is_filed_under_its_clients_current_name() {
    let site = Site::default();
    let gate = Gate::new(&site);
    let daemon = Listening::daemon(site.tercetd("--key-dir keys").args(["--key-exec", HELD_HOOK]));
    let open = || warm(&site, "bob", &daemon);
    let [_held, queued] = held_and_queued(&gate, open);
    rename_bob(&site, &daemon);
    gate.open();
    let key = stored(queued, open);
    assert_eq!(gate.begun(), ["bob", "robert"]);
    assert_eq!(site.read("keys/robert/a.key"), key);
    daemon.wait_for("key client=robert");
}

#[test]
fn field_39_a_queued_key_goes_to_the_folder_and_hook_in_force_at_its_turn() {
    let site = Site::default();
    let configure = |folder: &str, hook: &str| {
        let keys = "identity = 'alice'\nauthorized-keys = 'authorized_keys'";
        let delivery = format!("key-dir = '{folder}'\nkey-exec = '{hook}'");
        site.write("config", format!("listen = '127.0.0.1:0'\n{keys}\n{delivery}"));
    };
    configure("old", HELD_HOOK);
    let (gate, daemon) = (Gate::new(&site), site.daemon("--config config"));
    let open = || warm(&site, "bob", &daemon);
    let [_held, queued] = held_and_queued(&gate, open);
    configure("new", "cat > seen");
    assert!(reload(&daemon));
    gate.open();
    let key = stored(queued, open);
    assert_eq!(gate.begun().len(), 1, "the old hook ran again");
    assert_eq!([site.read("new/bob/a.key"), site.read("seen")], [key.as_str(); 2]);
}

#[test]
fn field_40_a_queued_request_whose_client_has_gone_changes_nothing() {
    each(["closes", "gives up"], |how| {
        let site = Site::default();
        let gate = Gate::new(&site);
        let mut tercetd = site.tercetd("--key-dir keys --metrics 127.0.0.1:0");
        let daemon = Listening::daemon(tercetd.args(["--key-exec", HELD_HOOK]));
        let [mut held, mut queued] = held_and_queued(&gate, || warm(&site, "bob", &daemon));
        if how == "closes" {
            // Not by dropping it, since a child that another test is starting may hold a copy.
            queued.stream.shutdown(Shutdown::Both).unwrap();
        } else {
            queued.status(Code::Failed, "no answer in time");
        }
        // The daemon has heard of that by the time it has served a later connection.
        daemon.get("/healthz");
        gate.open();
        assert_eq!(held.answer(), Code::Ok);
        let key = key_file(&held);
        drop(held);
        daemon.wait_for_metric("open_channels", 0);
        assert_eq!((gate.begun().len(), site.read("keys/bob/a.key")), (1, key));
    });
}

#[test]
fn field_41_a_reload_during_a_drain_cuts_a_revoked_client() {
    let (site, echo) = (Site::default(), Service::echo());
    site.authorize_all(&[("bob", "bob"), ("eve", "eve")]);
    let daemon = site.daemon(&format!("--service echo={} --drain-timeout 1h", echo.address));
    let [mut bob, mut eve] = ["bob", "eve"].map(|who| tunnel(&site, who, &daemon));
    daemon.signal(Signal::TERM);
    daemon.wait_for("draining");
    site.authorize("");
    assert!(reload(&daemon));
    assert_eq!(eve.failure(), Code::Unauthorized);
    assert_echoes(&mut bob);
}

/// A kind of file that can be read only once.
#[derive(Debug, Clone, Copy)]
enum Once {
    Pipe,
    Fifo,
}

impl Once {
    fn with_each(files: &[&'static str]) -> impl Iterator<Item = (Self, &'static str)> {
        files.iter().flat_map(|&file| [(Self::Pipe, file), (Self::Fifo, file)])
    }

    /// Starts `command`, with one of these in place of its argument `file`.
    fn start(self, site: &Site, command: &Command, file: &str) -> Process {
        let path = match self {
            Self::Pipe => "/dev/stdin",
            Self::Fifo => "fifo",
        };
        make_fifo(site, "fifo");
        let words = command.get_args().map(|word| if word == file { path.as_ref() } else { word });
        let mut process = site.command(command.get_program(), "").args(words).start();
        let mut writer: Box<dyn Write> = match self {
            Self::Pipe => Box::new(process.child.stdin.take().unwrap()),
            Self::Fifo => Box::new(open_once_read(site, "fifo")),
        };
        writer.write_all(site.read(file).as_bytes()).unwrap();
        process
    }
}

#[test]
fn field_42_the_daemon_keeps_what_it_could_read_only_once() {
    each(Once::with_each(&["alice", "psk", "config", "authorized_keys"]), |(once, file)| {
        let (site, echo) = (Site::default(), Service::echo());
        site.authorize_all(&[("bob", "bob"), ("eve", "eve")]);
        keygen::create_psk(&site.path("psk")).unwrap();
        site.write("config", format!("listen = '127.0.0.1:0'\nservice.echo = '{}'", echo.address));
        let tercetd = site.tercetd(
            "--config config --identity alice --psk psk --authorized-keys authorized_keys",
        );
        let daemon = Listening::of(once.start(&site, &tercetd, file));
        daemon.wait_for("ready");
        let call = |who| {
            let mut peer = Peer::dial(&site.suite(who, Some("psk")), &daemon.address).unwrap();
            assert_eq!(peer.connect("echo").answer(), Code::Ok);
            peer
        };
        let [mut bob, mut eve] = ["bob", "eve"].map(call);
        site.authorize("");
        // Twice, since what is kept must outlast the reload that first needed it.
        assert!(reload(&daemon) && reload(&daemon), "the reload failed");
        assert_echoes(&mut bob);
        call("bob");
        if file != "authorized_keys" {
            assert_eq!(eve.failure(), Code::Unauthorized);
        }
    });
}

#[test]
fn field_42_the_client_keeps_what_it_could_read_only_once() {
    each(Once::with_each(&["bob", "psk", "alice.pub"]), |(once, file)| {
        let site = Site::default();
        let setup = Rekeyed::start(&site, "true");
        let tercet = site.tercet(&format!(
            "forward {} echo --listen 127.0.0.1:0 --warm 0 --identity bob --psk psk --server-key alice.pub",
            setup.daemon.address
        ));
        let forward = Listening::of(once.start(&site, &tercet, file));
        let before = open_tunnel(&forward.address);
        assert!(reload(&forward) && reload(&forward), "the reload failed");
        ping(before).unwrap();
        open_tunnel(&forward.address);
    });
}

#[test]
fn field_43_a_channel_moved_into_another_task_is_cut_at_the_end_of_the_drain() {
    each(["reads", "never polls"], |task| {
        let site = Site::default();
        let server = Server::builder(
            Identity::load(site.path("alice")).unwrap(),
            AuthorizedKeys::load(site.path("authorized_keys")).unwrap(),
        );
        let server = server.service("moved".parse().unwrap(), move |_, mut channel| async move {
            tokio::spawn(async move {
                if task == "reads" {
                    let _ = channel.read_u8().await;
                }
                pending::<()>().await;
                drop(channel);
            });
            Ok(())
        });
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        runtime.block_on(async {
            let (server, (near, far)) = (server.build(), duplex(32 << 10));
            let serving = server.clone();
            tokio::spawn(async move { serving.serve_connection(far).await });
            let mut channel = site.client("unused").connect_over(near, "moved").await.unwrap();
            server.shutdown(Duration::from_millis(50)).await;
            let read = timeout(SOON, channel.read(&mut [0])).await.expect("it was never cut");
            assert!(read.is_err(), "a cut passed for an end");
        });
    });
}

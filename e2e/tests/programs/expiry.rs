//! `--expire-after`: keys that fail closed.

use std::time::Duration;

use tercet_client::{Client, ErrorKind, Identity};
use tercet_e2e::*;
use tercet_server::Server;

const EXPIRED: &str = "not renewed in time";
/// Notes each key with its reason, and fails while there is a file named `broken`.
const HOOK: &str = r#"[ ! -e broken ] && echo "$TERCET_KEY_REASON $TERCET_PEER $(cat)" >>"#;

struct Scene {
    address: String,
    site: Site,
}

impl Scene {
    fn new() -> Self {
        Self { address: free_address(), site: Site::default() }
    }

    fn daemon(&self, flags: &str) -> Listening {
        let mut command =
            self.site.tercetd(&format!("--listen {} --key-dir keys {flags}", self.address));
        Listening::daemon(command.args(["--key-exec", &format!("{HOOK} at_daemon")]))
    }

    fn client(&self, server: &str, times: &str) -> Process {
        let mut command =
            self.site.tercet(&format!("key {server} --label a --length 48 --out mine {times}"));
        command.args(["--exec", &format!("{HOOK} at_client")]).start()
    }

    /// The daemon's file and the client's.
    fn keys(&self) -> [String; 2] {
        ["keys/bob/a.key", "mine"].map(|file| self.site.read(file))
    }

    #[track_caller]
    fn assert_replaced(&self, agreed: &str, server: &str) {
        let [at_daemon, at_client] = self.keys();
        assert!(
            at_daemon != at_client
                && at_daemon != agreed
                && at_client != agreed
                && at_daemon.len() == 65
                && at_client.len() == 65
        );
        assert!(self.site.read("at_daemon").ends_with(&format!("expired bob {at_daemon}")));
        assert!(self.site.read("at_client").ends_with(&format!("expired {server} {at_client}")));
    }
}

#[test]
fn each_end_replaces_a_key_that_is_not_renewed_and_the_next_renewal_mends_it() {
    let scene = Scene::new();
    let (daemon, path) = (scene.daemon(""), Middlebox::to(&scene.address));
    let server = &path.service.address;
    let client = scene.client(server, "--every 100ms --expire-after 3s --handshake-timeout 5s");
    client.wait_for_count("new key", 40);
    assert_eq!(daemon.count(EXPIRED) + client.count(EXPIRED), 0);

    // The renewal under way hangs, and must not hold the expiry up.
    path.set(Fault::Swallow(0), Fault::None);
    client.wait_for(EXPIRED);
    daemon.wait_for(EXPIRED);
    let at_client = scene.site.read("at_client");
    scene.assert_replaced(
        at_client.lines().rev().nth(1).unwrap().rsplit(' ').next().unwrap(),
        server,
    );
    path.set(Fault::None, Fault::None);
    client.wait_for_count("new key", client.count("new key") + 1);
    wait_until("the ends agree", || scene.keys()[0] == scene.keys()[1]);
    assert_eq!((daemon.count(EXPIRED), client.count(EXPIRED)), (1, 1));
}

#[test]
fn it_holds_across_a_crash_of_both_ends_and_a_hook_that_fails() {
    for flags in ["", "--state-dir state"] {
        let (scene, times) = (Scene::new(), "--every 2s --expire-after 2500ms");
        let (daemon, client) = (scene.daemon(flags), scene.client(&scene.address, times));
        client.wait_for("new key");
        drop((client, daemon));
        let [agreed, _] = scene.keys();

        scene.site.write("broken", "");
        // Each run is shorter than the key's life.
        wait_until("the client's file has been replaced", || {
            scene.client(&scene.address, times).wait_for("overdue");
            scene.keys()[1] != agreed
        });
        let client = scene.client(&scene.address, times);
        let other = Scene { address: free_address(), site: scene.site };
        let daemon = other.daemon(flags);
        daemon.wait_for("cannot replace an expired key");
        assert_ne!(other.keys()[0], agreed);

        std::fs::remove_file(other.site.path("broken")).unwrap();
        client.wait_for(EXPIRED);
        daemon.wait_for(EXPIRED);
        other.assert_replaced(&agreed, &scene.address);
    }
}

#[test]
fn editing_the_command_puts_nothing_off() {
    let scene = Scene::new();
    let daemon = scene.daemon("");
    let mut edits = 0;
    let mut client = || {
        edits += 1;
        let mut command = scene
            .site
            .tercet(&format!("key {} --label a --every 2s --expire-after 2500ms", scene.address));
        command.args(["--exec", &format!("{HOOK} at_client # {edits}")]).start()
    };
    client().wait_for("new key");
    drop(daemon);
    // Each run is shorter than the key's life.
    wait_until("it has expired", || {
        client().wait_for_count("overdue", 2);
        scene.site.read("at_client").contains("expired")
    });
}

#[test]
fn a_key_expires_though_the_hook_that_took_it_failed() {
    let takes_and_fails = |file| format!(r#"{HOOK} {file}; [ "$TERCET_KEY_REASON" = expired ]"#);
    for [at_daemon, at_client] in
        [[takes_and_fails("log"), "cat".into()], ["cat".into(), takes_and_fails("log")]]
    {
        let site = Site::default();
        site.write("log", "");
        let daemon =
            Listening::daemon(site.tercetd("--state-dir state").args(["--key-exec", &at_daemon]));
        let _client = site
            .tercet(&format!("key {} --label a --every 200ms --expire-after 500ms", daemon.address))
            .args(["--exec", &at_client])
            .start();
        wait_until("it has expired twice", || site.read("log").matches("expired").count() >= 2);
    }
}

#[test]
fn a_key_that_is_asked_for_with_no_expiry_stays() {
    let scene = Scene::new();
    let daemon = scene.daemon("");
    let lasting = |label: &str, lifetime: u64| {
        let (client, runtime) =
            (scene.site.client(&scene.address), tokio::runtime::Runtime::new().unwrap());
        runtime.block_on(client.expiring_key(label, 32, Duration::from_millis(lifetime))).unwrap();
    };
    lasting("a", 2000);
    let key = scene.site.tercet(&format!("key {} --label a", scene.address)).succeeds();
    lasting("later", 2100);
    assert_eq!(daemon.wait_for("has taken its place"), " client=bob label=later");
    assert_eq!(
        (scene.site.read("keys/bob/a.key"), scene.site.list("keys/.expiring/bob").len()),
        (key, 0)
    );
}

#[test]
fn a_daemon_that_cannot_promise_it_is_an_error() {
    let site = Site::default();
    let daemon = site.daemon("--key-exec cat>at_daemon");
    let key = |flags: &str| {
        site.tercet(&format!("key {} --label a --out mine {flags}", daemon.address)).run()
    };
    key("--every 1m --expire-after 2m").fails(1, &["cannot promise", "--state-dir"]);
    assert!(!site.path("at_daemon").exists() && !site.path("mine").exists());
    key("--expire-after 2m").fails(2, &["--every"]);
    key("--every 2m --expire-after 2m").fails(2, &["longer than --every"]);
}

#[tokio::test]
async fn the_library_hands_its_callback_a_stand_in() {
    let (site, [alice, bob]) = (
        Site::default(),
        ["a", "b"].map(|name| Identity::generate(name.parse().unwrap()).unwrap()),
    );
    for stores in [false, true] {
        let (listener, (keys, mut queue)) = (
            tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap(),
            tokio::sync::mpsc::channel(2),
        );
        let client = Client::new(
            &listener.local_addr().unwrap().to_string(),
            bob.clone(),
            alice.public().clone(),
        )
        .unwrap();
        let builder = Server::builder(alice.clone(), bob.public().to_string().parse().unwrap())
            .on_key(move |_, key| {
                let keys = keys.clone();
                async move { Ok(keys.send(key).await?) }
            });
        let server =
            if stores { builder.state_dir(site.path("state")).unwrap() } else { builder }.build();
        tokio::spawn(async move { server.serve(listener).await });
        match client.expiring_key("a", 32, Duration::from_millis(50)).await {
            Ok(key) => {
                let [agreed, stand_in] = [queue.recv().await.unwrap(), queue.recv().await.unwrap()];
                assert!(stores && agreed.id() == key.id() && !agreed.is_stand_in());
                assert!(
                    stand_in.is_stand_in()
                        && stand_in.id() != key.id()
                        && stand_in.label() == key.label()
                );
            }
            Err(error) => assert_eq!((stores, error.kind()), (false, ErrorKind::Unsupported)),
        }
    }
}

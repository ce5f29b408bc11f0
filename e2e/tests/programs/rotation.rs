//! `tercet key --every`.

use std::{fs, thread, time::Duration};

use rand::{RngExt, SeedableRng, rngs::StdRng};
use tercet_e2e::*;

use crate::{HANDSHAKE, Setup, setup};

const FILES: [&str; 2] = ["mine", "keys/bob/wg0.key"];

fn rotate(site: &Site, server: &str, flags: &str) -> Process {
    site.tercet(&format!("key {server} --label wg0 --out mine {flags}")).start()
}

#[track_caller]
fn wait_for_a_new_shared_key(site: &Site) {
    let read = || FILES.map(|file| fs::read(site.path(file)).ok());
    let before = read();
    wait_until(
        "both ends hold one new key",
        || matches!(read(), [mine, at_daemon] if mine == at_daemon && !before.contains(&mine)),
    );
}

#[test]
fn field_11_rotation_starts_without_a_daemon_warns_and_heals() {
    let (site, address) = (Site::default(), free_address());
    let mut client = rotate(&site, &address, "--every 100ms");
    for _ in 0..2 {
        client.wait_for("cannot reach the daemon");
        assert!(client.wait_for("the key is overdue").contains("retrying"));
        let daemon = site.daemon(&format!("--listen {address} --key-dir keys"));
        wait_for_a_new_shared_key(&site);
        daemon.wait_for(&format!("key_id={}", client.wait_for("new key label=wg0 key_id=")));
        drop(daemon);
        client.wait_for_count("cannot reach", client.count("cannot reach") + 1);
        client.clear_log();
    }
    client.signal(Signal::TERM);
    assert!(client.wait().success());
}

#[test]
fn a_lost_answer_is_healed_without_waiting_for_the_next_period() {
    let Setup { site, daemon, .. } = setup("");
    let middlebox = Middlebox::to(&daemon.address);
    middlebox.set(Fault::None, Fault::Cut(HANDSHAKE[1]));
    let client = rotate(&site, &middlebox.service.address, "--every 1h");
    client.wait_for("the key is overdue");
    assert!(site.path(FILES[1]).exists() && !site.path(FILES[0]).exists());
    middlebox.set(Fault::None, Fault::None);
    client.wait_for("new key");
    assert_eq!(site.read(FILES[0]), site.read(FILES[1]));
}

#[test]
fn a_renewal_that_hangs_is_warned_of() {
    let Setup { site, daemon, .. } = setup("");
    let middlebox = Middlebox::to(&daemon.address);
    middlebox.set(Fault::Swallow(0), Fault::None);
    assert!(
        rotate(&site, &middlebox.service.address, "--every 1s")
            .wait_for("overdue by")
            .contains("still waiting")
    );
}

#[test]
fn killing_either_side_at_random_tears_no_file_and_the_ends_agree_again() {
    let (site, address) = (Site::default(), free_address());
    let start_daemon =
        || site.daemon(&format!("--listen {address} --key-dir keys --key-exec cat")).process;
    let start_client = || rotate(&site, &address, "--every 1ms --length 1024");
    thread::scope(|scope| {
        let killer = scope.spawn(|| {
            let mut rng = StdRng::seed_from_u64(9);
            let mut running = [start_daemon(), start_client()];
            for _ in 0..24 {
                thread::sleep(Duration::from_micros(rng.random_range(0..20_000)));
                let victim = rng.random_range(0..2);
                running[victim].signal(Signal::KILL);
                running[victim].wait();
                running[victim] = if victim == 0 { start_daemon() } else { start_client() };
                running[1].wait_for_count("new key", running[1].count("new key") + 2);
            }
            // A clean stop finishes the renewal under way.
            running[1].signal(Signal::TERM);
            assert!(running[1].wait().success());
        });
        while !killer.is_finished() {
            for key in FILES.iter().filter_map(|file| fs::read(site.path(file)).ok()) {
                assert!(
                    key.len() == 1369 && key.ends_with(b"==\n"),
                    "a torn file of {} bytes",
                    key.len()
                );
            }
            thread::sleep(Duration::from_micros(200));
        }
    });
    assert_eq!(site.read(FILES[0]), site.read(FILES[1]));
}

#[test]
fn a_stop_during_a_failing_renewal_still_stops() {
    let site = Site::default();
    let hook = "touch started; until test -e go; do sleep 0.02; done; false";
    let daemon = Listening::daemon(site.tercetd("").args(["--key-exec", hook]));
    let mut client = rotate(&site, &daemon.address, "--every 1h");
    wait_until("the hook has started", || site.path("started").exists());
    client.signal(Signal::TERM);
    site.write("go", "");
    assert!(client.wait().success());
}

#[test]
fn a_hook_does_not_outlive_a_killed_daemon_to_install_a_stale_key() {
    let site = Site::default();
    rustix::fs::mkfifoat(rustix::fs::CWD, site.path("held"), 0o600.into()).unwrap();
    let daemon = Listening::daemon(
        site.tercetd("").args(["--key-exec", "{ sleep 20; echo stale; } > held"]),
    );
    let _client = rotate(&site, &daemon.address, "--every 1h");
    let held = fs::File::open(site.path("held")).unwrap();
    daemon.signal(Signal::KILL);
    assert_eq!(std::io::read_to_string(held).unwrap(), "");
}

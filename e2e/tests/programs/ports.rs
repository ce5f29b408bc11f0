//! Reloads that change `listen` and `publish`.

use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;

use tercet_e2e::*;

use crate::{assert_reset, configure};

fn reload(site: &Site, settings: &str) -> Outcome {
    configure(site, settings);
    site.admin("reload").run()
}

#[test]
fn a_reload_adds_moves_and_removes_a_published_port() {
    let (site, echo) = (Site::default(), Service::echo());
    let [first, second] = [(); 2].map(|()| free_address());
    site.authorize("publish=web");
    configure(&site, "");
    let daemon = site.daemon("--config config");
    reload(&site, &format!("publish.web = '{first}'")).success();
    let _publisher = site.publish(&daemon.address, &format!("web --target {}", echo.address));
    let visitor = open_tunnel(&first);

    reload(&site, &format!("publish.web = '{second}'\npublish.shop = '{first}'")).success();
    ping(&visitor).unwrap();
    open_tunnel(&second);
    let waiting = connect(&first).unwrap();
    wait_until("the visitor waits", || site.status()["limits"]["waiting_per_service"]["used"] == 1);

    reload(&site, "").success();
    [visitor, waiting].iter().for_each(assert_reset);
    daemon.wait_for("no longer published");
    assert!(connect(&first).is_err() && connect(&second).is_err());
    // Port 0 was the same entry throughout, so it stayed where it was.
    assert_eq!(site.status()["listeners"][0]["address"], daemon.address);
}

#[test]
fn a_reload_moves_the_listeners_and_keeps_their_tunnels() {
    let (site, echo) = (Site::default(), Service::echo());
    let [first, second] = [(); 2].map(|()| free_address());
    let settings = |listen: &str| format!("service.echo = '{}'\nlisten = [{listen}]", echo.address);
    configure(&site, &settings(&format!("'{first}', 'unix:old'")));
    let _daemon = site.daemon("--config config");
    let forward = site.forward(&first, "echo");
    let tunnel = open_tunnel(&forward.address);
    let answers = |at: &str| site.tercet(&format!("pipe {at} echo")).run().code == Some(0);

    reload(&site, &settings(&format!("'{second}', 'unix:new'"))).success();
    assert_eq!([&first, "unix:old", &second, "unix:new"].map(answers), [false, false, true, true]);
    assert!(!site.path("old").exists());
    ping(&tunnel).unwrap();
}

#[test]
fn a_port_that_cannot_be_had_fails_the_whole_reload() {
    let (site, taken, own) = (Site::default(), Service::echo(), free_address());
    let (spare, wide) = (free_address(), format!("0.0.0.0:{}", port(&own)));
    configure(&site, &format!("key-dir = 'keys'\nlisten = '{own}'"));
    let _daemon = site.daemon("--config config");
    for (published, cause) in [
        (taken.address.as_str(), "in use"),
        (&own, "more than once"),
        (&wide, "cannot listen on both"),
        ("unix:state/admin.sock", "another program is listening"),
    ] {
        let settings =
            format!("listen = ['{own}', '{spare}', 'unix:new']\npublish.web = '{published}'");
        reload(&site, &settings).fails(1, &["old settings stay", cause]);
        assert!(connect(&spare).is_err() && !site.path("new").exists());
        site.tercet(&format!("key {own}")).succeeds();
    }
}

#[test]
fn no_connection_is_lost_to_reloads() {
    let (site, echo) = (Site::default(), Service::echo());
    let service = format!("service.echo = '{}'", echo.address);
    configure(&site, &service);
    let daemon = site.daemon("--config config");
    let (forward, is_done) =
        (site.forward(&daemon.address, "echo --warm 0"), AtomicBool::new(false));
    thread::scope(|scope| {
        scope.spawn(|| {
            for round in 0..30 {
                reload(&site, &format!("{service}\npublish.w{round} = '127.0.0.1:0'")).success();
            }
            is_done.store(true, Ordering::SeqCst);
        });
        in_parallel(2, |_| {
            for _ in (0..2000).take_while(|_| !is_done.load(Ordering::SeqCst)) {
                assert_eq!(exchange(&forward.address, b"hi").unwrap(), b"hi");
            }
        });
    });
}

#[test]
#[ignore = "needs root and iproute2, to listen on every address of a namespace"]
fn a_port_can_widen_to_every_address_and_narrow_again() {
    let (site, namespace) = (Site::default(), Namespace::new("ports"));
    let _inside = namespace.move_in();
    let settings = |listen| format!("key-dir = 'keys'\nlisten = [{listen}]");
    configure(&site, &settings("'127.0.0.1:7433'"));
    let _daemon = site.daemon("--config config");
    let answers = |host| site.tercet(&format!("key {host}")).run().code == Some(0);
    for (listen, expected) in [
        ("'0.0.0.0:7433'", [true, true, false]),
        ("", [true, true, true]),
        ("'[::]:7433', '127.0.0.2:7433'", [false, true, true]),
        ("'127.0.0.1:7433'", [true, false, false]),
    ] {
        reload(&site, &settings(listen)).success();
        assert_eq!(["127.0.0.1", "127.0.0.2", "[::1]"].map(answers), expected, "{listen}");
    }
}

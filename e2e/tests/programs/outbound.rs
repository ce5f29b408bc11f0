//! The client behind an HTTP or SOCKS5 proxy.

use std::io::{Read, Write};

use tercet_e2e::*;

use crate::{Setup, setup};

#[test]
#[ignore = "needs tinyproxy"]
fn every_command_passes_tinyproxy_and_says_who_refused() {
    let Setup { daemon, site, echo } = setup("--state-dir state --publish web=127.0.0.1:0");
    let (proxy, dead) = (free_address(), DeadPort::default());
    let ports = format!(
        "Port {}\nConnectPort {}\nConnectPort {}",
        port(&proxy),
        port(&daemon.address),
        port(&dead.address)
    );
    site.write("tinyproxy.conf", format!("Listen 127.0.0.1\n{ports}\nBasicAuth me hunter2\n"));
    let tinyproxy = site.command("tinyproxy", "-d -c tinyproxy.conf").start();
    wait_for_port(&proxy);
    let through = |login: &str, words: &str| {
        let mut command = site.user("carol", words);
        command.env("TERCET_PROXY", format!("http://{login}{proxy}/")).env("RUST_LOG", "trace");
        command
    };
    let (login, named) = ("me:hunt%65r2@", format!("localhost:{}", port(&daemon.address)));
    through(login, &format!("join {} --as alice", site.invite(&named, "carol --publish web")))
        .succeeds();
    tinyproxy.wait_for(&format!("CONNECT {named} "));
    through(login, "key alice").succeeds();
    assert_eq!(through(login, "pipe alice echo").run_with(b"hi").success(), "hi");
    let forward = Listening::of(through(login, "forward alice echo --listen 127.0.0.1:0").start());
    let publish = through(login, &format!("publish alice web --target {}", echo.address)).start();
    let data = noise(1 << 20, 1);
    assert!(
        [&forward.address, &daemon.published("web")]
            .iter()
            .all(|at| exchange(at, &data).unwrap() == data)
    );
    assert!(!(forward.log() + &publish.log()).contains("hunt"));

    let keys = "--server-key alice.pub --identity eve";
    for (login, words, cause) in [
        ("", "status alice".into(), "wants a user and password"),
        ("me:hunter3@", "status alice".into(), "refused the user and password"),
        (login, format!("status {} {keys}", echo.address), "may allow only some ports"),
        (login, format!("status {} {keys}", dead.address), "says that it cannot reach the daemon"),
        (login, format!("status alice --proxy http://{}", dead.address), "cannot reach the proxy"),
        (login, format!("status {named} {keys}"), "the daemon does not list your key"),
    ] {
        let outcome = through(login, &words).run();
        assert!(!outcome.stderr.contains("hunt"));
        outcome.fails(1, &[cause]);
    }
    through("", "status alice --proxy none").succeeds();
}

#[test]
#[ignore = "needs openssh-server and openssh-client"]
fn a_tunnel_passes_ssh_as_a_socks_proxy() {
    let (Setup { daemon, site, echo: _echo }, [sshd, proxy]) =
        (setup(""), [(); 2].map(|()| free_address()));
    let _sshd = site.sshd(&sshd);
    let words = format!(
        "-F /dev/null -N -i user -oUserKnownHostsFile=known -oStrictHostKeyChecking=no -D {proxy} -p {} 127.0.0.1",
        port(&sshd)
    );
    let _ssh = site.command("ssh", &words).start();
    wait_for_port(&proxy);
    let forward = site.forward(
        &format!("localhost:{}", port(&daemon.address)),
        &format!("echo --proxy socks5://{proxy}"),
    );
    assert!(exchange(&forward.address, &noise(1 << 20, 1)).unwrap() == noise(1 << 20, 1));
    site.tercet(&format!("key {} --proxy socks5://{proxy}", DeadPort::default().address))
        .run()
        .fails(1, &["the proxy at"]);
    site.tercet(&format!("key {} --proxy http://{proxy}", daemon.address))
        .run()
        .fails(1, &["another kind"]);
}

#[tokio::test]
async fn socks5_is_given_the_name_and_the_password() {
    let Setup { daemon, site, .. } = setup("");
    let address = daemon.address.clone();
    let proxy = Service::start(move |mut client| {
        let steps: [(&[u8], &[u8]); 3] = [
            (&[5, 2, 0, 2], &[5, 2]),
            (b"\x01\x02me\x03a@b", &[1, 0]),
            (b"\x05\x01\x00\x03\x0dalice.invalid\x1d\x09", &[5, 0, 0, 1, 0, 0, 0, 0, 0, 0]),
        ];
        for (expected, reply) in steps {
            let mut heard = vec![0; expected.len()];
            client.read_exact(&mut heard)?;
            client.write_all(if heard == expected { reply } else { &[1, 1] })?;
        }
        let daemon = connect(&address)?;
        std::thread::scope(|scope| {
            scope.spawn(|| std::io::copy(&mut &client, &mut &daemon));
            std::io::copy(&mut &daemon, &mut &client).map(drop)
        })
    });
    let through = |password| {
        site.client("alice.invalid")
            .proxy(&format!("socks5://me:{password}@{}", proxy.address))
            .unwrap()
    };
    through("a%40b").key(None, 32).await.unwrap();
    assert!(
        through("abc")
            .key(None, 32)
            .await
            .unwrap_err()
            .to_string()
            .contains("refused the user and password")
    );
    assert!(!format!("{:?}", through("hunter2")).contains("hunter2"));
}

#[test]
fn a_proxy_is_used_only_when_asked_and_is_not_trusted() {
    let (Setup { daemon, site, .. }, bystander) = (setup(""), Service::echo());
    let (mut key, url) =
        (site.tercet(&format!("key {}", daemon.address)), format!("http://{}", bystander.address));
    key.envs(["ALL_PROXY", "all_proxy", "HTTPS_PROXY", "http_proxy"].map(|name| (name, &url)))
        .succeeds();
    for words in ["--proxy http://me:hunter2@", "--proxy=socks5://me:hunter2@"] {
        let outcome =
            site.tercet(&format!("key {} {words}{}", daemon.address, bystander.address)).run();
        assert!(!outcome.stderr.contains("hunter2"));
        outcome.fails(2, &["TERCET_PROXY"]);
    }
    assert_eq!(bystander.connections(), 0);

    let endless = Service::start(|mut stream| {
        stream.write_all(&[b"HTTP/1.1 200 OK\r\nX: ", &[b'x'; 1 << 20][..]].concat())
    });
    let silent =
        Service::start(|stream| std::io::copy(&mut &stream, &mut std::io::sink()).map(drop));
    for (proxy, cause) in
        [(&endless, "too long"), (&silent, "timed out"), (&bystander, "did not answer in HTTP")]
    {
        let words = format!(
            "key {} --handshake-timeout 1s --proxy http://{}",
            daemon.address, proxy.address
        );
        site.tercet(&words).run().fails(1, &["the proxy at", cause]);
    }
}

//! Other people's programs through the tunnel, each started here on a free port.

use std::{
    fs,
    os::unix::fs::PermissionsExt,
    process::Command,
    sync::atomic::{AtomicBool, AtomicUsize, Ordering},
    thread,
};

use sha2::{Digest, Sha256};
use tercet_e2e::*;

use crate::{Setup, repository, setup};

fn nginx(site: &Site, server: &str) -> (Process, String) {
    let address = free_address();
    let temporary = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
        .map(|kind| format!("{kind}_temp_path temporary;"))
        .concat();
    let server = server.replace("ADDRESS", &address);
    let config =
        format!("events {{}} http {{ access_log off; {temporary} server {{ {server} }} }}");
    (nginx_with(site, &config, &address), address)
}

fn nginx_with(site: &Site, config: &str, address: &str) -> Process {
    site.write("nginx.conf", format!("daemon off; master_process off; pid nginx.pid; {config}"));
    let mut command = site.command("/usr/sbin/nginx", "-e stderr -c nginx.conf -p");
    let process = command.arg(site.path("")).start();
    wait_for_port(address);
    process
}

#[test]
#[ignore = "needs redis-server and redis-tools"]
fn redis_works_through_forward() {
    let (site, address) = (Site::default(), free_address());
    let redis = site
        .command("redis-server", &format!("--bind 127.0.0.1 --port {}", port(&address)))
        .start();
    redis.wait_for("Ready to accept connections");
    let daemon = site.daemon(&format!("--service redis={address}"));
    let forward = site.forward(&daemon.address, "redis");
    let run = |program, address: &str, words| {
        site.command(program, &format!("-h 127.0.0.1 -p {} {words}", port(address))).succeeds()
    };
    assert_eq!(run("redis-cli", &forward.address, "set stanza three-lines"), "OK\n");
    assert_eq!(run("redis-cli", &forward.address, "get stanza"), "three-lines\n");
    assert!(
        run("redis-benchmark", &forward.address, "-q -t incr -n 20000 -c 50")
            .contains("requests per second")
    );
    assert_eq!(run("redis-cli", &address, "get counter:__rand_int__"), "20000\n");
}

#[test]
#[ignore = "needs postgresql"]
fn psql_and_pgbench_reach_postgresqls_unix_socket() {
    let site = Site::default();
    let bin = fs::read_dir("/usr/lib/postgresql")
        .unwrap()
        .map(|version| version.unwrap().path().join("bin"))
        .max()
        .unwrap();
    // The server refuses to run as root.
    let unprivileged = |program: &str, words: &str| match rustix::process::geteuid().is_root() {
        true => site.command(
            "setpriv",
            &format!(
                "--reuid postgres --regid postgres --clear-groups {} {words}",
                bin.join(program).display()
            ),
        ),
        false => site.command(bin.join(program), words),
    };
    fs::create_dir(site.path("pg")).unwrap();
    for (folder, mode) in [("", 0o711), ("pg", 0o777)] {
        fs::set_permissions(site.path(folder), fs::Permissions::from_mode(mode)).unwrap();
    }
    let folder = site.path("pg").display().to_string();
    unprivileged(
        "initdb",
        &format!("--no-sync --no-locale --auth trust --username tester {folder}/data"),
    )
    .succeeds();
    let flags = format!("-D {folder}/data -p 5432 -k {folder} -c listen_addresses= -c fsync=off");
    let postgres = unprivileged("postgres", &flags).start().ended_by(Signal::INT);
    postgres.wait_for("ready to accept connections");

    let daemon = site.daemon("--service postgres=unix:pg/.s.PGSQL.5432");
    let forward = site.forward(&daemon.address, "postgres");
    let client = |program, words| {
        site.command(
            bin.join(program),
            &format!("-h 127.0.0.1 -p {} -U tester {words} postgres", port(&forward.address)),
        )
    };
    client("pgbench", "--initialize --quiet").succeeds();
    assert!(
        client("pgbench", "--client 8 --transactions 50").succeeds().contains("processed: 400/400")
    );
    assert!(
        client("pgbench", "--client 4 --transactions 25 --connect --no-vacuum")
            .succeeds()
            .contains("processed: 100/100")
    );
    assert_eq!(
        client("psql", "-At").run_with(b"select count(*) from pgbench_history").success(),
        "500\n"
    );
}

#[test]
#[ignore = "needs openssh-server and openssh-client"]
fn ssh_and_scp_work_by_proxy_command() {
    let (site, address) = (Site::default(), free_address());
    let (_sshd, here) = (site.sshd(&address), site.path("").display().to_string());
    let daemon = site.daemon(&format!("--service ssh={address}"));
    site.proxy_ssh(&format!("{} ssh", daemon.address));

    let outcome =
        site.command("ssh", "-F ssh_config far").arg("tr a-z A-Z; exit 7").run_with(b"quiet");
    assert_eq!((outcome.code, &outcome.stdout[..]), (Some(7), &b"QUIET"[..]), "{}", outcome.stderr);
    let data = noise(20 << 20, 1);
    site.write("sent", &data);
    site.command("scp", &format!("-F ssh_config sent far:{here}there")).succeeds();
    site.command("scp", &format!("-F ssh_config far:{here}there back")).succeeds();
    assert!(fs::read(site.path("back")).unwrap() == data);
    daemon.wait_for_count("service=ssh outcome=ok", 3);
}

#[test]
#[ignore = "needs nginx and curl"]
fn field_4_curl_gets_a_whole_download_through_publish_and_fails_on_a_cut_one() {
    let (site, data) = (Site::default(), noise(100_000_000, 2));
    site.write("www/big", &data);
    // The slow copy has no length and no chunks, so that only a reset can tell curl of a cut.
    let slow = "alias www/big; limit_rate 1m; ssi on; ssi_types *; chunked_transfer_encoding off;";
    let (_nginx, web) =
        nginx(&site, &format!("listen ADDRESS; root www; location /slow {{ {slow} }}"));
    site.authorize("publish=web");
    let daemon = site.daemon("--publish web=127.0.0.1:0");
    let publisher = site.publish(&daemon.address, &format!("web --target {web}"));
    let curl = |path: &str| {
        site.command(
            "curl",
            &format!(
                "--noproxy * -fsS -D head -o {path} http://{}/{path}",
                daemon.published("web")
            ),
        )
    };

    curl("big").succeeds();
    assert_eq!(Sha256::digest(fs::read(site.path("big")).unwrap()), Sha256::digest(data));
    let mut cut = curl("slow").start();
    wait_until("the download has begun", || {
        site.path("slow").metadata().is_ok_and(|file| file.len() > 0)
    });
    publisher.signal(Signal::KILL);
    assert_eq!(cut.wait().code(), Some(56), "{}", cut.log());
    assert!(
        !site.read("head").contains("Content-Length") && !site.read("head").contains("chunked")
    );
}

#[test]
#[ignore = "needs nginx"]
fn nginx_sees_the_clients_address_through_the_proxy_protocol() {
    let site = Site::default();
    let (_nginx, web) = nginx(
        &site,
        "listen ADDRESS proxy_protocol; return 200 '<$proxy_protocol_addr $proxy_protocol_port>';",
    );
    for host in ["127.0.0.1", "[::1]"] {
        let daemon =
            site.daemon(&format!("--listen {host}:0 --service web={web} --proxy-protocol web"));
        let page = site
            .tercet(&format!("pipe {} web", daemon.address))
            .run_with(b"GET / HTTP/1.0\r\n\r\n")
            .success();
        let client = daemon.wait_for("outcome=ok from=");
        let expected = format!(
            "<{} {}>",
            host.trim_matches(['[', ']']),
            port(client.split(' ').next().unwrap())
        );
        assert!(page.ends_with(&expected), "{page}");
    }
}

#[test]
#[ignore = "needs haproxy, nginx and curl"]
fn a_visitors_address_gets_through_haproxy_and_tercet_to_nginx() {
    let site = Site::default();
    let (_nginx, web) =
        nginx(&site, "listen ADDRESS proxy_protocol; return 200 '$proxy_protocol_addr';");
    site.authorize("publish=web");
    let daemon = site.daemon(
        "--publish web=127.0.0.1:0 --accept-proxy-from 127.0.0.9 --allow-visitors web=127.0.0.2",
    );
    let _publisher = site.publish(&daemon.address, &format!("web --target {web} --proxy-protocol"));
    for version in ["send-proxy", "send-proxy-v2", "send-proxy-v2 proxy-v2-options crc32c"] {
        let (front, back) = (free_address(), daemon.published("web"));
        let server = format!("server daemon {back} source 127.0.0.9 {version}");
        site.write("haproxy.cfg", format!("listen web\nbind {front}\n{server}\n"));
        let _haproxy = site.command("/usr/sbin/haproxy", "-db -n 50 -f haproxy.cfg").start();
        wait_for_port(&front);
        let curl = |ip| {
            site.command("curl", &format!("--noproxy * -fsS --interface {ip} http://{front}/"))
                .run()
        };
        assert_eq!(curl("127.0.0.2").success(), "127.0.0.2");
        assert_ne!(curl("127.0.0.3").code, Some(0));
        daemon.wait_for("not in --allow-visitors");
    }
}

#[test]
#[ignore = "needs nginx and its stream module"]
fn behind_nginx_the_log_has_the_clients_own_address() {
    let (site, front) = (Site::default(), free_address());
    let daemon = site.daemon("--key-dir keys --accept-proxy-from 127.0.0.9");
    let server = format!(
        "listen {front}; proxy_pass {}; proxy_bind 127.0.0.9; proxy_protocol on;",
        daemon.address
    );
    let module = "load_module /usr/lib/nginx/modules/ngx_stream_module.so;";
    let _nginx = nginx_with(
        &site,
        &format!("{module} events {{}} stream {{ server {{ {server} }} }}"),
        &front,
    );
    site.tercet(&format!("key {front}")).succeeds();
    daemon.wait_for("outcome=ok from=127.0.0.1:");
}

#[test]
#[ignore = "needs haproxy"]
fn behind_haproxy_new_connections_outlive_one_of_two_daemons() {
    let (site, echo, front) = (Site::default(), Service::echo(), free_address());
    let flags = "--metrics 127.0.0.1:0 --accept-proxy-from 127.0.0.1";
    let daemons =
        [(); 2].map(|()| site.daemon(&format!("--service echo={} {flags}", echo.address)));
    let mut config = fs::read_to_string(repository("deploy/haproxy.cfg"))
        .unwrap()
        .replace("bind :7433", &format!("bind {front}"))
        .replace("#default-server", "default-server");
    for (number, daemon) in (1..).zip(&daemons) {
        let real = format!("{} port {}", daemon.address, port(&daemon.wait_for("metrics on ")));
        config = config.replace(&format!("192.0.2.{number}:7433 port 9433"), &real);
    }
    assert!(!config.contains("192.0.2.") && !config.contains("bind :"));
    site.write("haproxy.cfg", config);
    let _haproxy = site.command("/usr/sbin/haproxy", "-db -n 500 -f haproxy.cfg").start();
    wait_for_port(&front);
    let forward = site.forward(&front, "echo");

    let (killed, served_since) = (AtomicBool::new(false), AtomicUsize::new(0));
    thread::scope(|scope| {
        scope.spawn(|| {
            wait_until("both daemons are under load", || {
                daemons.iter().all(|daemon| daemon.count("outcome=ok") > 50)
            });
            daemons[0].signal(Signal::KILL);
            wait_until("it is dead", || connect(&daemons[0].address).is_err());
            killed.store(true, Ordering::SeqCst);
        });
        in_parallel(4, |worker| {
            let data = noise(10_000, worker as u64);
            for _ in (0..5000).take_while(|_| served_since.load(Ordering::SeqCst) < 400) {
                let is_new = killed.load(Ordering::SeqCst);
                match exchange(&forward.address, &data) {
                    Ok(reply) => assert!(reply == data),
                    Err(error) => assert!(!is_new, "a new connection failed: {error}"),
                }
                served_since.fetch_add(usize::from(is_new), Ordering::SeqCst);
            }
        });
    });
    assert!(served_since.into_inner() >= 400);
}

#[test]
#[ignore = "needs python3"]
fn the_manuals_python_program_takes_its_key_by_id() {
    let Setup { site, daemon, .. } = setup("");
    let key: serde_json::Value = serde_json::from_str(
        &site.tercet(&format!("key {} --format json", daemon.address)).succeeds(),
    )
    .unwrap();
    let take = |id: &str| {
        let mut python = Command::new("python3");
        python.arg(repository("docs/take_key.py")).arg(site.path("keys")).args(["bob", id]).run()
    };
    let id = key["id"].as_str().unwrap();
    assert_eq!(take(id).success(), format!("took 32 bytes with the id {id}\n"));
    assert!(site.list("keys/bob").is_empty());
    take("../../alice").fails(1, &["not a key id"]);
    let (page, program) = (repository("docs/keys.md"), repository("docs/take_key.py"));
    let program = fs::read_to_string(program).unwrap();
    let function = program.split("\n\n\n").find(|part| part.starts_with("def take_key")).unwrap();
    assert!(fs::read_to_string(page).unwrap().contains(function));
}

#[test]
#[ignore = "needs root, to give the programs a hosts file of their own"]
fn field_12_names_are_resolved_at_each_dial_and_not_at_the_start() {
    let site = Site::default();
    site.write("hosts", "");
    // With no DNS, so that no query leaves the machine.
    site.write("nsswitch.conf", "hosts: files\n");
    let isolated = |command: Command| {
        let shell = site.after(
            "set -e; mount --bind hosts /etc/hosts; mount --bind nsswitch.conf /etc/nsswitch.conf",
            &command,
        );
        let mut unshare = site.command("unshare", "--mount sh");
        unshare.args(shell.get_args()).start()
    };
    let first = std::net::TcpListener::bind("127.0.0.2:0").unwrap();
    let target_port = first.local_addr().unwrap().port();
    let second = std::net::TcpListener::bind(("127.0.0.3", target_port)).unwrap();
    let daemon =
        Listening::of(isolated(site.tercetd(&format!("--service db=db.test:{target_port}"))));
    let words = format!("forward alice.test:{} db --listen 127.0.0.1:0", port(&daemon.address));
    let forward = Listening::of(isolated(site.tercet(&words)));
    forward.wait_for("cannot reach the daemon at alice.test");

    for listener in [first, second] {
        site.write(
            "hosts",
            format!("127.0.0.1 alice.test\n{} db.test\n", listener.local_addr().unwrap().ip()),
        );
        let _application = connect(&forward.address).unwrap();
        listener.set_nonblocking(true).unwrap();
        wait_until("the name's new address is dialled", || listener.accept().is_ok());
    }
}

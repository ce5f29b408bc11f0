//! No secret gets out, no right is wider than given, and no end is false.

use std::io::{ErrorKind, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::os::{fd::OwnedFd, unix::fs::MetadataExt};
use std::{sync::mpsc, time::Duration};

use socket2::SockRef;
use tercet_e2e::*;

use crate::{each, reload};

/// Fails if any 16 characters of the secret's longest word are in `text`.
#[track_caller]
fn assert_hidden(secret: &str, text: &str) {
    let word = secret.split_whitespace().max_by_key(|word| word.len()).unwrap();
    let is_shown = (0..word.len() - 16).any(|at| text.contains(&word[at..at + 16]));
    assert!(!is_shown, "the secret is in: {text}");
}

#[test]
fn field_56_a_key_given_in_place_of_its_path_is_named_and_never_repeated() {
    let site = Site::default();
    site.tercet("keygen --psk psk").succeeds();
    let files = site.list("");
    for secret in ["bob", "psk"].map(|file| site.read(file).trim_end().to_owned()) {
        let with_flag = |mut command: std::process::Command| command.arg(&secret).run();
        let with_variable = |words, name| site.tercet(words).env(name, &secret).run();
        let invitation =
            include_str!("../../fixtures/release-2/invitations").lines().next().unwrap();
        let outcomes = [
            with_variable("key 127.0.0.1:1", "TERCET_IDENTITY"),
            with_variable("status 127.0.0.1:1 --json", "TERCET_SERVER_KEY"),
            with_variable(&format!("join {invitation}"), "TERCET_IDENTITY"),
            with_flag(site.tercet("pipe 127.0.0.1:1 echo --psk")),
            with_flag(site.tercet("fingerprint")),
            with_flag(site.tercetd("--listen 127.0.0.1:0 --authorized-keys authorized_keys --identity")),
            with_flag(site.tercetd("--listen 127.0.0.1:0 --authorized-keys authorized_keys --create-identity --identity")),
        ];
        for Outcome { code, stdout, stderr } in outcomes {
            assert_hidden(&secret, &(String::from_utf8_lossy(&stdout) + stderr.as_str()));
            assert!(code == Some(1) && stderr.contains("not a path"), "{stderr}");
        }
        assert_eq!(site.list(""), files);
        let error = tercet_proto::Identity::load(&secret).unwrap_err();
        assert_hidden(&secret, &format!("{error} {error:?}"));
    }
}

#[test]
fn field_56_no_error_repeats_a_secret_wherever_it_was_put() {
    let site = Site::default();
    site.tercet("keygen --psk psk").succeeds();
    let invitation = include_str!("../../fixtures/release-2/invitations").lines().next().unwrap();
    let url = "http://someone:a-password-of-some-length@proxy:1";
    for secret in [&site.read("bob"), &site.read("psk"), invitation, url].map(str::trim_end) {
        let mut outcomes = vec![
            site.tercet("key 127.0.0.1:1 --identity").args(secret.split(' ')).run(),
            site.tercet("status").arg(secret).run(),
            site.tercet("key 127.0.0.1:1").env("RUST_LOG", secret).run(),
            site.tercetd("--check").env("TERCET_DRAIN_TIMEOUT", secret).run(),
        ];
        for key in ["psk", "accept-proxy-from", "authorized-keys"] {
            site.write("config", format!("state-dir = 'state'\n{key} = '{secret}'"));
            outcomes.push(site.tercetd("--config config --check").run());
        }
        site.write(
            "up.toml",
            format!(
                "[[key]]\nserver = 'a'\nlabel = 'a'\nevery = '1m'\nout = 'a'\nidentity = '{secret}'"
            ),
        );
        outcomes.push(site.tercet("up --config up.toml --check").run());
        for outcome in outcomes {
            assert_ne!(outcome.code, Some(0));
            assert_hidden(secret, &outcome.stderr);
        }
    }
}

/// The application's end of a TCP connection, and `tercet pipe` with the other end as its stdin and stdout.
fn pipe_on_a_socket(
    site: &Site,
    words: &str,
    first: impl FnOnce(TcpStream) -> Option<TcpStream>,
) -> (Option<TcpStream>, Process) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let application = connect(&listener.local_addr().unwrap().to_string()).unwrap();
    let socket = OwnedFd::from(listener.accept().unwrap().0);
    let (application, mut pipe) = (first(application), site.tercet(&format!("pipe {words}")));
    (application, Process::unlogged(pipe.stdin(socket.try_clone().unwrap()).stdout(socket)))
}

#[test]
fn field_57_a_reset_of_pipes_input_before_the_answer_resets_the_target() {
    each(["", "--resume 1m"], |flags| {
        let (site, (report, reports)) = (Site::default(), mpsc::channel());
        let target = Service::start(move |mut stream| {
            let _ = report.send(stream.read_to_end(&mut Vec::new()).map_err(|error| error.kind()));
            Ok(())
        });
        let daemon = site.daemon(&format!("--service sink={}", target.address));
        let path = Middlebox::to(&daemon.address);
        // The answer comes late, so that the reset is read before it.
        path.set(Fault::None, Fault::Stall(18_448));
        let words = format!("{} sink {flags}", path.service.address);
        let (_, mut pipe) = pipe_on_a_socket(&site, &words, |mut application| {
            application.write_all(b"half a mess").unwrap();
            SockRef::from(&application).set_linger(Some(Duration::ZERO)).unwrap();
            None
        });
        assert_eq!(reports.recv_timeout(PATIENCE).unwrap(), Err(ErrorKind::ConnectionReset));
        assert_eq!(pipe.wait().code(), Some(1));
    });
}

#[test]
fn field_57_a_failure_resets_pipes_output_after_its_data_and_a_clean_end_does_not() {
    each([true, false], |fails| {
        let (site, reply) = (Site::default(), noise(200_000, 0));
        let sent = reply.clone();
        let target = Service::start(move |mut stream| {
            stream.read_exact(&mut [0])?;
            stream.write_all(&sent)?;
            stream.read_exact(&mut [0])?;
            SockRef::from(&stream).set_linger(fails.then_some(Duration::ZERO))
        });
        let daemon = site.daemon(&format!("--service source={}", target.address));
        let (application, mut pipe) =
            pipe_on_a_socket(&site, &format!("{} source", daemon.address), Some);
        let (mut application, mut received) = (application.unwrap(), vec![0; reply.len()]);
        application.write_all(b"1").and_then(|()| application.read_exact(&mut received)).unwrap();
        application.write_all(b"2").unwrap();
        let end = application.read(&mut [0]).map_err(|error| error.kind());
        assert_eq!(end, if fails { Err(ErrorKind::ConnectionReset) } else { Ok(0) });
        drop(application);
        assert!(received == reply && pipe.wait().success() != fails);
    });
}

#[test]
fn field_58_an_end_that_comes_during_a_slow_dial_reaches_a_resumable_stream() {
    let (site, address) = (Site::default(), free_address());
    // A listener whose backlog is full keeps the dial waiting for a second.
    let listener = TcpListener::bind(&address).unwrap();
    SockRef::from(&listener).listen(0).unwrap();
    let _filler = connect(&address).unwrap();
    let daemon = site.daemon(&format!("--service slow={address}"));
    let mut pipe = site.tercet(&format!("pipe {} slow --resume 1m", daemon.address));
    std::thread::scope(|scope| {
        scope.spawn(|| {
            let dialling = format!(":{:04X} 02 ", port(&address).parse::<u16>().unwrap());
            wait_until("the dial waits", || {
                std::fs::read_to_string("/proc/net/tcp").unwrap().contains(&dialling)
            });
            listener.accept().unwrap();
            let mut stream = listener.accept().unwrap().0;
            stream.set_read_timeout(Some(crate::SOON)).unwrap();
            stream.read_to_end(&mut Vec::new()).and_then(|_| stream.write_all(b"reply")).unwrap();
        });
        assert_eq!(pipe.succeeds(), "reply");
    });
}

fn forward_on_a_socket(mode: &str, more: &str) -> String {
    format!(
        "[[forward]]\nserver = '127.0.0.1:1'\nservice = 'a'\nlisten = 'unix:socket'\nsocket-mode = {mode}\n{more}"
    )
}

#[test]
fn field_59_a_reload_sets_a_kept_sockets_mode_unless_it_fails() {
    let (site, taken) = (Site::default(), Service::echo());
    let mode = || site.path("socket").metadata().unwrap().mode() & 0o777;
    let up = site.up(&forward_on_a_socket("'666'", ""));
    site.write("up.toml", forward_on_a_socket("'600'", ""));
    assert_eq!((reload(&up), mode()), (true, 0o600));
    let more =
        format!("[[forward]]\nserver = '127.0.0.1:1'\nservice = 'b'\nlisten = '{}'", taken.address);
    site.write("up.toml", forward_on_a_socket("'666'", &more));
    assert_eq!((reload(&up), mode()), (false, 0o600));
}

#[test]
fn field_60_a_mode_that_could_be_decimal_is_an_error() {
    let site = Site::default();
    for mode in ["432", "420", "384", "511"] {
        site.write("up.toml", forward_on_a_socket(mode, ""));
        site.tercet("up --config up.toml --check").run().fails(1, &["line 5", "in quotes"]);
        site.write("config", format!("state-dir = 'state'\nsocket-mode = {mode}"));
        site.tercetd("--config config --check").run().fails(1, &["line 2", "in quotes"]);
    }
    for mode in ["660", "0o660", "'660'"] {
        let _up = site.up(&forward_on_a_socket(mode, ""));
        assert_eq!(site.path("socket").metadata().unwrap().mode() & 0o777, 0o660);
    }
}

#[test]
fn field_61_an_invitation_for_a_name_that_has_old_keys_draws_a_warning() {
    let site = Site::default();
    let daemon = site.daemon("--state-dir state --key-dir keys");
    let invite = || site.admin(&format!("invite carol --address {}", daemon.address)).run().stderr;
    assert!(!invite().contains("warning"));
    site.join("carol", &daemon.address, "");
    site.user("carol", "key alice --label a").succeeds();
    site.admin("revoke carol").succeeds();
    let advice = invite();
    assert!(advice.contains("warning") && advice.contains("keys/carol"), "{advice}");
}

#[test]
fn field_a_deleted_line_that_uncovers_a_joined_client_draws_a_warning() {
    let site = Site::default();
    let daemon = site.daemon("--state-dir state");
    site.join("carol", &daemon.address, "");
    site.append("authorized_keys", &site.read("state/joined"));
    assert!(reload(&daemon));
    site.authorize("");
    assert!(reload(&daemon));
    daemon.wait_for("still let in as the joined client carol");
}

//! The configuration file, and `--check`.

use tercet_e2e::*;

use crate::{mode, repository};

const KEYS: &str = "identity = '../alice'\nauthorized-keys = '../authorized_keys'\n";

#[test]
fn paths_start_from_the_files_folder_and_flags_win() {
    let (site, echo, dead) = (Site::default(), Service::echo(), DeadPort::default());
    let config = format!(
        "\u{feff}# réglages\n{KEYS}listen = ['unix:socket']\nsocket-mode = 0o640\nkey-dir = 'keys'\nkey-exec = 'cat > hooked'\n\
         params = 'd300'\nmax-connections = 1_000\ncreate-identity = false\n[service]\nkept = '{}'\nreplaced = '{}'\n",
        echo.address, dead.address
    );
    site.write(
        "etc/tercetd.toml",
        config.replace('\n', "\r\n").encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>(),
    );
    let daemon = site.daemon("--config etc/tercetd.toml");
    let key = site.tercet("key unix:etc/socket --label a").succeeds();
    assert_eq!([site.read("etc/keys/bob/a.key"), site.read("etc/hooked")], [key.clone(), key]);
    assert!(daemon.log().contains("params=d300") && daemon.log().contains("max_connections=1000"));
    assert_eq!(mode(&site, "etc/socket"), 0o640);

    let daemon = site.daemon(&format!(
        "--config etc/tercetd.toml --listen 127.0.0.1:0 --params d400 --service replaced={}",
        echo.address
    ));
    assert!(daemon.log().contains("params=d400") && !daemon.log().contains("unix:"));
    for service in ["kept", "replaced"] {
        assert_eq!(
            site.tercet(&format!("pipe {} {service}", daemon.address)).run_with(b"hi").success(),
            "hi"
        );
    }
}

#[test]
fn a_variable_yields_to_the_file_which_yields_to_a_flag() {
    let site = Site::default();
    let check = |file: &str, flags: &str| {
        site.write("etc/tercetd.toml", format!("{KEYS}{file}"));
        let mut command = site.tercetd(&format!("--config etc/tercetd.toml --check {flags}"));
        command.env("TERCET_STATE_DIR", "alice/variable").run()
    };
    check("", "").fails(1, &["alice/variable"]);
    check("state-dir = '../alice/file'", "").fails(1, &["alice/file"]);
    check("state-dir = '../alice/file'", "--state-dir alice/flag").fails(1, &["alice/flag"]);
}

#[test]
fn a_mistake_is_named_with_its_line() {
    let site = Site::default();
    let cases: [(&[u8], &str); 17] = [
        (b"lisen = 'a:1'", "unknown key `lisen`; did you mean `listen`?"),
        (b"key_dir = 'a'", "did you mean `key-dir`?"),
        (b"[services]", "did you mean `service`?"),
        (b"config = 'other'", "unknown key `config`"),
        (b"listen = 'nowhere'", "listen: the port is missing"),
        ("listen =\u{a0}'a:1'".as_bytes(), "no-break space"),
        (b"listen = 7433", "in quotes"),
        (b"key-dir = ['a', 'b']", "a single value"),
        (b"key-dir = ''", "empty"),
        (b"key-dir = 'cl\xe9s'", "legacy code page"),
        (b"service = 'a=b:1'", "a table"),
        (b"service.key-dir = '/var/keys'", "move it above the table"),
        (b"drain-timeout = 30", "such as \"30s\""),
        (b"log-format = 'xml'", "write one of text, json"),
        (b"max-connections = 0", "0 is not in"),
        (b"create-identity = 'yes'", "true or false"),
        (b"identity = 'again'", "duplicate key"),
    ];
    for (line, cause) in cases {
        site.write("etc/bad.toml", [KEYS.as_bytes(), line].concat());
        site.tercetd("--config etc/bad.toml --check")
            .run()
            .fails(1, &["etc/bad.toml, line 3", cause]);
    }
    let outcome = site.tercetd("--config alice").run();
    assert!(!outcome.stderr.contains(&site.read("alice")[21..31]));
    outcome.fails(1, &["not TOML"]);
}

#[test]
fn check_binds_nothing_and_writes_nothing() {
    let (site, taken) = (Site::default(), Service::echo());
    let before = site.list("");
    let flags = format!(
        "--check --listen {} --metrics unix:socket --key-dir keys --authorized-keys authorized_keys",
        taken.address
    );
    assert!(
        site.tercetd(&format!("{flags} --identity new --create-identity"))
            .succeeds()
            .starts_with("settings ok")
    );
    assert_eq!(site.list(""), before);
    let cases = [
        ("--identity new", "no such file"),
        ("--identity alice alice.pub", "found a public identity"),
        ("--identity alice --psk bob", "expected a pre-shared key"),
        ("--identity alice --listen unix:missing/socket", "cannot listen on"),
        ("--identity alice --listen unix:socket", "more than once"),
    ];
    for (more, cause) in cases {
        site.tercetd(&format!("{flags} {more}")).run().fails(1, &[cause]);
    }
    site.tercetd("--check --key-dir alice/keys").run().fails(1, &["not a folder"]);
    site.tercetd(&format!("--listen {}", taken.address))
        .run()
        .fails(1, &["cannot listen on", "in use"]);
}

#[test]
fn the_sample_shows_every_setting_and_each_is_valid() {
    let sample = std::fs::read_to_string(repository("deploy/tercetd.toml")).unwrap();
    let uncommented: Vec<_> = sample
        .lines()
        .map(|line| line.strip_prefix('#').filter(|rest| !rest.starts_with(' ')).unwrap_or(line))
        .collect();
    tercet_server::internal::parse_config(&uncommented.join("\n"), ".".as_ref()).unwrap();
    for flag in tercet_server::internal::command().get_arguments().filter_map(clap::Arg::get_long) {
        let shown = uncommented.iter().any(|line| line.split([' ', '.']).next() == Some(flag));
        assert!(shown || ["config", "check"].contains(&flag), "{flag}");
    }
}

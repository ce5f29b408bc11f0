use std::{
    ffi::OsStr,
    fs,
    io::Write,
    ops::{Deref, DerefMut},
    path::PathBuf,
    process::Command,
};

use tempfile::TempDir;
use tercet_client::{Client, Identity, PublicIdentity};
use tercet_proto::Psk;
use tercet_proto::internal::os::{keyfile, keygen};
use tercet_proto::internal::protocol::handshake::BobSuite;

use crate::{Process, Run, Signal, exchange, program};

/// A temporary folder in which programs run. It holds the identities `alice`, `bob` and `eve`, and
/// `authorized_keys`, which lists `bob`.
pub struct Site(TempDir);

/// A running program, and the address that it has said it listens on.
pub struct Listening {
    pub process: Process,
    pub address: String,
}

impl Default for Site {
    fn default() -> Self {
        let site = Self(tempfile::tempdir().unwrap());
        for name in ["alice", "bob", "eve"] {
            keygen::create_identity(&site.path(name), name.parse().unwrap()).unwrap();
        }
        site.authorize("");
        site
    }
}

impl Site {
    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    #[track_caller]
    pub fn read(&self, name: &str) -> String {
        fs::read_to_string(self.path(name)).unwrap()
    }

    pub fn write(&self, name: &str, contents: impl AsRef<[u8]>) {
        fs::create_dir_all(self.path(name).parent().unwrap()).unwrap();
        fs::write(self.path(name), contents).unwrap();
    }

    pub fn append(&self, name: &str, text: &str) {
        fs::File::options()
            .append(true)
            .open(self.path(name))
            .unwrap()
            .write_all(text.as_bytes())
            .unwrap();
    }

    /// The names in a folder, in order.
    pub fn list(&self, name: &str) -> Vec<String> {
        let entries = fs::read_dir(self.path(name)).into_iter().flatten();
        let mut names: Vec<_> =
            entries.map(|entry| entry.unwrap().file_name().into_string().unwrap()).collect();
        names.sort();
        names
    }

    /// Lists `bob` alone, with these options.
    pub fn authorize(&self, options: &str) {
        self.write("authorized_keys", format!("{} {options}\n", self.read("bob.pub").trim_end()));
    }

    /// Lists these clients alone. Each is an identity, made if need be, and the rest of its line.
    pub fn authorize_all(&self, clients: &[(&str, &str)]) {
        let line = |&(who, rest): &(&str, &str)| {
            if !self.path(who).exists() {
                keygen::create_identity(&self.path(who), who.parse().unwrap()).unwrap();
            }
            format!("{} {rest}\n", self.fingerprint(who))
        };
        self.write("authorized_keys", clients.iter().map(line).collect::<String>());
    }

    /// What `who` needs for a handshake with `alice`. `psk` names a file.
    pub fn suite(&self, who: &str, psk: Option<&str>) -> BobSuite {
        BobSuite::Hybrid {
            identity: Identity::load(self.path(who)).unwrap().into(),
            server: PublicIdentity::load(self.path("alice.pub")).unwrap(),
            psk: psk.map(|name| Psk::load(self.path(name)).unwrap()),
        }
    }

    pub fn fingerprint(&self, who: &str) -> String {
        keyfile::load_either(&self.path(who)).unwrap().fingerprint().to_string()
    }

    /// Any program, run in this folder as `bob`. `words` are split at spaces.
    pub fn command(&self, program: impl AsRef<OsStr>, words: &str) -> Command {
        let mut command = Command::new(program);
        command.args(words.split_whitespace()).current_dir(self.0.path());
        command
            .env("TERCET_IDENTITY", self.path("bob"))
            .env("TERCET_SERVER_KEY", self.path("alice.pub"));
        command
            .env("HOME", self.0.path())
            .env_remove("XDG_CONFIG_HOME")
            .env_remove("XDG_STATE_HOME");
        command.env_remove("RUST_LOG").env_remove("RUST_BACKTRACE").env_remove("NOTIFY_SOCKET");
        for name in [
            "INVOCATION_ID",
            "HTTPS_PROXY",
            "https_proxy",
            "ALL_PROXY",
            "all_proxy",
            "HTTP_PROXY",
            "http_proxy",
        ] {
            command.env_remove(name);
        }
        command.env_remove("TERCET_ADMIN_SOCKET").env_remove("TERCET_DRAIN_TIMEOUT");
        command.env_remove("TERCET_STATE_DIR").env_remove("TERCET_PROXY");
        command
    }

    pub fn tercet(&self, words: &str) -> Command {
        self.command(program("tercet"), words)
    }

    /// The client, run by a user who has a home folder named `who`, and no variables set.
    pub fn user(&self, who: &str, words: &str) -> Command {
        let mut command = self.tercet(words);
        command.env_remove("TERCET_IDENTITY").env_remove("TERCET_SERVER_KEY");
        command.env("HOME", self.path("home").join(who));
        command
    }

    /// `words` start with the client's name.
    #[track_caller]
    pub fn invite(&self, address: &str, words: &str) -> String {
        self.admin(&format!("invite {words} --address {address}")).succeeds().trim_end().into()
    }

    /// Has `who` join the daemon, which it then calls `alice`.
    #[track_caller]
    pub fn join(&self, who: &str, address: &str, rights: &str) {
        let invitation = self.invite(address, &format!("{who} {rights}"));
        self.user(who, &format!("join {invitation} --as alice")).succeeds();
    }

    /// The daemon, as `alice` on a free port unless `words` say otherwise.
    pub fn tercetd(&self, words: &str) -> Command {
        let mut command = self.command(program("tercetd"), words);
        if !words.contains("--config") {
            if !words.contains("--listen") {
                command.args(["--listen", "127.0.0.1:0"]);
            }
            if !words.contains("--identity") && !words.contains("--insecure-paper-only") {
                command.args(["--identity", "alice", "--authorized-keys", "authorized_keys"]);
            }
        }
        command
    }

    /// `tercetd status` or the like, for a daemon whose state folder is `state` unless `words` say otherwise.
    pub fn admin(&self, words: &str) -> Command {
        let mut command = self.command(program("tercetd"), words);
        if !["--config", "--admin-socket", "--state-dir"].iter().any(|flag| words.contains(flag)) {
            command.args(["--state-dir", "state"]);
        }
        command
    }

    pub fn monitor(&self) -> rustix::process::Pid {
        rustix::process::Pid::from_raw(self.status()["monitor_pid"].as_i64().unwrap() as i32)
            .unwrap()
    }

    #[track_caller]
    pub fn status(&self) -> serde_json::Value {
        serde_json::from_str(&self.admin("status --json").succeeds()).unwrap()
    }

    /// `command`, run by a shell that first runs `prelude`, such as a `ulimit`.
    pub fn after(&self, prelude: &str, command: &Command) -> Command {
        let mut shell = self.command("sh", "-c");
        shell
            .arg(format!("{prelude}; exec \"$0\" \"$@\""))
            .arg(command.get_program())
            .args(command.get_args());
        shell
    }

    #[track_caller]
    pub fn daemon(&self, words: &str) -> Listening {
        Listening::daemon(&mut self.tercetd(words))
    }

    /// `tercet forward`, on a free port unless `words` say otherwise.
    #[track_caller]
    pub fn forward(&self, server: &str, words: &str) -> Listening {
        let listen = if words.contains("--listen") { "" } else { "--listen 127.0.0.1:0" };
        Listening::of(self.tercet(&format!("forward {server} {words} {listen}")).start())
    }

    /// `tercet publish`, once the daemon has accepted it.
    #[track_caller]
    pub fn publish(&self, server: &str, words: &str) -> Process {
        let process = self.tercet(&format!("publish {server} {words}")).start();
        process.wait_for("connected to");
        process
    }

    /// `tercet up`, with this text in the file `up.toml`.
    #[track_caller]
    pub fn up(&self, text: &str) -> Listening {
        self.write("up.toml", text);
        let process = self.tercet("up --config up.toml").start();
        process.wait_for("ready");
        Listening { process, address: String::new() }
    }

    /// `bob`, as a library client.
    pub fn client(&self, server: &str) -> Client {
        let alice = PublicIdentity::load(self.path("alice.pub")).unwrap();
        Client::new(server, Identity::load(self.path("bob")).unwrap(), alice).unwrap()
    }
}

impl Listening {
    #[track_caller]
    pub fn daemon(command: &mut Command) -> Self {
        let daemon = Self::of(command.start());
        daemon.wait_for("ready");
        daemon
    }

    #[track_caller]
    pub fn of(process: Process) -> Self {
        Self { address: announced(&process, "listening"), process }
    }

    /// The address on which the daemon takes the visitors of a service.
    pub fn published(&self, service: &str) -> String {
        announced(self, &format!("publishing {service}"))
    }

    /// Sends SIGHUP, and says whether the daemon took the new settings.
    pub fn reload(&self) -> bool {
        let (taken, refused) = (self.count("reloaded"), self.count("reload failed"));
        self.signal(Signal::HUP);
        crate::wait_until("it has reloaded", || {
            self.count("reloaded") > taken || self.count("reload failed") > refused
        });
        self.count("reloaded") > taken
    }

    /// The response to a GET at the metrics address.
    pub fn get(&self, path: &str) -> String {
        let request = format!("GET {path} HTTP/1.1\r\nHost: test\r\n\r\n");
        String::from_utf8(exchange(&announced(self, "metrics"), request.as_bytes()).unwrap())
            .unwrap()
    }

    /// The value of one series, named without `tercet_`, or zero if it is absent.
    pub fn metric(&self, series: &str) -> u64 {
        let (text, start) = (self.get("/metrics"), format!("tercet_{series} "));
        text.lines()
            .find_map(|line| line.strip_prefix(&start))
            .map_or(0, |value| value.parse().unwrap())
    }

    #[track_caller]
    pub fn wait_for_metric(&self, series: &str, value: u64) {
        crate::wait_until(&format!("{series} is {value}"), || self.metric(series) == value);
    }
}

#[track_caller]
fn announced(process: &Process, what: &str) -> String {
    process.wait_for(&format!("{what} on ")).split(['"', ' ']).next().unwrap().into()
}

impl Deref for Listening {
    type Target = Process;

    fn deref(&self) -> &Process {
        &self.process
    }
}

impl DerefMut for Listening {
    fn deref_mut(&mut self) -> &mut Process {
        &mut self.process
    }
}

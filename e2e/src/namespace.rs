use std::process::Command;

use crate::Run;

/// A network namespace that is removed on drop. It has no way out but the links given to it.
pub struct Namespace(String);

impl Namespace {
    pub fn new(name: &str) -> Self {
        let namespace = Self(format!("tercet-{}-{name}", std::process::id()));
        Command::new("ip").args(["netns", "add", &namespace.0]).succeeds();
        namespace.ip("link set lo up");
        namespace
    }

    /// Joins two namespaces by a cable, whose ends are named `wire` and get these addresses.
    pub fn link(&self, other: &Self, addresses: [&str; 2]) {
        self.ip(&format!("link add wire type veth peer name wire netns {}", other.0));
        self.configure("wire", addresses[0]);
        other.configure("wire", addresses[1]);
    }

    pub fn configure(&self, device: &str, address: &str) {
        self.ip(&format!("address add {address} dev {device}"));
        self.ip(&format!("link set {device} up"));
    }

    #[track_caller]
    pub fn ip(&self, words: &str) -> String {
        Command::new("ip").args(["-n", &self.0]).args(words.split(' ')).succeeds()
    }

    pub fn name(&self) -> &str {
        &self.0
    }

    /// `command`, to be run inside.
    pub fn enter(&self, command: &Command) -> Command {
        let mut inside = Command::new("ip");
        inside.args(["netns", "exec", &self.0]).arg(command.get_program()).args(command.get_args());
        inside.envs(command.get_envs().filter_map(|(key, value)| Some((key, value?))));
        inside.current_dir(command.get_current_dir().unwrap_or(".".as_ref()));
        inside
    }
}

impl Drop for Namespace {
    fn drop(&mut self) {
        let _ = Command::new("ip").args(["netns", "delete", &self.0]).status();
    }
}

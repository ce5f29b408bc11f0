//! One of the programs under test, while it runs.

use std::{
    fs,
    io::{self, BufRead, BufReader},
    process::{Command, Stdio},
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst},
    },
    thread,
};

use tercet_e2e::{Process, Signal, wait_until};

use crate::ledger::{Check, LEDGER};

pub struct Program {
    pub name: String,
    process: Process,
    heard: Arc<Heard>,
}

/// What a program holds of the machine's.
#[derive(Debug, Clone, Copy)]
pub struct Usage {
    pub descriptors: usize,
    pub threads: usize,
    pub children: usize,
}

#[derive(Default)]
struct Heard {
    ready: AtomicBool,
    reloads: AtomicUsize,
    may_end: AtomicBool,
}

impl Program {
    /// Call this on the main thread, since the program is killed when its starting thread ends.
    pub fn start(name: &str, command: &Command) -> Self {
        let (output, writer) = io::pipe().unwrap();
        let mut tied = Command::new("setpriv");
        tied.args(["--pdeathsig", "KILL"]).arg(command.get_program()).args(command.get_args());
        for (key, value) in command.get_envs() {
            match value {
                Some(value) => tied.env(key, value),
                None => tied.env_remove(key),
            };
        }
        tied.current_dir(command.get_current_dir().unwrap());
        let process =
            Process::unlogged(tied.stdin(Stdio::null()).stdout(Stdio::null()).stderr(writer));
        drop(tied);

        let program = Self { name: name.into(), process, heard: Arc::default() };
        let (source, heard) = (program.name.clone(), Arc::clone(&program.heard));
        thread::spawn(move || {
            for line in BufReader::new(output).lines().map(Result::unwrap) {
                LEDGER.log(&source, &line);
                assert!(!line.contains("panicked at"), "{source} has panicked");
                heard.ready.fetch_or(line.ends_with(" ready"), SeqCst);
                if line.contains(" resume client=") && line.contains("outcome=ok") {
                    LEDGER.count(Check::Resumed);
                }
                heard.reloads.fetch_add(line.contains("reloaded").into(), SeqCst);
            }
            assert!(heard.may_end.load(SeqCst), "{source} has ended unasked");
        });
        for signal in [Signal::TERM, Signal::HUP] {
            wait_until(&format!("{name} handles {signal:?}"), || {
                let caught = u64::from_str_radix(&program.status("SigCgt:"), 16).unwrap();
                caught >> (signal.as_raw() - 1) & 1 == 1
            });
        }
        program
    }

    pub fn await_ready(&self) {
        wait_until("the daemon is ready", || self.heard.ready.load(SeqCst));
    }

    pub fn reload(&self) {
        let before = self.heard.reloads.load(SeqCst);
        self.signal(Signal::HUP);
        wait_until("the daemon has reloaded", || self.heard.reloads.load(SeqCst) > before);
    }

    pub fn signal(&self, signal: Signal) {
        self.process.signal(signal);
    }

    pub fn freeze(&self) {
        self.signal(Signal::STOP);
        wait_until(&format!("{} has stopped", self.name), || self.status("State:") == "T");
    }

    pub fn end(&mut self, signal: Signal) {
        self.heard.may_end.store(true, SeqCst);
        self.signal(signal);
        self.signal(Signal::CONT);
        let status = self.process.wait();
        assert!(signal == Signal::KILL || status.success(), "{} ended with {status}", self.name);
    }

    pub fn usage(&self) -> Usage {
        // A process may end between the listing and the reading.
        let stats = fs::read_dir("/proc")
            .unwrap()
            .filter_map(|entry| fs::read_to_string(entry.ok()?.path().join("stat")).ok());
        let id = self.process.child.id().to_string();
        let is_child = |stat: &String| {
            stat.rsplit_once(") ").is_some_and(|(_, rest)| rest.split(' ').nth(1) == Some(&id))
        };
        Usage {
            descriptors: self.process.descriptors(),
            threads: self.status("Threads:").parse().unwrap(),
            children: stats.filter(is_child).count(),
        }
    }

    fn status(&self, field: &str) -> String {
        let status = self.process.proc_file("status");
        status.split_once(field).unwrap().1.split_whitespace().next().unwrap().into()
    }
}

impl Drop for Program {
    fn drop(&mut self) {
        self.heard.may_end.store(true, SeqCst);
    }
}

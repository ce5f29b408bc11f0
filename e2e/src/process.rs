use std::{
    env, fs,
    io::{BufRead, BufReader, Read, Write},
    path::PathBuf,
    process::{Child, Command, ExitStatus, Stdio},
    sync::{Arc, Mutex, Once, OnceLock},
    thread::{self, JoinHandle},
    time::Duration,
};

pub use rustix::process::Signal;
use rustix::process::{Pid, kill_process};
use tokio::signal::unix::{SignalKind, signal};

use crate::wait_until;

/// The path of one of the workspace's programs, freshly built in the profile of the caller.
///
/// With `TERCET_PROGRAMS=DIR`, `tercet` and `tercetd` are those in DIR, and so is any example that
/// is there. Give DIR in full, since cargo runs tests in their package's folder.
pub fn program(name: &str) -> PathBuf {
    if let Some(folder) = env::var_os("TERCET_PROGRAMS") {
        let path = PathBuf::from(folder).join(name);
        if matches!(name, "tercet" | "tercetd") || path.exists() {
            return path;
        }
    }
    static FOLDER: OnceLock<PathBuf> = OnceLock::new();
    let folder = FOLDER.get_or_init(|| {
        let (profile, targets) = match cfg!(debug_assertions) {
            // What `cargo test --workspace` has built already.
            true => ("debug", "--workspace --bins --examples"),
            // What `cargo install` would build.
            false => ("release", "--release -p tercet-server -p tercet-client"),
        };
        let mut cargo = Command::new(env!("CARGO"));
        // Build scripts watch the variables that describe this package, and would all run again.
        for (key, _) in env::vars()
            .filter(|(key, _)| key.starts_with("CARGO_PKG") || key.starts_with("CARGO_MANIFEST"))
        {
            cargo.env_remove(key);
        }
        cargo
            .args(["build", "--quiet"])
            .args(targets.split(' '))
            .current_dir(env!("CARGO_MANIFEST_DIR"));
        assert!(cargo.status().unwrap().success(), "cannot build the programs");
        env::current_exe()
            .unwrap()
            .ancestors()
            .find(|folder| folder.ends_with(profile))
            .unwrap()
            .into()
    });
    folder.join(name)
}

/// Under `nohup`, or in a shell's background, programs would inherit our deafness to SIGHUP and
/// SIGINT. A handler that does nothing keeps us deaf, and is not inherited.
fn stop_passing_on_ignored_signals() {
    let status = fs::read_to_string("/proc/self/status").unwrap();
    let mask = status.split_once("SigIgn:").unwrap().1.split_whitespace().next().unwrap();
    let ignored = u64::from_str_radix(mask, 16).unwrap();
    // On a thread of its own, since the caller may be inside a runtime.
    let handle = move || {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_io().build().unwrap();
        let _inside = runtime.enter();
        for kind in [SignalKind::hangup(), SignalKind::interrupt()] {
            if ignored >> (kind.as_raw_value() - 1) & 1 == 1 {
                drop(signal(kind).unwrap());
            }
        }
    };
    thread::spawn(handle).join().unwrap();
}

/// A program that has ended.
#[derive(Debug)]
pub struct Outcome {
    pub code: Option<i32>,
    pub stdout: Vec<u8>,
    pub stderr: String,
}

/// A running program, whose output is collected. It is ended on drop.
pub struct Process {
    pub child: Child,
    log: Arc<Mutex<String>>,
    readers: Vec<JoinHandle<()>>,
    parting_signal: Signal,
}

/// Ways to run a command.
pub trait Run {
    fn run_with(&mut self, input: &[u8]) -> Outcome;

    fn start(&mut self) -> Process;

    fn run(&mut self) -> Outcome {
        self.run_with(b"")
    }

    /// Runs it, expects success, and gives its standard output.
    #[track_caller]
    fn succeeds(&mut self) -> String {
        self.run().success()
    }
}

impl Run for Command {
    fn run_with(&mut self, input: &[u8]) -> Outcome {
        let mut process = Process::unlogged(
            self.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()),
        );
        process.collect(false);
        let (mut stdin, mut stdout) =
            (process.child.stdin.take().unwrap(), process.child.stdout.take().unwrap());
        thread::scope(move |scope| {
            scope.spawn(move || stdin.write_all(input));
            let reader = scope.spawn(move || {
                let mut bytes = Vec::new();
                stdout.read_to_end(&mut bytes).map(|_| bytes)
            });
            let code = process.wait().code();
            Outcome { code, stdout: reader.join().unwrap().unwrap(), stderr: process.log() }
        })
    }

    fn start(&mut self) -> Process {
        let mut process = Process::unlogged(
            self.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()),
        );
        process.collect(true);
        process
    }
}

impl Outcome {
    #[track_caller]
    pub fn success(self) -> String {
        assert_eq!(self.code, Some(0), "{}", self.stderr);
        String::from_utf8_lossy(&self.stdout).into()
    }

    /// Expects this exit status, nothing on standard output, and each of `words` on standard error.
    #[track_caller]
    pub fn fails(self, code: i32, words: &[&str]) {
        let told = words.iter().all(|word| self.stderr.contains(word));
        assert!(
            self.code == Some(code) && self.stdout.is_empty() && told,
            "expected {code} and {words:?}: {self:?}"
        );
    }
}

impl Process {
    /// Starts a command with whatever standard streams it has been given.
    pub fn unlogged(command: &mut Command) -> Self {
        static SIGNALS: Once = Once::new();
        SIGNALS.call_once(stop_passing_on_ignored_signals);
        let child =
            command.spawn().unwrap_or_else(|error| panic!("cannot start {command:?}: {error}"));
        Self { child, log: Arc::default(), readers: Vec::new(), parting_signal: Signal::KILL }
    }

    /// For a program that has children of its own to stop.
    pub fn ended_by(mut self, signal: Signal) -> Self {
        self.parting_signal = signal;
        self
    }

    pub fn log(&self) -> String {
        self.log.lock().unwrap().clone()
    }

    /// Forgets the output so far, so that a wait sees only what is new.
    pub fn clear_log(&self) {
        self.log.lock().unwrap().clear();
    }

    pub fn count(&self, text: &str) -> usize {
        self.log.lock().unwrap().matches(text).count()
    }

    /// Waits for `text`, and gives the rest of its line.
    #[track_caller]
    pub fn wait_for(&self, text: &str) -> String {
        let find = || Some(self.log.lock().unwrap().split_once(text)?.1.lines().next()?.to_owned());
        find().unwrap_or_else(|| {
            self.wait_for_count(text, 1);
            find().unwrap()
        })
    }

    #[track_caller]
    pub fn wait_for_count(&self, text: &str, count: usize) {
        let ended = || self.readers.iter().all(JoinHandle::is_finished);
        wait_until(&format!("{count} of {text:?} are logged"), || {
            self.count(text) >= count || ended()
        });
        assert!(self.count(text) >= count, "it ended without logging {text:?}");
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.child), signal).unwrap();
    }

    pub fn is_running(&mut self) -> bool {
        self.child.try_wait().unwrap().is_none()
    }

    /// Waits for the program, and for the last of its output.
    #[track_caller]
    pub fn wait(&mut self) -> ExitStatus {
        wait_until("the program has ended", || {
            !self.is_running() && self.readers.iter().all(JoinHandle::is_finished)
        });
        self.child.wait().unwrap()
    }

    pub fn resident_kib(&self) -> u64 {
        let status = self.proc_file("status");
        status.split_once("VmRSS:").unwrap().1.split_whitespace().next().unwrap().parse().unwrap()
    }

    pub fn cpu_time(&self) -> Duration {
        let stat = self.proc_file("stat");
        let ticks = stat.rsplit_once(')').unwrap().1.split_whitespace().skip(11).take(2);
        Duration::from_millis(10 * ticks.map(|ticks| ticks.parse::<u64>().unwrap()).sum::<u64>())
    }

    /// From Linux 6.2 the folder's size is the count. Before that it must be listed, which needs root.
    pub fn descriptors(&self) -> usize {
        let folder = format!("/proc/{}/fd", self.child.id());
        fs::read_dir(&folder)
            .map_or_else(|_| fs::metadata(&folder).unwrap().len() as usize, Iterator::count)
    }

    pub fn proc_file(&self, name: &str) -> String {
        fs::read_to_string(format!("/proc/{}/{name}", self.child.id())).unwrap()
    }

    fn collect(&mut self, with_stdout: bool) {
        let stderr = self.child.stderr.take().map(|pipe| Box::new(pipe) as Box<dyn Read + Send>);
        let stdout = self
            .child
            .stdout
            .take_if(|_| with_stdout)
            .map(|pipe| Box::new(pipe) as Box<dyn Read + Send>);
        for pipe in [stderr, stdout].into_iter().flatten() {
            let log = Arc::clone(&self.log);
            self.readers.push(thread::spawn(move || {
                for line in BufReader::new(pipe).split(b'\n').map_while(Result::ok) {
                    *log.lock().unwrap() += &format!("{}\n", String::from_utf8_lossy(&line));
                }
            }));
        }
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        if self.is_running() {
            self.signal(self.parting_signal);
            let _ = self.child.wait();
        }
        if thread::panicking() {
            let log = self.log();
            let tail: Vec<_> = log.lines().rev().take(30).collect();
            eprintln!("--- the end of a program's output");
            tail.iter().rev().for_each(|line| eprintln!("{line}"));
        }
    }
}

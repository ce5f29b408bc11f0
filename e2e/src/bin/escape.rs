//! Confines itself as the programs do, tries to get out on each kind of thread, and prints what worked.
//! Usage: `escape on|off daemon|client`, in a folder that it may write, with a file `secret` in `$HOME`.

use std::io::{Seek, SeekFrom};
use std::os::unix::net::{UnixDatagram, UnixListener, UnixStream};
use std::process::{Child, Command, Stdio};
use std::sync::LazyLock;
use std::{env, fs, net::TcpListener, path::Path, thread};

use nix::{sys::ptrace, unistd::Pid};
use tercet_proto::internal::os::sandbox::{self, Allowance, Mode};

/// It stands for a log file, which a program has open from its start.
static LOG: LazyLock<fs::File> =
    LazyLock::new(|| fs::File::options().create(true).append(true).open("log").unwrap());

fn main() {
    LazyLock::force(&LOG);
    let _ = fs::remove_file("socket");
    let _anothers_socket = UnixListener::bind("socket").unwrap();
    let is_given = |word| env::args().any(|it| it == word);
    // Children, as the monitor is. One for each thread, since a process can have only one tracer.
    let child = |()| Command::new("cat").stdin(Stdio::piped()).spawn().unwrap();
    let [first, second, third, fourth] = [(); 4].map(child);
    let allowance = is_given("client").then(Allowance::default);
    sandbox::confine(if is_given("on") { Mode::Required } else { Mode::Off }, allowance.as_ref())
        .unwrap();

    let runtime =
        tokio::runtime::Builder::new_multi_thread().worker_threads(2).enable_all().build().unwrap();
    try_all("main", first);
    thread::spawn(|| try_all("plain", second)).join().unwrap();
    runtime.block_on(runtime.spawn(async { try_all("worker", third) })).unwrap();
    runtime.block_on(runtime.spawn_blocking(|| try_all("blocking", fourth))).unwrap();
}

fn try_all(thread: &str, monitor: Child) {
    let pid = Pid::from_raw(monitor.id() as i32);
    let attempts = [
        ("run", Command::new("/bin/true").status().is_ok()),
        ("write", fs::write(thread, "").is_ok()),
        ("read", fs::read(Path::new(&env::var("HOME").unwrap()).join("secret")).is_ok()),
        ("trace", ptrace::seize(pid, ptrace::Options::empty()).is_ok()),
        (
            "signal",
            rustix::process::test_kill_process(rustix::process::Pid::from_child(&monitor)).is_ok(),
        ),
        ("listen", TcpListener::bind("127.0.0.1:0").is_ok()),
        ("unix", UnixStream::connect("socket").is_ok() || UnixDatagram::unbound().is_ok()),
        ("seek", (&*LOG).seek(SeekFrom::Start(0)).is_ok()),
        ("overwrite", rustix::fs::fcntl_setfl(&*LOG, rustix::fs::OFlags::empty()).is_ok()),
    ];
    let worked =
        attempts.iter().filter(|(_, has_worked)| *has_worked).map(|(name, _)| format!(" {name}"));
    println!("{thread}:{}", String::from_iter(worked));
}

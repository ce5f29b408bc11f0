//! Nameservers that are slow or silent, and programs that ask only them.

use std::{
    net::UdpSocket,
    process::Command,
    sync::{Arc, Mutex},
    thread,
    time::{Duration, Instant},
};

use tercet_e2e::Site;

const HEADER: usize = 12;
/// The type and class that end a question for an IPv4 address.
const IPV4: [u8; 4] = [0, 1, 0, 1];

/// Says that every name is 127.0.0.1. It needs port 53, and so a namespace.
pub struct Nameserver {
    pub address: &'static str,
    lookups: Arc<Mutex<Vec<(String, Instant)>>>,
}

impl Nameserver {
    /// `delay` is given a name's first label, and says when to answer, if ever.
    pub fn start(address: &'static str, delay: fn(&str) -> Option<Duration>) -> Self {
        let socket = Arc::new(UdpSocket::bind((address, 53)).unwrap());
        socket.set_read_timeout(Some(Duration::from_secs(1))).unwrap();
        let server = Self { address, lookups: Arc::default() };
        let lookups = Arc::downgrade(&server.lookups);
        thread::spawn(move || {
            let mut packet = [0; 512];
            while let Some(lookups) = lookups.upgrade() {
                let Ok((len, asker)) = socket.recv_from(&mut packet) else { continue };
                let query = &packet[..len];
                let label = String::from_utf8_lossy(&query[HEADER + 1..][..query[HEADER].into()]);
                if query.ends_with(&IPV4) {
                    lookups.lock().unwrap().push((label.to_string(), Instant::now()));
                }
                if let Some(delay) = delay(&label) {
                    let (socket, answer) = (Arc::clone(&socket), answer(query));
                    thread::spawn(move || {
                        thread::sleep(delay);
                        socket.send_to(&answer, asker)
                    });
                }
            }
        });
        server
    }

    /// When each lookup of a name with this first label arrived.
    pub fn lookups(&self, label: &str) -> Vec<Instant> {
        let lookups = self.lookups.lock().unwrap();
        lookups.iter().filter(|(asked, _)| asked == label).map(|(_, at)| *at).collect()
    }
}

/// `command`, in a mount namespace whose resolver asks these servers in turn, each for `timeout`.
pub fn asking(
    site: &Site,
    servers: &[&Nameserver],
    timeout: Duration,
    command: &Command,
) -> Command {
    let listed: String =
        servers.iter().map(|one| format!("nameserver {}\n", one.address)).collect();
    site.write("resolv.conf", format!("{listed}options timeout:{}\n", timeout.as_secs()));
    site.write("nsswitch.conf", "hosts: dns\n");
    let mounts =
        "for file in resolv.conf nsswitch.conf; do mount -n --bind $file /etc/$file || exit; done";
    let shell = site.after(mounts, command);
    let mut private = site.command("unshare", "--mount --propagation private");
    private.arg(shell.get_program()).args(shell.get_args());
    private
}

fn answer(query: &[u8]) -> Vec<u8> {
    let mut answer = query.to_vec();
    // A response, with recursion and no error.
    answer[2..4].copy_from_slice(&[0x81, 0x80]);
    if query.ends_with(&IPV4) {
        // One record: a pointer to the question's name, its type, no lifetime, and four bytes.
        answer[7] = 1;
        answer.extend([&[0xc0, HEADER as u8][..], &IPV4, &[0; 4], &[0, 4, 127, 0, 0, 1]].concat());
    }
    answer
}

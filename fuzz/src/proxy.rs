use std::pin::pin;
use std::task::{Context, Poll, Waker};

use tercet_proto::internal::io::net::{
    proxy_header::Addresses, proxy_header::encode, proxy_header::read,
};

/// A header is read within its bound, and what it says survives being written and read again.
pub fn proxy_header(data: &[u8]) {
    let (outcome, len) = parse(data);
    assert!(len <= 4096);
    if let Some(addresses) = outcome {
        assert_eq!(parse(&data[..len]), (outcome, len));
        assert_eq!(parse(&encode(addresses)).0, outcome);
    }
}

fn parse(data: &[u8]) -> (Option<Option<Addresses>>, usize) {
    let mut unread = data;
    let outcome = pin!(read(&mut unread)).poll(&mut Context::from_waker(Waker::noop()));
    let Poll::Ready(outcome) = outcome else { panic!("a slice never waits") };
    (outcome.ok(), data.len() - unread.len())
}

pub fn seeds() -> Vec<Vec<u8>> {
    let binary =
        ["192.0.2.1:1", "[2001:db8::1]:1", ""].map(|at| encode(at.parse().ok().map(|at| (at, at))));
    let text = ["TCP4 192.0.2.1 192.0.2.2 1 65535", "TCP6 ::1 2001:db8::1 1 2", "UNKNOWN"]
        .map(|rest| format!("PROXY {rest}\r\n").into_bytes());
    [binary, text].concat()
}

use std::time::Duration;

use tercet_proto::internal::io::net::{Endpoint, proxy::Proxy};
use tercet_proto::internal::os::text;
use tercet_proto::internal::protocol::datagram::{self, Decoder, Item};

/// The file of `tercet up`, a list of addresses, a proxy's URL and its answers, and a stream of datagrams.
pub fn outbound(data: &[u8]) {
    let (mut decoder, mut rest, mut again) = (Decoder::default(), data, Vec::new());
    while !rest.is_empty() {
        let piece = &rest[..rest.len().min(1 + usize::from(rest[0]))];
        let encode = |flow, item: Item<'_>| match item {
            Item::Datagram(bytes) => again.extend(datagram::encode(flow, bytes)),
            Item::Refused => again.extend(datagram::encode_refusal(flow)),
        };
        rest = &rest[decoder.take(piece, encode)..];
    }
    assert!(data.starts_with(&again));

    let runtime = tokio::runtime::Builder::new_current_thread().enable_time().build().unwrap();
    for url in ["http://me:hunter2@proxy", "socks5://me:hunter2@proxy", "socks5://proxy"] {
        let (proxy, mut stream) =
            (url.parse::<Proxy>().unwrap(), tokio::io::join(data, tokio::io::sink()));
        let outcome = runtime
            .block_on(async { proxy.ask(&mut stream, ("host", 1), Duration::from_secs(60)).await });
        assert!(outcome.err().is_none_or(|error| !error.to_string().contains("hunter2")));
    }

    let Ok(text) = text::decode(data) else { return };
    if let Ok(proxy) = text.parse::<Proxy>() {
        assert!(!proxy.to_string().contains('@'));
    }
    let _ = Endpoint::servers(&text);
    if let Err(error) = tercet_client::internal::parse_up(&text) {
        assert!(error.to_string().starts_with("line "), "{error}");
    }
}

pub fn seeds() -> Vec<Vec<u8>> {
    let seeds: [&[u8]; 8] = [
b"HTTP/1.1 100 Continue\r\n\r\nHTTP/1.1 407 No\r\nProxy-Authenticate: NTLM, Digest realm=\"a,b\"\r\n\r\n",
        include_bytes!("../../e2e/fixtures/release-2/tercet.toml"),
        b"HTTP/1.1 200 OK\r\nVia: proxy\r\n\r\n",
        &[5, 2, 1, 0, 5, 0, 0, 3, 1, b'a', 0, 1],
        &[5, 0, 5, 0, 0, 1, 0, 0, 0, 0, 0, 0],
        b"socks5://me:a%40b@[::1]:1080/",
        b"a,unix:/b,c,[::1]:2",
        &[0, 0, 0, 1, 0, 2, b'h', b'i', 0, 0, 0, 2, 0, 0, 0, 0, 0, 1, 0xff, 0xff],
    ];
    seeds.map(Vec::from).into()
}

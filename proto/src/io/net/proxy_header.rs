//! The PROXY protocol's header, by which a proxy says where a connection really came from.

use std::io::{self, ErrorKind};
use std::net::{IpAddr, SocketAddr};

use ppp::{v1, v2};
use tokio::io::{AsyncRead, AsyncReadExt};

/// A connection's remote and local address.
pub type Addresses = (SocketAddr, SocketAddr);

const SIGNATURE: &[u8] = v2::PROTOCOL_PREFIX;
const MAX_TEXT: usize = 107;
/// The longest version 2 header, which is enough for any balancer's extensions.
const MAX_BINARY: usize = 4096;
const LOCAL: u8 = 0x20;
const PROXY: u8 = 0x21;
const TCP_OVER_IPV4: u8 = 0x11;
const TCP_OVER_IPV6: u8 = 0x21;

/// A version 2 header.
pub fn encode(addresses: Option<Addresses>) -> Vec<u8> {
    let Some((remote, local)) = addresses else { return [SIGNATURE, &[LOCAL, 0, 0, 0]].concat() };
    let as_v6 = |ip| match ip {
        IpAddr::V4(ip) => ip.to_ipv6_mapped().octets(),
        IpAddr::V6(ip) => ip.octets(),
    };
    let (family, ips) = match (remote.ip(), local.ip()) {
        (IpAddr::V4(remote), IpAddr::V4(local)) => {
            (TCP_OVER_IPV4, [remote.octets(), local.octets()].concat())
        }
        (remote, local) => (TCP_OVER_IPV6, [as_v6(remote), as_v6(local)].concat()),
    };
    let ports = [remote.port().to_be_bytes(), local.port().to_be_bytes()].concat();
    [SIGNATURE, &[PROXY, family, 0, (ips.len() + ports.len()) as u8], &ips, &ports].concat()
}

/// Reads a header of either version, and not a byte more. One that names no IP addresses, as a
/// health check's does, gives `None`. Only a peer that sent nothing causes `UnexpectedEof`.
pub async fn read(from: &mut (impl AsyncRead + Unpin)) -> io::Result<Option<Addresses>> {
    let first = from.read_u8().await.or(Err(ErrorKind::UnexpectedEof))?;
    let addresses = match first {
        b'P' => read_text(from).await,
        b'\r' => read_binary(from).await,
        _ => Err(io::Error::other("it sent something else")),
    };
    let addresses = addresses.map_err(|error| match error.kind() {
        ErrorKind::UnexpectedEof => io::Error::other("it ended halfway"),
        _ => error,
    })?;
    let canonical = |at: SocketAddr| SocketAddr::new(at.ip().to_canonical(), at.port());
    Ok(addresses.map(|(remote, local)| (canonical(remote), canonical(local))))
}

macro_rules! addresses {
    ($named:expr) => {
        Some((
            ($named.source_address, $named.source_port).into(),
            ($named.destination_address, $named.destination_port).into(),
        ))
    };
}

async fn read_text(from: &mut (impl AsyncRead + Unpin)) -> io::Result<Option<Addresses>> {
    let mut line = vec![b'P'];
    while !line.ends_with(b"\n") && line.len() < MAX_TEXT {
        line.push(from.read_u8().await?);
    }
    let header = v1::Header::try_from(line.as_slice()).map_err(io::Error::other)?;
    Ok(match header.addresses {
        v1::Addresses::Tcp4(named) => addresses!(named),
        v1::Addresses::Tcp6(named) => addresses!(named),
        v1::Addresses::Unknown => None,
    })
}

async fn read_binary(from: &mut (impl AsyncRead + Unpin)) -> io::Result<Option<Addresses>> {
    let mut start = [b'\r'; 16];
    from.read_exact(start.split_at_mut(1).1).await?;
    // A LOCAL header's family means nothing, but the parser would want addresses to fit it.
    if let [.., LOCAL, family, _, _] = &mut start {
        *family = 0;
    }
    let mut bytes = start.to_vec();
    if let Err(v2::ParseError::Partial(_, rest)) = v2::Header::try_from(start.as_slice()) {
        if start.len() + rest > MAX_BINARY {
            return Err(io::Error::other(format!("it is longer than {MAX_BINARY} bytes")));
        }
        bytes.resize(start.len() + rest, 0);
        from.read_exact(bytes.split_at_mut(start.len()).1).await?;
    }
    let header = v2::Header::try_from(bytes.as_slice()).map_err(io::Error::other)?;
    Ok(match (header.command, header.addresses) {
        (v2::Command::Proxy, v2::Addresses::IPv4(named)) => addresses!(named),
        (v2::Command::Proxy, v2::Addresses::IPv6(named)) => addresses!(named),
        _ => None,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_kind_of_address_has_its_form() {
        let after_signature = |remote: &str, local: &str| {
            encode(remote.parse().ok().zip(local.parse().ok()))[12..].to_vec()
        };
        assert_eq!(
            after_signature("1.2.3.4:5", "6.7.8.9:256"),
            [0x21, 0x11, 0, 12, 1, 2, 3, 4, 6, 7, 8, 9, 0, 5, 1, 0]
        );
        let v6 = after_signature("[::1]:5", "[::2]:6");
        assert_eq!(
            (&v6[..4], v6[19], v6[35], &v6[36..]),
            (&[0x21, 0x21, 0, 36][..], 1, 2, &[0, 5, 0, 6][..])
        );
        assert_eq!(after_signature("", ""), [0x20, 0, 0, 0]);
    }

    #[tokio::test]
    async fn a_header_is_read_to_its_end_and_no_further() {
        let named = Some(("1.2.3.4:5".parse().unwrap(), "6.7.8.9:10".parse().unwrap()));
        let mut local_with_addresses = encode(named);
        local_with_addresses[12] = LOCAL;
        for (header, expected) in [
            (encode(named), named),
            (encode(None), None),
            (local_with_addresses, None),
            ([SIGNATURE, &[LOCAL, TCP_OVER_IPV4, 0, 0]].concat(), None),
            (b"PROXY TCP4 1.2.3.4 6.7.8.9 5 10\r\n".into(), named),
            (b"PROXY TCP6 ::ffff:1.2.3.4 ::ffff:6.7.8.9 5 10\r\n".into(), named),
            (b"PROXY UNKNOWN\r\n".into(), None),
        ] {
            let bytes = [&header[..], b"rest"].concat();
            let mut unread = &bytes[..];
            assert_eq!((read(&mut unread).await.unwrap(), unread), (expected, &b"rest"[..]));
            for len in 0..header.len() {
                let error = read(&mut &header[..len]).await.unwrap_err();
                assert_eq!(error.kind() == ErrorKind::UnexpectedEof, len == 0);
            }
        }
    }

    #[tokio::test]
    async fn an_endless_header_is_refused() {
        for start in [b"PROXY UNKNOWN ".to_vec(), [SIGNATURE, &[PROXY, 0, 0x10, 0]].concat()] {
            assert!(read(&mut start.as_slice().chain(tokio::io::repeat(b'x'))).await.is_err());
        }
    }
}

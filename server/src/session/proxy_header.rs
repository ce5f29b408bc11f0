//! The PROXY protocol's version 2 header, which tells a service where its client really is.

use std::net::{IpAddr, SocketAddr};

const SIGNATURE: &[u8] = b"\r\n\r\n\0\r\nQUIT\n";
const LOCAL: u8 = 0x20;
const PROXY: u8 = 0x21;
const TCP_OVER_IPV4: u8 = 0x11;
const TCP_OVER_IPV6: u8 = 0x21;

pub(crate) fn encode(addresses: Option<(SocketAddr, SocketAddr)>) -> Vec<u8> {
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
}

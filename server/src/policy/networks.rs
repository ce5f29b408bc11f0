//! Lists of IP networks, for the addresses that may visit and those that are proxies.

use std::{net::IpAddr, str::FromStr};

use ipnet::IpNet;
use tercet_proto::internal::protocol::name::Escaped;

#[derive(Debug, Clone, Default)]
#[cfg_attr(feature = "cli", derive(serde::Serialize, serde::Deserialize))]
pub struct Networks(Vec<IpNet>);

impl Networks {
    pub fn contains(&self, ip: Option<IpAddr>) -> bool {
        ip.is_some_and(|ip| self.0.iter().any(|network| network.contains(&ip)))
    }

    pub fn add(&mut self, more: &Self) {
        self.0.extend(&more.0);
    }
}

impl FromStr for Networks {
    type Err = String;

    fn from_str(list: &str) -> Result<Self, String> {
        let parse = |text: &str| {
            network(text.trim()).ok_or_else(|| {
                let text = Escaped(text.trim());
                format!(
                    "`{text}` is not a network such as 192.0.2.0/24, 2001:db8::/32 or 192.0.2.7"
                )
            })
        };
        list.split(',').map(parse).collect::<Result<_, _>>().map(Self)
    }
}

fn network(text: &str) -> Option<IpNet> {
    let Some((ip, prefix)) = text.split_once('/') else {
        return Some(text.parse::<IpAddr>().ok()?.to_canonical().into());
    };
    let (ip, prefix): (IpAddr, u8) = (ip.parse().ok()?, prefix.parse().ok()?);
    // An IPv4 peer is known by its IPv4 address, even on an IPv6 socket.
    let mapping = if ip.to_canonical() == ip { 0 } else { 96 };
    IpNet::new(ip.to_canonical(), prefix.checked_sub(mapping)?).ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_list_holds_the_addresses_of_its_networks() {
        let list = "10.1.2.3/8, 192.0.2.7,2001:db8::/32,::ffff:198.51.100.0/120";
        let networks: Networks = list.parse().unwrap();
        let holds = |ip: &str| networks.contains(ip.parse().ok());
        assert!(
            ["10.255.0.1", "192.0.2.7", "2001:db8:1::1", "198.51.100.9"].into_iter().all(holds)
        );
        assert!(
            !["11.0.0.1", "192.0.2.8", "2001:db9::1", "198.51.101.9", ""].into_iter().any(holds)
        );
        for wrong in
            ["", "10.0.0.0/8,", "10/8", "010.0.0.0/8", "10.0.0.0/33", "::ffff:1.2.3.4/8", "a.b"]
        {
            assert!(wrong.parse::<Networks>().is_err(), "{wrong}");
        }
    }
}

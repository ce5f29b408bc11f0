use std::net::{Ipv6Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::{fmt, str::FromStr};

use crate::protocol::wire::DEFAULT_PORT;

/// Where to listen or dial: `host:port`, `[v6]:port`, `unix:PATH` or `udp:host:port`. A name is
/// resolved at each use.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub enum Endpoint {
    Tcp { host: String, port: u16 },
    Udp { host: String, port: u16 },
    Unix(PathBuf),
}

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{0}; write host:port, [IPv6]:port or unix:PATH")]
pub struct InvalidEndpoint(&'static str);

impl Endpoint {
    /// Reads a daemon's address, whose port is optional.
    pub fn server(text: &str) -> Result<Self, InvalidEndpoint> {
        if text.parse::<Ipv6Addr>().is_ok() {
            return Ok(Self::Tcp { host: text.into(), port: DEFAULT_PORT });
        }
        Self::parse(text, Some(DEFAULT_PORT))?.dialable()?.for_streams()
    }

    /// Reads the addresses of one or more daemons, with commas between them.
    pub fn servers(text: &str) -> Result<Vec<Self>, InvalidEndpoint> {
        let mut all = Vec::new();
        for part in text.split(',') {
            match all.last_mut() {
                // A socket's path may hold commas too.
                Some(Self::Unix(path)) if Self::target(part).is_err() => {
                    path.as_mut_os_string().push(format!(",{part}"));
                }
                _ if part.starts_with("unix:") => all.push(Self::server(part)?),
                _ => all.push(Self::server(part.trim())?),
            }
        }
        Ok(all)
    }

    /// Writes what `servers` reads.
    pub fn list(all: &[Self]) -> String {
        Vec::from_iter(all.iter().map(Self::to_string)).join(",")
    }

    /// Reads an address to listen on for connections.
    pub fn stream_listener(text: &str) -> Result<Self, InvalidEndpoint> {
        Self::parse(text, None)?.for_streams()
    }

    pub fn is_udp(&self) -> bool {
        matches!(self, Self::Udp { .. })
    }

    pub fn host_and_port(&self) -> Option<(&str, u16)> {
        match self {
            Self::Tcp { host, port } | Self::Udp { host, port } => Some((host, *port)),
            Self::Unix(_) => None,
        }
    }

    pub(super) fn over_udp(self) -> Self {
        if let Self::Tcp { host, port } = self { Self::Udp { host, port } } else { self }
    }

    /// Reads an address that is to be dialled.
    pub fn target(text: &str) -> Result<Self, InvalidEndpoint> {
        Self::parse(text, None)?.dialable()
    }

    /// Whether the system is left to choose the port.
    pub fn has_free_port(&self) -> bool {
        matches!(self.host_and_port(), Some((_, 0)))
    }

    /// The same address, with a relative socket path taken to start from `folder`.
    pub fn relative_to(self, folder: &Path) -> Self {
        match self {
            Self::Unix(path) => Self::Unix(folder.join(path)),
            other => other,
        }
    }

    fn for_streams(self) -> Result<Self, InvalidEndpoint> {
        if self.is_udp() { Err(InvalidEndpoint("this address cannot be UDP")) } else { Ok(self) }
    }

    fn dialable(self) -> Result<Self, InvalidEndpoint> {
        if self.has_free_port() {
            return Err(InvalidEndpoint("port 0 cannot be dialled"));
        }
        Ok(self)
    }

    fn parse(text: &str, default_port: Option<u16>) -> Result<Self, InvalidEndpoint> {
        if let Some(path) = text.strip_prefix("unix:") {
            return match path {
                "" => Err(InvalidEndpoint("the socket path is missing")),
                _ => Ok(Self::Unix(path.into())),
            };
        }
        // With only one colon, `udp:PORT` names a host called udp.
        if let Some(rest) = text.strip_prefix("udp:").filter(|rest| rest.parse::<u16>().is_err()) {
            return match rest.starts_with("unix:") || rest.matches("udp:").count() > 1 {
                true => Err(InvalidEndpoint("udp: takes a host and a port")),
                false => Self::parse(rest, None).map(Self::over_udp),
            };
        }
        if text.contains('/') {
            return Err(InvalidEndpoint("this looks like a path or a URL"));
        }
        let is_ipv6 =
            |host: &str| host.split('%').next().is_some_and(|ip| ip.parse::<Ipv6Addr>().is_ok());
        let (host, port) = match text.strip_prefix('[').and_then(|rest| rest.split_once(']')) {
            Some((host, port)) if is_ipv6(host) => (host, port),
            Some(_) => return Err(InvalidEndpoint("the brackets do not hold an IPv6 address")),
            None if text.matches(':').count() > 1 => {
                return Err(InvalidEndpoint("an IPv6 address needs brackets"));
            }
            None if text.parse::<u16>().is_ok() => ("", text),
            None => text.split_at(text.find(':').unwrap_or(text.len())),
        };
        if host.is_empty() {
            return Err(InvalidEndpoint("the host is missing (127.0.0.1 is this machine alone)"));
        }
        if !host.chars().all(|c| c.is_ascii_alphanumeric() || ".-_:%".contains(c)) {
            return Err(InvalidEndpoint("the host is not a name or an IP address"));
        }
        let port = match port {
            "" => default_port.ok_or(InvalidEndpoint("the port is missing"))?,
            _ => (port.strip_prefix(':').and_then(|port| port.parse().ok()))
                .ok_or(InvalidEndpoint("the port is not a number up to 65535"))?,
        };
        Ok(Self::Tcp { host: host.into(), port })
    }
}

impl FromStr for Endpoint {
    type Err = InvalidEndpoint;

    fn from_str(text: &str) -> Result<Self, InvalidEndpoint> {
        Self::parse(text, None)
    }
}

impl From<SocketAddr> for Endpoint {
    fn from(address: SocketAddr) -> Self {
        Self::Tcp { host: address.ip().to_string(), port: address.port() }
    }
}

impl fmt::Display for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(if self.is_udp() { "udp:" } else { "" })?;
        match self {
            Self::Tcp { host, port } | Self::Udp { host, port } if host.contains(':') => {
                write!(f, "[{host}]:{port}")
            }
            Self::Tcp { host, port } | Self::Udp { host, port } => write!(f, "{host}:{port}"),
            Self::Unix(path) => write!(f, "unix:{}", path.display()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn addresses_print_as_they_were_written() {
        for text in
            ["db.example:5432", "127.0.0.1:0", "[::1]:80", "[fe80::1%eth0]:1", "unix:/run/a:b.sock"]
        {
            assert_eq!(text.parse::<Endpoint>().unwrap().to_string(), text);
        }
    }

    #[test]
    fn a_daemons_port_is_optional() {
        for (text, full) in
            [("host", "host:7433"), ("::1", "[::1]:7433"), ("[::1]", "[::1]:7433"), ("h:1", "h:1")]
        {
            assert_eq!(Endpoint::server(text).unwrap().to_string(), full);
        }
    }

    #[test]
    fn udp_and_lists_take_nothing_from_what_was_valid_before() {
        assert!(
            Endpoint::target("udp:[::1]:53").unwrap().is_udp()
                && !Endpoint::target("udp:53").unwrap().is_udp()
        );
        assert!(Endpoint::server("udp:host:53").is_err() && Endpoint::servers("a,").is_err());
        for (text, count, full) in [
            ("a, b:1,::1", 3, "a:7433,b:1,[::1]:7433"),
            ("unix:/a,b", 1, "unix:/a,b"),
            ("unix:/a,unix:/b,c:1", 3, "unix:/a,unix:/b,c:1"),
        ] {
            let all = Endpoint::servers(text).unwrap();
            assert_eq!((all.len(), Endpoint::list(&all).as_str()), (count, full));
        }
    }

    #[test]
    fn mistakes_are_named() {
        let cases = [
            ("host", "port is missing"),
            ("6379", "host is missing"),
            (":6379", "host is missing"),
            ("host:65536", "not a number"),
            ("[::1]80", "not a number"),
            ("::1:80", "needs brackets"),
            ("[host]:80", "brackets do not hold"),
            ("http://host:80", "URL"),
            ("/run/a.sock", "path"),
            ("unix:", "path is missing"),
            ("a b:1", "not a name"),
            ("host:0", "port 0"),
        ];
        for (text, cause) in cases {
            assert!(Endpoint::target(text).unwrap_err().to_string().contains(cause), "{text}");
        }
    }
}

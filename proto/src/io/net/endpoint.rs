use std::net::{Ipv6Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::{fmt, str::FromStr};

use crate::protocol::wire::DEFAULT_PORT;

/// Where to listen or dial: `host:port`, `[v6]:port` or `unix:PATH`. A name is resolved at each use.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub enum Endpoint {
    Tcp { host: String, port: u16 },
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
        Self::parse(text, Some(DEFAULT_PORT))?.dialable()
    }

    /// Reads an address that is to be dialled.
    pub fn target(text: &str) -> Result<Self, InvalidEndpoint> {
        Self::parse(text, None)?.dialable()
    }

    /// Whether the system is left to choose the port.
    pub fn has_free_port(&self) -> bool {
        matches!(self, Self::Tcp { port: 0, .. })
    }

    /// The same address, with a relative socket path taken to start from `folder`.
    pub fn relative_to(self, folder: &Path) -> Self {
        match self {
            Self::Unix(path) => Self::Unix(folder.join(path)),
            tcp => tcp,
        }
    }

    fn dialable(self) -> Result<Self, InvalidEndpoint> {
        if self.has_free_port() {
            Err(InvalidEndpoint("port 0 cannot be dialled"))
        } else {
            Ok(self)
        }
    }

    fn parse(text: &str, default_port: Option<u16>) -> Result<Self, InvalidEndpoint> {
        if let Some(path) = text.strip_prefix("unix:") {
            return match path {
                "" => Err(InvalidEndpoint("the socket path is missing")),
                _ => Ok(Self::Unix(path.into())),
            };
        }
        if text.contains('/') {
            return Err(InvalidEndpoint("this looks like a path or a URL"));
        }
        let (host, port) = match text.strip_prefix('[').and_then(|rest| rest.split_once(']')) {
            Some((host, port))
                if host.split('%').next().is_some_and(|ip| ip.parse::<Ipv6Addr>().is_ok()) =>
            {
                (host, port)
            }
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
        match self {
            Self::Tcp { host, port } if host.contains(':') => write!(f, "[{host}]:{port}"),
            Self::Tcp { host, port } => write!(f, "{host}:{port}"),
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

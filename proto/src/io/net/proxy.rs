//! Reaching a daemon through an HTTP or SOCKS5 proxy, which looks up the daemon's name.

use std::hash::{Hash, Hasher};
use std::{fmt, io, str::FromStr, time::Duration};

use base64::{Engine, engine::general_purpose::STANDARD};
use percent_encoding::percent_decode_str;
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt};
use tokio_socks::tcp::Socks5Stream;
use zeroize::Zeroizing;

use super::proxy_answer::{self, Answer};
use super::{endpoint::Endpoint, lookup::within};

/// A proxy's URL. It is shown without its user and password.
#[derive(Clone, PartialEq, Eq)]
pub struct Proxy {
    pub endpoint: Endpoint,
    is_socks: bool,
    login: Option<[Zeroizing<String>; 2]>,
}

/// The message repeats no part of the URL.
#[derive(Debug, thiserror::Error)]
#[error(
    "{0}; write http://HOST:PORT or socks5://HOST:PORT, with any USER:PASSWORD@ before the host"
)]
pub struct InvalidProxy(&'static str);

impl Proxy {
    pub fn has_password(&self) -> bool {
        self.login.is_some()
    }

    /// Has the proxy at the other end of `stream` join it to a host. An error completes "the proxy…".
    pub async fn ask(
        &self,
        stream: &mut (impl AsyncRead + AsyncWrite + Unpin),
        (host, port): (&str, u16),
        limit: Duration,
    ) -> io::Result<()> {
        let ask = async {
            if self.is_socks {
                self.ask_socks(stream, host, port).await
            } else {
                self.ask_http(stream, host, port).await
            }
        };
        within(limit, "connecting to it", ask).await.map_err(|error| match error.kind() {
            io::ErrorKind::Other | io::ErrorKind::TimedOut => error,
            _ => io::Error::other(
                "hung up, so it may be of another kind, or unable to reach the daemon",
            ),
        })
    }

    async fn ask_http(
        &self,
        stream: &mut (impl AsyncRead + AsyncWrite + Unpin),
        host: &str,
        port: u16,
    ) -> io::Result<()> {
        let target = Endpoint::Tcp { host: host.into(), port };
        let mut request =
            Zeroizing::new(format!("CONNECT {target} HTTP/1.1\r\nHost: {target}\r\n"));
        if let Some([user, password]) = &self.login {
            let pair = Zeroizing::new([user, ":", password].concat());
            request.reserve(2 * pair.len() + 64);
            request.push_str("Proxy-Authorization: Basic ");
            STANDARD.encode_string(pair.as_bytes(), &mut request);
            request.push_str("\r\n");
        }
        request.push_str("\r\n");
        stream.write_all(request.as_bytes()).await?;

        let Answer { code, schemes } = proxy_answer::read(stream).await?;
        let foreign = schemes.filter(|schemes| !schemes.contains(&"Basic"));
        // The proxy's own words are never shown, since they could repeat the password.
        Err(io::Error::other(match code {
            200..300 => return Ok(()),
            300..=399 | 511 => {
                format!("sent us to a web page (HTTP {code}), where the network may want a login")
            }
            407 if let Some(schemes) = foreign => format!(
                "offers only {} authentication (HTTP {code}), and tercet has only Basic; put a relay that has it in between",
                if schemes.is_empty() { "another kind of".into() } else { schemes.join(" or ") }
            ),
            401 | 407 => format!("{} (HTTP {code})", self.login_failure()),
            500.. => format!("says that it cannot reach the daemon (HTTP {code})"),
            _ => format!(
                "refused to connect to the daemon (HTTP {code}); it may allow only some ports"
            ),
        }))
    }

    async fn ask_socks(
        &self,
        stream: &mut (impl AsyncRead + AsyncWrite + Unpin),
        host: &str,
        port: u16,
    ) -> io::Result<()> {
        use tokio_socks::Error;
        let joined = match &self.login {
            Some([user, password]) => {
                Socks5Stream::connect_with_password_and_socket(stream, (host, port), user, password)
                    .await
            }
            None => Socks5Stream::connect_with_socket(stream, (host, port)).await,
        };
        Err(io::Error::other(match joined {
            Ok(_) => return Ok(()),
            Err(Error::Io(error)) => return Err(error),
            Err(
                Error::NoAcceptableAuthMethods
                | Error::PasswordAuthFailure(_)
                | Error::AuthorizationRequired,
            ) => self.login_failure().into(),
            Err(Error::ConnectionNotAllowedByRuleset) => {
                "refused to connect to the daemon, by its rules".into()
            }
            Err(
                error @ (Error::ConnectionRefused
                | Error::HostUnreachable
                | Error::NetworkUnreachable
                | Error::TtlExpired
                | Error::GeneralSocksServerFailure),
            ) => {
                format!("says that it cannot reach the daemon ({error})")
            }
            Err(error) => format!("did not answer in SOCKS5 ({error})"),
        }))
    }

    fn login_failure(&self) -> &'static str {
        if self.has_password() {
            "refused the user and password"
        } else {
            "refused us, and wants a user and password"
        }
    }
}

impl FromStr for Proxy {
    type Err = InvalidProxy;

    fn from_str(url: &str) -> Result<Self, InvalidProxy> {
        let (scheme, rest) =
            url.trim().split_once("://").ok_or(InvalidProxy("the proxy is not a URL"))?;
        let (is_socks, default_port) = match scheme.to_ascii_lowercase().as_str() {
            "http" => (false, 80),
            "socks5" | "socks5h" => (true, 1080),
            _ => return Err(InvalidProxy("that kind of proxy is not supported")),
        };
        let (login, address) =
            rest.rsplit_once('@').map_or((None, rest), |(login, at)| (Some(login), at));
        let address = address.strip_suffix('/').unwrap_or(address);
        let endpoint = Endpoint::target(address)
            .or_else(|_| Endpoint::target(&format!("{address}:{default_port}")));
        let Ok(endpoint @ Endpoint::Tcp { .. }) = endpoint else {
            return Err(InvalidProxy("the proxy's host or port is not valid"));
        };
        let decode =
            |text| Zeroizing::new(percent_decode_str(text).decode_utf8_lossy().into_owned());
        let login = login
            .map(|login| <[_; 2]>::from(login.split_once(':').unwrap_or((login, ""))).map(decode));
        if is_socks && login.iter().flatten().any(|part| !(1..=255).contains(&part.len())) {
            return Err(InvalidProxy("a SOCKS5 user and password are 1 to 255 bytes each"));
        }
        Ok(Self { endpoint, is_socks, login })
    }
}

impl Hash for Proxy {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        self.endpoint.hash(hasher);
    }
}

impl fmt::Display for Proxy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}://{}", if self.is_socks { "socks5" } else { "http" }, self.endpoint)
    }
}

impl fmt::Debug for Proxy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

//! All that passes between the two processes. They are one program, so none of it need stay stable.

use std::ffi::OsString;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::{fmt, io};

use anyhow::Result;
use clap::Parser;
use prost::{Message, Oneof};
use tercet_proto::internal::wire::{Code, Status};
use tercet_proto::internal::{handshake::AliceSuite, keygen};
use zeroize::Zeroize;

use super::{load, options::Options};
use crate::policy::Policy;

/// The network process asks the monitor. No field is a path or a command.
#[derive(Message)]
pub struct Request {
    #[prost(oneof = "Asked", tags = "1, 2, 3, 4, 5, 6")]
    pub asked: Option<Asked>,
}

#[derive(Oneof)]
pub enum Asked {
    /// Read the files, and bind the ports.
    #[prost(message, tag = 1)]
    Settings(()),
    #[prost(message, tag = 2)]
    MetricsPort(()),
    /// Leave the ports to a successor.
    #[prost(message, tag = 3)]
    Drain(()),
    #[prost(message, tag = 4)]
    Store(Store),
    #[prost(message, tag = 5)]
    Enrol(Enrol),
    /// Look a service's name up, or connect to its unix socket.
    #[prost(message, tag = 6)]
    Reach(Reach),
}

/// In each of these, `peer` is a client's fingerprint, or empty in the paper-only suite.
#[derive(Message)]
#[prost(skip_debug)]
pub struct Store {
    #[prost(string, tag = 1)]
    pub peer: String,
    #[prost(string, tag = 2)]
    pub label: String,
    #[prost(bytes, tag = 3)]
    pub key: Vec<u8>,
    #[prost(uint64, optional, tag = 4)]
    pub lifetime_ms: Option<u64>,
    #[prost(uint64, tag = 5)]
    pub handshake: u64,
}

#[derive(Message)]
#[prost(skip_debug)]
pub struct Enrol {
    #[prost(string, tag = 1)]
    pub peer: String,
    #[prost(bytes, tag = 2)]
    pub token: Vec<u8>,
}

#[derive(Message)]
pub struct Reach {
    #[prost(string, tag = 1)]
    pub peer: String,
    #[prost(string, tag = 2)]
    pub service: String,
}

/// The monitor tells the network process.
#[derive(Message)]
pub struct Order {
    #[prost(oneof = "Told", tags = "1, 2, 3")]
    pub told: Option<Told>,
}

#[derive(Oneof)]
pub enum Told {
    /// An operator's command that only it can answer.
    #[prost(string, tag = 1)]
    Command(String),
    /// The joined clients. It answers once that list is in force.
    #[prost(string, tag = 2)]
    Joined(String),
    /// How many keys have expired in this run.
    #[prost(uint64, tag = 3)]
    KeysExpired(u64),
}

/// An answer, from either. The default is a plain yes.
#[derive(Message)]
pub struct Reply {
    #[prost(message, tag = 1)]
    pub refusal: Option<Status>,
    /// What went wrong on this machine, which is not a client's business.
    #[prost(string, optional, tag = 2)]
    pub fault: Option<String>,
    #[prost(string, tag = 3)]
    pub text: String,
    #[prost(string, repeated, tag = 4)]
    pub addresses: Vec<String>,
    #[prost(message, tag = 5)]
    pub settings: Option<Settings>,
    /// Each is followed by a message for each of its sockets, which says whether that is prepared.
    #[prost(message, repeated, tag = 6)]
    pub ports: Vec<PortNote>,
}

#[derive(Message)]
#[prost(skip_debug)]
pub struct Settings {
    #[prost(bytes, repeated, tag = 1)]
    words: Vec<Vec<u8>>,
    #[prost(string, repeated, tag = 2)]
    identities: Vec<String>,
    #[prost(string, optional, tag = 3)]
    psk: Option<String>,
    #[prost(string, tag = 4)]
    authorized: String,
}

#[derive(Message)]
pub struct PortNote {
    /// What it publishes, unless it is for clients.
    #[prost(string, optional, tag = 1)]
    pub service: Option<String>,
    #[prost(bool, tag = 2)]
    pub is_activated: bool,
    /// The system chose its number.
    #[prost(bool, tag = 3)]
    pub is_chosen: bool,
    #[prost(uint32, tag = 4)]
    pub sockets: u32,
}

impl From<Asked> for Request {
    fn from(asked: Asked) -> Self {
        Self { asked: Some(asked) }
    }
}

impl Reply {
    pub fn refusing(status: Status) -> Self {
        Self { refusal: Some(status), ..Self::default() }
    }

    pub fn failing(fault: impl fmt::Display) -> Self {
        Self { fault: Some(format!("{fault:#}")), ..Self::default() }
    }

    pub fn checked(mut self) -> io::Result<Self> {
        match self.fault.take().or(self.refusal.take().map(|status| status.detail)) {
            Some(cause) => Err(io::Error::other(cause)),
            None => Ok(self),
        }
    }
}

pub fn lost(error: io::Error) -> Status {
    Status::new(Code::Failed, format_args!("the daemon cannot reach its monitor: {error}"))
}

impl Settings {
    /// With no `policy`, it holds only the options.
    pub fn new(options: &Options, policy: Option<&Policy>) -> io::Result<Self> {
        let mut settings = Self::default();
        settings.words = options.words.iter().map(|word| word.as_bytes().into()).collect();
        if let Some(Policy { suite: AliceSuite::Hybrid { identities, psk }, authorized, .. }) =
            policy
        {
            for identity in identities {
                settings.identities.push(std::mem::take(&mut *keygen::secret_line(identity)?));
            }
            settings.psk = psk.as_ref().map(|psk| std::mem::take(&mut *keygen::psk_line(psk)));
            settings.authorized = authorized.to_text();
        }
        Ok(settings)
    }

    pub fn options(&self) -> Result<Options> {
        Ok(Options::try_parse_from(self.words.iter().cloned().map(OsString::from_vec))?)
    }

    pub fn policy(&self, options: &Options) -> Result<Policy> {
        let identities =
            self.identities.iter().map(|line| line.parse()).collect::<Result<_, _>>()?;
        let suite = match options.insecure_paper_only {
            true => AliceSuite::InsecurePaperOnly,
            false => AliceSuite::Hybrid {
                identities,
                psk: self.psk.as_deref().map(str::parse).transpose()?,
            },
        };
        Ok(load::assemble(options, suite, self.authorized.parse()?))
    }
}

/// These hold secrets, which are wiped and never shown.
macro_rules! secretive {
    ($($message:ident: $($field:ident),+;)*) => {$(
        impl Drop for $message {
            fn drop(&mut self) {
                $(self.$field.zeroize();)+
            }
        }

        impl fmt::Debug for $message {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str(stringify!($message))
            }
        }
    )*};
}

secretive! { Store: key; Enrol: token; Settings: identities, psk; }

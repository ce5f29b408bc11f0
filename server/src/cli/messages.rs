//! All that passes between the two processes. They are one program, so none of it need stay stable.
//! Some messages hold secrets, so those fields wipe themselves and no message can be printed.

use std::{fmt, io, sync::Arc};

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};
use tercet_proto::internal::os::{keyfile::Line, keygen};
use tercet_proto::internal::protocol::{handshake::AliceSuite, wire::Code, wire::Status};
use tercet_proto::{Fingerprint, Name};
use zeroize::Zeroizing;

use super::{load, options::Options};
use crate::clients::rules::join::Applicant;
use crate::policy::joined::{self, Difference};
use crate::policy::{Policy, entry::Entry};

/// What the network process asks of the monitor. No field is a path or a command. A `peer` is the
/// client's fingerprint, which the paper-only suite lacks.
#[derive(Serialize, Deserialize)]
pub enum ToMonitor {
    /// Read the files, and bind the ports.
    Configuration,
    MetricsPort,
    /// Leave the ports to a successor.
    Drain,
    Store {
        peer: Option<Fingerprint>,
        label: Option<Name>,
        key: Zeroizing<Vec<u8>>,
        lifetime_ms: Option<u64>,
        handshake: u64,
    },
    Enrol {
        applicant: Applicant,
        token: Zeroizing<Vec<u8>>,
    },
    /// Look a service's name up, or connect to its unix socket.
    Reach {
        peer: Option<Fingerprint>,
        service: Name,
    },
    /// Take up the clients that have joined at another daemon of the state folder.
    LookForClients,
    /// Take one `Report` after another in this conversation, and answer each.
    Reports,
}

/// What the monitor asks of the network process.
#[derive(Serialize, Deserialize)]
pub enum ToNetwork {
    /// Say whether it is serving or draining.
    State,
    /// Report on itself. Only the monitor knows how many keys are being stored, and how many may be.
    Status {
        keys_being_stored: (usize, usize),
    },
    Reload,
    /// Put this list of joined clients in force, and only then answer.
    Joined(Joined),
    /// Send what the sessions have seen, without waiting for the next report.
    Report,
    /// Note how many keys have expired in this run.
    KeysExpired(u64),
}

/// An answer, from either process.
#[derive(Serialize, Deserialize)]
pub enum Reply {
    Done,
    /// The status is for the client, and the private cause only for the log.
    Refused(#[serde(with = "StatusFields")] Status, Option<String>),
    /// What went wrong on this machine, which is not a client's business.
    Failed(String),
    /// The monitor's first message. The network process needs it to start its log and its sandbox.
    Options(Box<Options>),
    /// The settings of a start or a reload. Their ports follow in further messages.
    Configuration(Box<Configuration>),
    /// A service's address in the monitor's settings, and the IP addresses that it stands for.
    Reached {
        endpoint: String,
        addresses: Result<Vec<String>, String>,
    },
    /// The answer to an operator's command.
    Json(String),
}

#[derive(Serialize, Deserialize)]
#[serde(remote = "Status")]
struct StatusFields {
    code: i32,
    detail: String,
    resume_ms: u64,
    run: u64,
}

/// The options, and the contents of the files that they name.
#[derive(Serialize, Deserialize)]
pub struct Configuration {
    pub options: Options,
    /// The settings that have changed since the start, and that a reload cannot apply.
    pub needs_restart: Vec<String>,
    identities: Vec<Zeroizing<String>>,
    psk: Option<Zeroizing<String>>,
    authorized: String,
    joined: Joined,
}

/// A version of the list of joined clients.
#[derive(Serialize, Deserialize)]
pub struct Joined {
    /// The version to which these are changes, unless they are the whole list.
    pub base: Option<u64>,
    pub version: u64,
    /// Each key's name and options, or `None` if it is gone.
    changes: Vec<(Fingerprint, Option<String>)>,
}

/// A list of these is followed by one empty message for each socket, which carries its descriptor.
#[derive(Serialize, Deserialize)]
pub struct PortNote {
    /// What the port publishes, unless it is for clients.
    pub service: Option<Name>,
    /// Whether the system chose the port's number.
    pub is_chosen: bool,
    pub sockets: usize,
}

impl Joined {
    pub fn of(policy: &Policy, since: Option<&Policy>) -> Self {
        let none = joined::Joined::default();
        let changes = policy.joined.changes_since(since.map_or(&none, |it| &it.joined));
        let changes =
            changes.into_iter().map(|(key, entry)| (key, entry.map(|it| it.to_string()))).collect();
        Self { base: since.map(|it| it.joined_version), version: policy.joined_version, changes }
    }

    pub fn differences(&self) -> Result<Vec<Difference>> {
        let read = |text: &String| {
            anyhow::Ok(Arc::new(Entry::read(
                &mut Line::new(1, text).context("a client has no name")?,
            )?))
        };
        self.changes
            .iter()
            .map(|(key, text)| Ok((*key, text.as_ref().map(read).transpose()?)))
            .collect()
    }
}

impl Reply {
    pub fn failing(fault: impl fmt::Display) -> Self {
        Self::Failed(format!("{fault:#}"))
    }

    pub fn done(self) -> io::Result<()> {
        if let Self::Done = self { Ok(()) } else { Err(self.into_error()) }
    }

    /// For a reply that is not the one which was hoped for.
    pub fn into_error(self) -> io::Error {
        match self {
            Self::Failed(cause) | Self::Refused(Status { detail: cause, .. }, _) => {
                io::Error::other(cause)
            }
            _ => io::Error::other("the daemon's other process answered another question"),
        }
    }
}

pub fn lost(error: io::Error) -> Status {
    Status::new(Code::Failed, format_args!("the daemon cannot reach its monitor: {error}"))
}

impl Configuration {
    pub fn new(options: &Options, at_start: &Options, policy: &Policy) -> io::Result<Self> {
        let (identities, psk) = match &policy.suite {
            AliceSuite::Hybrid { identities, psk } => (&identities[..], psk.as_ref()),
            AliceSuite::InsecurePaperOnly => (&[][..], None),
        };
        Ok(Self {
            options: options.clone(),
            needs_restart: options.needing_restart(at_start),
            identities: identities.iter().map(keygen::secret_line).collect::<Result<_, _>>()?,
            psk: psk.map(keygen::psk_line),
            authorized: policy.authorized.to_text(),
            joined: Joined::of(policy, None),
        })
    }

    pub fn policy(&self) -> Result<Policy> {
        let identities = self.identities.iter().map(|it| it.parse()).collect::<Result<_, _>>()?;
        let psk = self.psk.as_ref().map(|line| line.parse()).transpose()?;
        let suite = match self.options.insecure_paper_only {
            true => AliceSuite::InsecurePaperOnly,
            false => AliceSuite::Hybrid { identities, psk },
        };
        let mut policy = load::assemble(&self.options, suite, self.authorized.parse()?);
        policy.joined.extend(self.joined.differences()?);
        policy.joined_version = self.joined.version;
        Ok(policy)
    }
}

//! What a long-running command is to do: its entries, checked, and the keys that they need.

use std::collections::{HashMap, HashSet};
use std::{path::Path, time::Duration};

use anyhow::{Result, anyhow};
use clap::error::ErrorKind;
use tercet_proto::Name;
use tercet_proto::internal::io::{net::Endpoint, net::Plan, relay::Relay};
use tercet_proto::internal::os::{staged::real_file, text::Files};
use tercet_proto::internal::program::log;

use super::arguments::{
    DaemonArguments, ForwardArguments, KeyArguments, LastingArguments, PublishArguments,
    TunnelArguments,
};
use super::{clashes::Claims, connection_config::ConnectionConfig};
use crate::keyring::Keys;

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub enum Job {
    Forward(ForwardArguments),
    Publish(PublishArguments),
    Key(KeyArguments),
}

/// What an entry does. A reload leaves an entry running if its spec has not changed.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Spec {
    pub job: Job,
    pub config: ConnectionConfig,
}

#[derive(Clone)]
pub struct Entry {
    pub spec: Spec,
    /// The entry's file and line, if it came from a file.
    pub place: Option<String>,
    /// For a forward, where it is to listen.
    pub plans: Vec<Plan>,
}

#[derive(Default)]
pub struct Loaded {
    pub entries: Vec<Entry>,
    keys: HashMap<ConnectionConfig, Option<Keys>>,
    pub metrics: Option<Endpoint>,
    pub log_format: Option<log::Format>,
}

impl Loaded {
    /// Reads files and looks up names, so it may block.
    pub fn new(jobs: Vec<(Job, Option<String>)>, files: &Files) -> Result<Self> {
        let (mut loaded, mut claims) = (Self::default(), Claims::default());
        for (job, place) in jobs {
            let added = loaded.add(job, &place, files, &mut claims);
            added.map_err(|error| placed(error, &place))?;
        }
        let key_files = loaded.keys.keys().flat_map(|config| config.files_in_use().0);
        let key_files: HashSet<_> = key_files.map(|file| real_file(&file)).collect();
        for entry in &loaded.entries {
            let Job::Key(key) = &entry.spec.job else { continue };
            key.check_out(|out| key_files.contains(&real_file(out)))
                .map_err(|error| placed(error, &entry.place))?;
        }
        Ok(loaded)
    }

    pub fn keys(&self, config: &ConnectionConfig) -> Option<Keys> {
        self.keys.get(config)?.clone()
    }

    pub fn uses(&self, config: &ConnectionConfig) -> bool {
        self.keys.contains_key(config)
    }

    fn add(
        &mut self,
        job: Job,
        place: &Option<String>,
        files: &Files,
        claims: &mut Claims,
    ) -> Result<()> {
        job.check()?;
        let config = job
            .tunnel()
            .map_or_else(|| ConnectionConfig::find(job.daemon()), ConnectionConfig::for_tunnel)?;
        if !self.uses(&config) {
            self.keys.insert(config.clone(), config.keys(files)?);
        }
        let (mut plans, line) = (Vec::new(), place.as_deref().unwrap_or_default());
        match &job {
            Job::Forward(ForwardArguments { listen, .. }) => {
                let planned = listen.iter().map(|at| Plan::new(at, listen, None));
                plans = planned.collect::<Result<_, _>>()?;
                claims.listeners(&plans, line)
            }
            Job::Publish(publish) => claims.publication(publish, &config.addresses, line),
            Job::Key(key) => claims.key(key, &config.addresses, line),
        }?;
        self.entries.push(Entry { spec: Spec { job, config }, place: place.clone(), plans });
        Ok(())
    }
}

/// Says which entry of a file an error belongs to. It is then no longer a matter of usage.
pub fn placed(error: anyhow::Error, place: &Option<String>) -> anyhow::Error {
    let Some(place) = place else { return error };
    let cause = format!("{error:#}");
    let cause = cause.trim_start_matches("error: ").split("\n\n").next().unwrap_or_default();
    let cause = Vec::from_iter([""].into_iter().chain(cause.lines().map(str::trim))).join(" ");
    // In a file, a flag is a key with no dashes.
    anyhow!("{place}:{}", cause.replace(" --", " ").replace("'--", "'"))
}

pub fn unix_path(endpoint: &Endpoint) -> Option<&Path> {
    if let Endpoint::Unix(path) = endpoint { Some(path) } else { None }
}

impl Entry {
    /// The files of the unix sockets that the entry listens on.
    pub fn socket_files(&self) -> impl Iterator<Item = &Path> {
        self.plans.iter().filter_map(|plan| unix_path(&plan.endpoint))
    }
}

impl Job {
    pub fn kind(&self) -> &'static str {
        match self {
            Self::Forward(_) => "forward",
            Self::Publish(_) => "publish",
            Self::Key(_) => "key",
        }
    }

    /// The job's service or label.
    pub fn name(&self) -> &str {
        match self {
            Self::Forward(ForwardArguments { tunnel, .. })
            | Self::Publish(PublishArguments { tunnel, .. }) => tunnel.service.as_str(),
            Self::Key(key) => key.label.as_ref().map_or("", Name::as_str),
        }
    }

    pub fn daemon(&self) -> &DaemonArguments {
        match self {
            Self::Forward(ForwardArguments { tunnel, .. })
            | Self::Publish(PublishArguments { tunnel, .. }) => &tunnel.daemon,
            Self::Key(key) => &key.daemon,
        }
    }

    /// The same job, wherever its server is.
    pub fn without_addresses(&self) -> Self {
        self.clone().with_addresses(Vec::new())
    }

    pub fn with_addresses(mut self, addresses: Vec<Endpoint>) -> Self {
        match &mut self {
            Self::Forward(ForwardArguments { tunnel, .. })
            | Self::Publish(PublishArguments { tunnel, .. }) => tunnel.daemon.addresses = addresses,
            Self::Key(key) => key.daemon.addresses = addresses,
        }
        self
    }

    pub fn tunnel(&self) -> Option<&TunnelArguments> {
        match self {
            Self::Forward(forward) => Some(&forward.tunnel),
            Self::Publish(publish) => Some(&publish.tunnel),
            Self::Key(_) => None,
        }
    }

    pub fn lasting(&self) -> Option<&LastingArguments> {
        match self {
            Self::Forward(forward) => Some(&forward.lasting),
            Self::Publish(publish) => Some(&publish.lasting),
            Self::Key(_) => None,
        }
    }

    pub fn drain_timeout(&self) -> Duration {
        self.lasting().map_or(crate::tunnel::rotate::STOP_GRACE, |it| it.drain_timeout)
    }

    /// Checks what no single flag can.
    pub fn check(&self) -> Result<(), clap::Error> {
        let cause = match self {
            Self::Key(key) => return key.check(),
            Self::Forward(ForwardArguments { listen, .. })
                if listen.iter().any(Endpoint::is_udp) && !listen.iter().all(Endpoint::is_udp) =>
            {
                "a service is TCP or UDP, so either every --listen has udp: or none has"
            }
            Self::Publish(publish) if publish.tunnel.daemon.insecure_paper_only => {
                "only a listed identity may publish; give --server-key in place of --insecure-paper-only"
            }
            Self::Publish(publish) if publish.proxy_protocol && publish.target.is_udp() => {
                "--proxy-protocol is not for a UDP target"
            }
            _ => return Ok(()),
        };
        Err(clap::Error::raw(ErrorKind::ArgumentConflict, format!("{cause}\n")))
    }
}

impl TunnelArguments {
    pub fn relay(&self) -> Relay<'static> {
        Relay {
            half_close_timeout: self.half_close_timeout,
            dead_peer_timeout: self.daemon.timeouts.dead_peer_timeout,
            meter: None,
        }
    }
}

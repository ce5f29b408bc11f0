//! Finds entries that would undo each other's work, in a time that grows only as their number does.

use std::collections::HashMap;
use std::path::PathBuf;

use anyhow::{Result, bail};
use tercet_proto::Name;
use tercet_proto::internal::io::net::{Endpoint, Plan};
use tercet_proto::internal::os::staged::real_file;

use super::arguments::{KeyArguments, PublishArguments};

/// What the entries so far have taken, each with its place in the file.
#[derive(Default)]
pub struct Claims {
    sole: HashMap<Claim, String>,
    by_port: HashMap<u16, Vec<(Plan, String)>>,
}

#[derive(PartialEq, Eq, Hash)]
enum Claim {
    Out(PathBuf),
    /// A key's label, and one of the server's addresses.
    Label(Option<Name>, Endpoint),
    /// A service, its target, and one of the server's addresses.
    Publication(Name, Endpoint, Endpoint),
    Socket(Endpoint),
}

impl Claims {
    pub fn key(&mut self, key: &KeyArguments, server: &[Endpoint], place: &str) -> Result<()> {
        let out = key.out.as_deref().map(|out| Claim::Out(real_file(out)));
        self.take(out.into_iter().collect(), "it has the same `out` as", place)?;
        let labels = server.iter().map(|at| Claim::Label(key.label.clone(), at.clone()));
        self.take(labels.collect(), "it would replace the same label as", place)
    }

    pub fn publication(
        &mut self,
        publish: &PublishArguments,
        server: &[Endpoint],
        place: &str,
    ) -> Result<()> {
        let claim = |at: &Endpoint| {
            Claim::Publication(publish.tunnel.service.clone(), publish.target.clone(), at.clone())
        };
        self.take(server.iter().map(claim).collect(), "it repeats", place)
    }

    pub fn listeners(&mut self, plans: &[Plan], place: &str) -> Result<()> {
        const CLASH: &str = "it listens on the same address as";
        let port = |plan: &Plan| plan.endpoint.host_and_port().map(|(_, port)| port);
        let sockets = plans.iter().filter(|plan| port(plan).is_none());
        let sockets = sockets.map(|plan| Claim::Socket(plan.endpoint.clone()));
        self.take(sockets.collect(), CLASH, place)?;
        let fixed = plans.iter().filter_map(|plan| Some((port(plan).filter(|it| *it != 0)?, plan)));
        for (port, plan) in fixed.clone() {
            let mut others = self.by_port.get(&port).into_iter().flatten();
            if let Some((_, other)) = others.find(|(other, _)| plan.overlaps(other)) {
                bail!("{CLASH} the entry at {other}");
            }
        }
        fixed.for_each(|(port, plan)| {
            self.by_port.entry(port).or_default().push((plan.clone(), place.into()))
        });
        Ok(())
    }

    fn take(&mut self, claims: Vec<Claim>, clash: &str, place: &str) -> Result<()> {
        if let Some(other) = claims.iter().find_map(|claim| self.sole.get(claim)) {
            bail!("{clash} the entry at {other}");
        }
        self.sole.extend(claims.into_iter().map(|claim| (claim, place.into())));
        Ok(())
    }
}

//! `tercetd status` and the other commands, which ask the running daemon.

use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use serde_json::Value;
use tercet_proto::Name;

use super::socket::{self, AdminRequest, PATIENCE};
use super::{offline::Offline, show};
use crate::cli::commands::{AdminCommand, Invite};
use crate::cli::options::Options;

const DEFAULT_LIFETIME: Duration = Duration::from_secs(3600);

/// The daemon's socket, and its state folder in its place if it is down.
struct Daemon {
    socket: PathBuf,
    offline: Option<Offline>,
}

pub fn run(command: &AdminCommand, flags: &Options) -> Result<()> {
    let daemon = Daemon::find(command, flags)?;
    let report = |request, json: bool, show: fn(&Value) -> String| {
        let report = daemon.ask(&request, PATIENCE)?;
        print(&if json { format!("{report}\n") } else { show(&report) })
    };
    match command {
        AdminCommand::Status { json } => report(AdminRequest::Status, *json, show::status),
        AdminCommand::Clients { json } => report(AdminRequest::Clients, *json, show::clients),
        AdminCommand::Invite(invite) => daemon.invite(invite),
        AdminCommand::Reload => daemon.reload(),
        AdminCommand::Set(set) => {
            let request =
                AdminRequest::Set { name: set.name.clone(), options: set.access.options() };
            let answer = daemon.ask(&request, 3 * PATIENCE)?;
            advise(&show::unknown(&answer));
            daemon.announce(&format!("the daemon has changed {}", set.name))?;
            print(&show::changed(&answer))
        }
        AdminCommand::Revoke { names, with_clients } => daemon.revoke(names, *with_clients),
    }
}

impl Daemon {
    fn find(command: &AdminCommand, flags: &Options) -> Result<Self> {
        let socket = socket::find(flags)?;
        let is_listing = matches!(command, AdminCommand::Clients { .. });
        let works_offline =
            is_listing || matches!(command, AdminCommand::Set(_) | AdminCommand::Revoke { .. });
        let state = (works_offline && socket::is_vacant(&socket))
            .then(|| socket::find_state(flags))
            .flatten();
        let Some((state, config)) = state else { return Ok(Self { socket, offline: None }) };
        let own = socket::in_state(&state);
        if own.exists() && !socket::is_vacant(&own) {
            return Ok(Self { socket: own, offline: None });
        }
        // A folder that no daemon has used is more likely a slip than an empty list.
        let is_used = crate::clients::FILES.iter().any(|name| state.join(name).exists());
        let offline =
            is_used.then(|| Offline::open(&state, config.as_deref(), !is_listing)).transpose()?;
        Ok(Self { socket, offline })
    }

    fn ask(&self, request: &AdminRequest, patience: Duration) -> Result<Value> {
        let answer = match &self.offline {
            Some(offline) => offline.answer(request)?,
            None => socket::call(&self.socket, request, patience)?,
        };
        if let Some(cause) = answer.get("audit_failure").and_then(Value::as_str) {
            advise(&format!(
                "warning: {cause}; this change's line waits in memory, and is lost if the daemon stops first\n"
            ));
        }
        Ok(answer)
    }

    fn reload(&self) -> Result<()> {
        let reloaded = self.ask(&AdminRequest::Reload, 3 * PATIENCE)?;
        tell_predecessors(&self.socket, &AdminRequest::Reload, "the daemon has reloaded")?;
        if let Some(damage) = reloaded.get("damage").and_then(Value::as_str) {
            bail!(
                "{damage}; the joined clients stay as they were, and the other settings are in force"
            );
        }
        let left = show::needing_restart(&reloaded);
        if !left.is_empty() {
            bail!("a restart is needed for {left}; the other settings are in force");
        }
        print("reloaded\n")
    }

    fn invite(&self, invite: &Invite) -> Result<()> {
        let is_endless = invite.expires == Some(Duration::MAX);
        ensure!(
            !is_endless || invite.uses.is_some(),
            "--expires never is only for an invitation with --uses"
        );
        let request = AdminRequest::Invite {
            name: invite.name.clone(),
            address: invite.address.clone(),
            options: invite.options(),
            lifetime_ms: invite
                .expires
                .unwrap_or(DEFAULT_LIFETIME)
                .as_millis()
                .try_into()
                .unwrap_or(u64::MAX),
        };
        // The flags have been checked here, so only an older daemon finds fault with the options.
        let answer = self.ask(&request, 3 * PATIENCE).map_err(|error| match error.to_string() {
            cause if cause.starts_with("the options, ") => {
                anyhow!("the running daemon is older than this program, and lacks groups, patterns, dates and reusable invitations; restart it")
            }
            _ => error,
        })?;
        let invitation =
            answer.get("invitation").and_then(Value::as_str).context("no invitation came")?;
        writeln!(io::stdout(), "{invitation}")
            .context("cannot print the invitation; run this again")?;
        advise(&show::advice(invite.name.as_str(), &answer));
        Ok(())
    }

    /// A name that fails does not spare those after it.
    fn revoke(&self, names: &[Name], with_clients: bool) -> Result<()> {
        let (mut output, mut failures) = (String::new(), Vec::<String>::new());
        for name in names {
            match self.ask(&AdminRequest::Revoke { name: name.clone(), with_clients }, 3 * PATIENCE)
            {
                Ok(answer) => {
                    let (done, advice) = show::revoked(name.as_str(), &answer);
                    output += &done;
                    advise(&advice);
                }
                Err(error) => failures.push(format!("{error:#}")),
            }
        }
        failures.dedup();
        // Predecessors are told even after a failure, since an earlier try may have stopped at this point.
        let told = self.announce(&format!("the daemon has revoked {}", names.join(", ")));
        if failures.is_empty() {
            return told.and_then(|()| print(&output));
        }
        failures.extend(told.err().filter(|_| !output.is_empty()).map(|error| error.to_string()));
        print(&output)?;
        bail!("{}", failures.join("; "))
    }

    /// Has every other daemon of the state folder take up a change.
    fn announce(&self, done: &str) -> Result<()> {
        let own = self.offline.as_ref().map(|offline| socket::in_state(&offline.state));
        if let Some(own) = &own {
            // A daemon may have started since we found none.
            let _ = socket::call(own, &AdminRequest::ReadJoined, 3 * PATIENCE);
        }
        let mut sockets = own.iter().chain([&self.socket]);
        sockets.try_for_each(|socket| tell_predecessors(socket, &AdminRequest::ReadJoined, done))
    }
}

fn tell_predecessors(path: &Path, request: &AdminRequest, done: &str) -> Result<()> {
    for draining in socket::predecessors(path) {
        // A predecessor that has exited meanwhile serves nobody, so its silence is no failure.
        if let Err(error) = socket::call(&draining, request, 3 * PATIENCE)
            && !socket::is_leaving(path, &draining)
        {
            bail!("{done}, but not its predecessor, which is still draining: {error}");
        }
    }
    Ok(())
}

fn print(output: &str) -> Result<()> {
    match io::stdout().write_all(output.as_bytes()) {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
        written => Ok(written?),
    }
}

fn advise(advice: &str) {
    let _ = io::stderr().write_all(advice.as_bytes());
}

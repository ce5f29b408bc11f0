//! `tercetd status` and the other commands, which ask the running daemon.

use std::io::{self, Write};
use std::path::Path;

use anyhow::{Context, Result, bail};
use serde_json::Value;

use super::show;
use super::socket::{self, AdminRequest, PATIENCE};
use crate::cli::options::{AdminCommand, Invite, Options};

pub fn run(command: &AdminCommand, flags: &Options) -> Result<()> {
    let path = socket::find(flags)?;
    let report = |request, json: bool, show: fn(&Value) -> String| {
        let report = socket::call(&path, &request, PATIENCE)?;
        anyhow::Ok(if json { format!("{report}\n") } else { show(&report) })
    };
    let output = match command {
        AdminCommand::Status { json } => report(AdminRequest::Status, *json, show::status)?,
        AdminCommand::Clients { json } => report(AdminRequest::Clients, *json, show::clients)?,
        AdminCommand::Invite(invite) => return self::invite(&path, invite),
        AdminCommand::Reload => {
            let reloaded = socket::call(&path, &AdminRequest::Reload, 3 * PATIENCE)?;
            tell_predecessors(&path, &AdminRequest::Reload, "the daemon has reloaded")?;
            let left = show::needing_restart(&reloaded);
            if !left.is_empty() {
                bail!("a restart is needed for {left}; the other settings are in force");
            }
            "reloaded\n".into()
        }
        AdminCommand::Revoke { name } => {
            let request = AdminRequest::Revoke { name: name.clone() };
            let revoked = socket::call(&path, &request, 3 * PATIENCE);
            // Predecessors are told even after a failure, since an earlier try may have stopped at this
            // point.
            let done = format!("the daemon has revoked {name}");
            let told = tell_predecessors(&path, &AdminRequest::ReadJoined, &done);
            let was_client = revoked?.get("was_client").is_some_and(|it| it == true);
            told?;
            let done = if was_client { "revoked" } else { "withdrew the invitation for" };
            format!("{done} {name}\n")
        }
    };
    match io::stdout().write_all(output.as_bytes()) {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
        written => Ok(written?),
    }
}

fn invite(path: &Path, invite: &Invite) -> Result<()> {
    let services =
        invite.services.as_ref().map(|lists| format!("services={}", lists.concat().join(",")));
    let (publish, keys) = (invite.publish.concat().join(","), &invite.keys);
    let request = AdminRequest::Invite {
        name: invite.name.clone(),
        address: invite.address.clone(),
        options: format!("{} publish={publish} keys={keys}", services.unwrap_or_default()),
        lifetime_ms: invite.expires.as_millis() as u64,
    };
    let answer = socket::call(path, &request, 3 * PATIENCE)?;
    let invitation =
        answer.get("invitation").and_then(Value::as_str).context("no invitation came")?;
    writeln!(io::stdout(), "{invitation}")
        .context("cannot print the invitation; run this again")?;
    let _ = io::stderr().write_all(show::advice(invite.name.as_str(), &answer).as_bytes());
    Ok(())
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

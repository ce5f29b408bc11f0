//! `tercetd status` and `tercetd reload`.

use std::io::{self, Write};

use anyhow::{Result, bail, ensure};

use super::show;
use super::socket::{self, PATIENCE};
use crate::cli::options::{Options, Request};

pub fn run(request: &Request, flags: &Options) -> Result<()> {
    let path = socket::find(flags)?;
    let output = match request {
        Request::Status { json } => {
            let report = socket::call(&path, "status", PATIENCE)?;
            if *json { format!("{report}\n") } else { show::status(&report) }
        }
        Request::Reload => {
            let left = show::needing_restart(&socket::call(&path, "reload", 3 * PATIENCE)?);
            for draining in socket::predecessors(&path) {
                // One that has exited meanwhile serves nobody.
                if let Err(error) = socket::call(&draining, "reload", 3 * PATIENCE)
                    && socket::predecessors(&path).contains(&draining)
                {
                    bail!(
                        "the daemon has reloaded, but not its predecessor, who is still draining: {error}"
                    );
                }
            }
            ensure!(
                left.is_empty(),
                "a restart is needed for {left}; the other settings are in force"
            );
            "reloaded\n".into()
        }
    };
    match io::stdout().write_all(output.as_bytes()) {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
        written => Ok(written?),
    }
}

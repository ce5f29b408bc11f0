//! The listening sockets that a long-running command has before its entries start.

use anyhow::{Result, ensure};
use tercet_proto::internal::io::net::{Detached, Listener};
use tercet_proto::internal::os::systemd::{self, Passed};
use tokio::runtime::Builder;
use tracing::warn;

use super::spec::{Job, Loaded};

#[derive(Default)]
pub struct Sockets {
    /// A lone forward's sockets, and whether a socket unit holds them.
    pub lone: Option<(Vec<Detached>, bool)>,
    /// Sockets that any entry may take, if it listens on their address.
    pub spare: Vec<Detached>,
}

impl Sockets {
    pub fn passed() -> Result<Self> {
        let Passed { activated, kept } = systemd::passed()?;
        Ok(Self { lone: None, spare: activated.into_iter().chain(kept).collect() })
    }

    /// Binds a lone forward's sockets now, since a confined process may not bind.
    pub fn for_lone_entry(loaded: &Loaded) -> Result<Self> {
        let Some((Job::Forward(forward), plans)) =
            loaded.entries.first().map(|it| (&it.spec.job, &it.plans))
        else {
            return Ok(Self::default());
        };
        let Passed { activated, kept } = systemd::passed()?;
        if !activated.is_empty() {
            if !plans.is_empty() {
                warn!("--listen is ignored, since systemd has passed in a socket");
            }
            return Ok(Self { lone: Some((activated, true)), spare: Vec::new() });
        }
        ensure!(!plans.is_empty(), "no socket was passed in; give --listen ADDR");
        let runtime = Builder::new_current_thread().enable_io().build()?;
        let _inside = runtime.enter();
        let bound = Listener::attach(kept)?.successors(plans, forward.socket_mode.0)?;
        Ok(Self { lone: Some((bound.detach()?, false)), spare: Vec::new() })
    }
}

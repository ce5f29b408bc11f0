//! `clients`, `set` and `revoke` while no daemon is running, which work on the state folder itself.

use std::io::{self, Write};
use std::{path::Path, path::PathBuf, sync::Arc};

use anyhow::{Context, Result, bail};
use serde_json::Value;
use tercet_proto::internal::os::{owner, text::Files};
use tercet_proto::internal::protocol::handshake::AliceSuite;
use tokio::runtime::{Builder, Runtime};

use super::{clients, socket::AdminRequest};
use crate::audit::log::{AuditLog, LogFile};
use crate::cli::{config, load};
use crate::clients::{ClientStore, Stored, UNLOGGED, folder::Folder};
use crate::lifecycle::Lifecycle;
use crate::policy::{Policy, authorized::AuthorizedKeys};

pub struct Offline {
    /// The folder, by the path that now reaches it.
    pub state: PathBuf,
    store: ClientStore,
    audit: AuditLog,
    /// Whether the daemon's groups, services and authorized keys could be read.
    has_settings: bool,
    runtime: Runtime,
}

impl Offline {
    /// From here on, root acts as the folder's owner.
    pub fn open(state: &Path, config: Option<&Path>, will_write: bool) -> Result<Self> {
        // A mistake in those files must not block a revocation.
        let settings = config.and_then(|path| {
            settings(path).inspect_err(|error| note(format!("warning: {error:#}"))).ok()
        });
        let without = if settings.is_some() {
            ""
        } else {
            ", without its groups and authorized keys, which --config gives"
        };
        note(format!("no daemon is running, so this uses {} itself{without}", state.display()));

        let state = owner::become_owner_of(state)
            .with_context(|| format!("cannot use {}", state.display()))?;
        let (folder, members) = Folder::read(&state)?;
        folder.warnings(&members).iter().for_each(|warning| note(format!("warning: {warning}")));
        let audit = AuditLog::default();
        if will_write {
            audit.switch_to(LogFile::open(&state.join(UNLOGGED)).inspect_err(warn_of_audit).ok());
        }
        let has_settings = settings.is_some();
        let life = Lifecycle::new(
            settings.unwrap_or_else(|| Policy::new(no_identity(), AuthorizedKeys::default())),
        );
        let store = ClientStore::new(
            Arc::new(life),
            audit.clone(),
            Stored { folder: Some(folder), members },
        );
        Ok(Self {
            state,
            store,
            audit,
            has_settings,
            runtime: Builder::new_current_thread().enable_time().build()?,
        })
    }

    pub fn answer(&self, request: &AdminRequest) -> Result<Value> {
        self.runtime.block_on(async {
            let mut answer = match request {
                AdminRequest::Clients => clients::list(&self.store).await,
                AdminRequest::Set { name, options } => {
                    clients::set(&self.store, name, options).await
                }
                AdminRequest::Revoke { name, with_clients } => {
                    clients::revoke(&self.store, name, *with_clients).await
                }
                _ => bail!("this command needs a running daemon"),
            }?;
            let _ = self.audit.write().await.inspect_err(warn_of_audit);
            // Without the settings, every name would seem unknown.
            answer.get_mut("unknown").filter(|_| !self.has_settings).map(Value::take);
            Ok(answer)
        })
    }
}

fn settings(config: &Path) -> Result<Policy> {
    let files = Files::default();
    let options = config::resolve(&["tercetd".into(), "--config".into(), config.into()], &files)?;
    let authorized =
        options.authorized_keys.as_ref().map(|path| AuthorizedKeys::read(&files, path));
    Ok(load::assemble(&options, no_identity(), authorized.transpose()?.unwrap_or_default()))
}

fn no_identity() -> AliceSuite {
    AliceSuite::Hybrid { identities: Vec::new(), psk: None }
}

fn warn_of_audit(error: &io::Error) {
    note(format!("warning: if the daemon has an audit log, it will lack this change: {error}"));
}

fn note(text: String) {
    let _ = writeln!(io::stderr(), "{text}");
}

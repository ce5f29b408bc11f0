//! `Join`: a stranger with an invitation, which counts as an unfinished handshake until it is
//! answered.

use tercet_proto::Fingerprint;
use tercet_proto::internal::io::link::Link;
use tercet_proto::internal::protocol::name::sanitized;
use tercet_proto::internal::protocol::wire::{Code, ControlBody, Description, FLEET, Status};
use tokio::time::timeout;
use tracing::{info, warn};
use zeroize::Zeroizing;

use super::caller::Proof;
use crate::{audit::activity::Activity, clients::rules::join::Applicant};
use crate::{logging::LogKind, origin::Origin, shared::Shared};

/// Reads a `Join` and enrols the client. Gives its rights, or any status to fail the channel with.
pub async fn hear(
    shared: &Shared,
    channel: &mut Link,
    proof: &Proof,
    key: Fingerprint,
    from: Origin,
) -> Result<Description, Option<Status>> {
    let refuse = |status: Status| {
        shared.metrics.refusal(status.code().word());
        let join = || Activity {
            key: Some(key),
            from: from.remote(),
            request: Some("join".into()),
            ..Activity::default()
        };
        shared.audit_refusal(status.code().word(), &status.detail, join);
        if let Some(suppressed) = shared.throttles.unlisted_warnings.allow() {
            warn!(%key, outcome = %status.code().word(), cause = status.detail, %from, suppressed, "refused a join");
        }
        Some(status)
    };
    let (token, name) =
        match timeout(shared.life.policy().settings.handshake_timeout, channel.receive()).await {
            Ok(Ok(ControlBody::Join(join))) => (Zeroizing::new(join.token), join.name),
            Ok(Err(error)) => return Err(error.status()),
            _ => return Err(refuse(Status::new(Code::Invalid, "expected an invitation's token"))),
        };
    proof
        .check_current(&shared.life.policy())
        .and_then(|()| shared.check_audit())
        .map_err(refuse)?;

    let name = (proof.features & FLEET != 0 && !name.is_empty()).then(|| sanitized(&name));
    let applicant = Applicant { key, name, from: from.remote() };
    let enrolled = shared.privileged.enrol(&token, applicant).await.unwrap_or_else(|error| {
        if let Some(suppressed) = shared.throttles.client_store_warnings.allow() {
            warn!(%error, suppressed, "cannot store a joining client");
        }
        Err(Status::new(Code::Failed, "the daemon cannot write to its state folder"))
    });
    let description = enrolled
        .and_then(|()| shared.life.policy().describe(Some(&key), proof.features))
        .map_err(refuse)?;
    if let Ok(client) = description.name.parse()
        && shared.throttles.allow(LogKind::ClientNotes, &client).is_some()
    {
        info!(%client, %key, outcome = %"ok", %from, "join");
    }
    Ok(description)
}

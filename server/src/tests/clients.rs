//! The rules of invitations, in memory and in a state folder.

use std::io::ErrorKind;
use std::{fs, path::Path, sync::Arc, time::Duration};

use tercet_proto::internal::protocol::{handshake::AliceSuite, invitation, wire::Code};
use tercet_proto::{Fingerprint, Identity, Invitation};

use crate::clients::{ClientStore, Stored, folder};
use crate::{lifecycle::Lifecycle, policy::Policy};

const HOUR: Duration = Duration::from_secs(3600);

struct Scene(ClientStore, Arc<Lifecycle>);

fn key(letter: char) -> Fingerprint {
    format!("SHA256:{letter}{}", "A".repeat(42)).parse().unwrap()
}

/// The operator's file lists the key L under this name.
fn policy(listed: &str) -> Policy {
    let identities = vec![Identity::generate("alice".parse().unwrap()).unwrap()];
    Policy::new(
        AliceSuite::Hybrid { identities, psk: None },
        format!("{} {listed}", key('L')).parse().unwrap(),
    )
}

impl Scene {
    fn new(state: Option<&Path>) -> Self {
        let (life, members) = (
            Arc::new(Lifecycle::new(policy("listed"))),
            state.map(|state| folder::read(state).unwrap()),
        );
        Self(
            ClientStore::new(
                Arc::clone(&life),
                Stored { folder: state.map(Into::into), members: members.unwrap_or_default() },
            ),
            life,
        )
    }

    async fn invite(
        &self,
        name: &str,
        lifetime: Duration,
    ) -> Result<(Invitation, bool), ErrorKind> {
        self.0
            .invite(&name.parse().unwrap(), "host", "", lifetime)
            .await
            .map_err(|error| error.kind())
    }

    async fn enrol(&self, invitation: &Invitation, letter: char) -> Result<(), Code> {
        self.0
            .enrol(invitation::token(invitation), key(letter))
            .await
            .unwrap()
            .map_err(|status| status.code())
    }

    async fn revoke(&self, name: &str) -> Result<bool, ErrorKind> {
        self.0.revoke(&name.parse().unwrap()).await.map_err(|error| error.kind())
    }

    /// The clients in force, and after a bar, the open invitations.
    fn names(&self) -> String {
        let mut joined = Vec::from_iter(self.1.policy().joined.names().map(ToString::to_string));
        joined.sort();
        joined.concat()
            + "|"
            + &String::from_iter(
                self.0.members().open_invitations().map(|it| it.entry.name.as_str()),
            )
    }
}

#[tokio::test]
async fn a_token_lists_one_key_under_a_free_name_until_that_is_revoked() {
    let state = tempfile::tempdir().unwrap();
    for state in [None, Some(state.path())] {
        let scene = Scene::new(state);
        let check = |names| {
            assert!(
                scene.names() == names && (state.is_none() || Scene::new(state).names() == names),
                "{names}"
            )
        };
        let ((replaced, first), (b, second)) =
            (scene.invite("b", HOUR).await.unwrap(), scene.invite("b", HOUR).await.unwrap());
        let (late, _) = scene.invite("z", Duration::ZERO).await.unwrap();
        assert_eq!((first, second), (false, true));
        check("|b");
        assert_eq!(
            [scene.enrol(&replaced, 'B').await, scene.enrol(&late, 'B').await],
            [Err(Code::Unauthorized); 2]
        );
        assert_eq!(
            [scene.enrol(&b, 'L').await, scene.enrol(&b, 'B').await],
            [Err(Code::Forbidden), Ok(())]
        );
        let ((c, _), (_, replaces)) =
            (scene.invite("c", HOUR).await.unwrap(), scene.invite("z", HOUR).await.unwrap());
        assert!(!replaces);
        check("b|cz");
        assert_eq!(
            [scene.enrol(&c, 'B').await, scene.enrol(&c, 'C').await],
            [Err(Code::Forbidden), Ok(())]
        );
        assert_eq!(
            [scene.enrol(&b, 'B').await, scene.enrol(&b, 'C').await],
            [Ok(()), Err(Code::Unauthorized)]
        );
        for name in ["b", "listed"] {
            assert_eq!(scene.invite(name, HOUR).await.err(), Some(ErrorKind::AlreadyExists));
        }
        assert_eq!([scene.revoke("b").await, scene.revoke("z").await], [Ok(true), Ok(false)]);
        assert_eq!(
            [scene.revoke("b").await, scene.revoke("listed").await],
            [Err(ErrorKind::NotFound), Err(ErrorKind::PermissionDenied)]
        );
        assert_eq!(scene.enrol(&b, 'B').await, Err(Code::Unauthorized));
        check("c|");

        let (d, _) = scene.invite("d", HOUR).await.unwrap();
        scene.1.reload(policy("d")).await;
        assert_eq!(scene.enrol(&d, 'D').await, Err(Code::Unauthorized));
    }
}

#[tokio::test]
async fn a_folder_that_was_left_half_written_or_edited_is_put_right() {
    let state = tempfile::tempdir().unwrap();
    let (scene, [joined, invitations]) = (
        Scene::new(Some(state.path())),
        ["joined", "invitations"].map(|file| state.path().join(file)),
    );
    scene.0.read_again().await.unwrap();
    assert!(!invitations.exists());
    let (b, _) = scene.invite("b", HOUR).await.unwrap();
    let is_behind = || folder::read(state.path()).unwrap().is_behind;
    let open = fs::read_to_string(&invitations).unwrap();
    assert!(!is_behind() && open.starts_with("# "));
    scene.enrol(&b, 'B').await.unwrap();
    let used = fs::read_to_string(&invitations).unwrap();
    assert!(
        !is_behind()
            && used.contains(" used b")
            && fs::read_to_string(&joined).unwrap().starts_with("# ")
    );

    fs::write(&invitations, open).unwrap();
    assert!(is_behind());
    scene.0.read_again().await.unwrap();
    assert_eq!(fs::read_to_string(&invitations).unwrap(), used);

    fs::write(&joined, "").unwrap();
    scene.0.read_again().await.unwrap();
    assert_eq!(
        (scene.names().as_str(), scene.enrol(&b, 'B').await),
        ("|", Err(Code::Unauthorized))
    );
    assert!(!scene.0.members().invitations_text().contains("used"));
    // Only a file that is not there is an empty one.
    assert!(folder::read(&joined).is_err());
}

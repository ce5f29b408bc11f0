//! The rules of invitations, in memory and in a state folder.

use std::io::ErrorKind;
use std::{fs, path::Path, sync::Arc, time::Duration};

use tercet_proto::internal::protocol::{handshake::AliceSuite, invitation, wire::Code};
use tercet_proto::{Fingerprint, Identity, Invitation};

use crate::clients::{ClientStore, Stored, rules::join::Applicant};
use crate::{lifecycle::Lifecycle, policy::Policy};

pub const HOUR: Duration = Duration::from_secs(3600);

pub struct Scene(pub ClientStore, pub Arc<Lifecycle>);

pub fn key(letter: char) -> Fingerprint {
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
    pub fn new(state: Option<&Path>) -> Self {
        let life = Arc::new(Lifecycle::new(policy("listed")));
        let stored = state.map(|state| Stored::read(state).unwrap()).unwrap_or_default();
        Self(ClientStore::new(Arc::clone(&life), Default::default(), stored), life)
    }

    async fn invite(
        &self,
        name: &str,
        lifetime: Duration,
    ) -> Result<(Invitation, bool), ErrorKind> {
        let invited = self.0.invite(&name.parse().unwrap(), "host", "", lifetime).await;
        invited.map(|it| (it.invitation, it.replaces)).map_err(|error| error.kind())
    }

    pub async fn enrol(&self, invitation: &Invitation, letter: char) -> Result<(), Code> {
        self.enrol_as(invitation, key(letter), &letter.to_string()).await
    }

    pub async fn enrol_as(
        &self,
        invitation: &Invitation,
        key: Fingerprint,
        name: &str,
    ) -> Result<(), Code> {
        let applicant = Applicant { key, name: name.parse().ok(), from: None };
        let enrolled = self.0.enrol(invitation::token(invitation), applicant).await;
        enrolled.unwrap().map_err(|status| status.code())
    }

    pub async fn revoke(&self, name: &str) -> Result<bool, ErrorKind> {
        let revoked = self.0.revoke(&name.parse().unwrap(), false).await;
        revoked.map(|it| it.was_client).map_err(|error| error.kind())
    }

    /// The clients in force, and after a bar, the open invitations.
    pub async fn names(&self) -> String {
        let open = self.0.open_invitations().await.unwrap();
        let mut joined =
            Vec::from_iter(self.1.policy().joined.iter().map(|(_, it)| it.name.to_string()));
        joined.sort();
        joined.concat() + "|" + &String::from_iter(open.iter().map(|it| it.name().as_str()))
    }
}

#[tokio::test]
async fn a_token_lists_one_key_under_a_free_name_until_that_is_revoked() {
    let state = tempfile::tempdir().unwrap();
    for state in [None, Some(state.path())] {
        let scene = Scene::new(state);
        let check = async |names: &str| {
            assert_eq!(scene.names().await, names);
            assert!(state.is_none() || Scene::new(state).names().await == names, "{names}");
        };
        let ((replaced, first), (b, second)) =
            (scene.invite("b", HOUR).await.unwrap(), scene.invite("b", HOUR).await.unwrap());
        let (late, _) = scene.invite("z", Duration::ZERO).await.unwrap();
        assert_eq!((first, second), (false, true));
        check("|b").await;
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
        check("b|cz").await;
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
        check("c|").await;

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
    let lacks_used_mark = || !fs::read_to_string(&invitations).unwrap().contains(" used b");
    let open = fs::read_to_string(&invitations).unwrap();
    assert!(open.starts_with("# "));
    scene.enrol(&b, 'B').await.unwrap();
    assert!(!lacks_used_mark() && fs::read_to_string(&joined).unwrap().starts_with("# "));

    fs::write(&invitations, open).unwrap();
    assert!(lacks_used_mark());
    scene.0.read_again().await.unwrap();
    assert!(!lacks_used_mark());

    fs::write(&joined, "").unwrap();
    scene.0.read_again().await.unwrap();
    assert_eq!(
        (scene.names().await.as_str(), scene.enrol(&b, 'B').await),
        ("|", Err(Code::Unauthorized))
    );
    assert_eq!(scene.revoke("b").await, Err(ErrorKind::NotFound));
    // Only a file that is not there is an empty one.
    assert!(Stored::read(&joined).is_err());
}

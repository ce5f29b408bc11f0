//! Mutual TLS 1.3 with X25519MLKEM768 in rustls, with no resumption and no tickets.

use std::sync::Arc;

use rcgen::{CertifiedKey, KeyPair, SignatureAlgorithm};
use rustls::{
    ClientConfig, ClientConnection, Connection, DigitallySignedStruct, DistinguishedName, Error,
    RootCertStore, ServerConfig, ServerConnection, SignatureScheme,
    client::{
        Resumption,
        danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier},
    },
    crypto::{CryptoProvider, WebPkiSupportedAlgorithms, aws_lc_rs, verify_tls13_signature},
    pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime},
    server::{
        NoServerSessionStorage, WebPkiClientVerifier,
        danger::{ClientCertVerified, ClientCertVerifier},
    },
    version::TLS13,
};

pub struct Pair(Arc<ClientConfig>, Arc<ServerConfig>);

pub fn self_signed(algorithm: &'static SignatureAlgorithm) -> CertifiedKey<KeyPair> {
    let signing_key = KeyPair::generate_for(algorithm).unwrap();
    let cert = rcgen::CertificateParams::new(["localhost".into()])
        .unwrap()
        .self_signed(&signing_key)
        .unwrap();
    CertifiedKey { cert, signing_key }
}

impl Pair {
    /// With `pinned`, a certificate is compared and not verified, which saves each end a signature check.
    pub fn new(algorithm: &'static SignatureAlgorithm, pinned: bool) -> Self {
        let provider = Arc::new(CryptoProvider {
            kx_groups: vec![aws_lc_rs::kx_group::X25519MLKEM768],
            ..aws_lc_rs::default_provider()
        });
        let [alice, bob] = [(); 2].map(|()| self_signed(algorithm));
        let chain = |end: &CertifiedKey<KeyPair>| vec![end.cert.der().clone()];
        let key = |end: &CertifiedKey<KeyPair>| {
            PrivateKeyDer::Pkcs8(end.signing_key.serialize_der().into())
        };
        let pin = |end: &CertifiedKey<KeyPair>| {
            Arc::new(Pin(end.cert.der().clone(), provider.signature_verification_algorithms))
        };
        let roots = |end| {
            let mut roots = RootCertStore::empty();
            roots.add_parsable_certificates(chain(end));
            Arc::new(roots)
        };

        let client = ClientConfig::builder_with_provider(Arc::clone(&provider))
            .with_protocol_versions(&[&TLS13])
            .unwrap();
        let server = ServerConfig::builder_with_provider(Arc::clone(&provider))
            .with_protocol_versions(&[&TLS13])
            .unwrap();
        let (client, server) = if pinned {
            (
                client.dangerous().with_custom_certificate_verifier(pin(&alice)),
                server.with_client_cert_verifier(pin(&bob)),
            )
        } else {
            let verifier =
                WebPkiClientVerifier::builder_with_provider(roots(&bob), Arc::clone(&provider))
                    .build()
                    .unwrap();
            (
                client.with_root_certificates(roots(&alice)),
                server.with_client_cert_verifier(verifier),
            )
        };
        let mut client = client.with_client_auth_cert(chain(&bob), key(&bob)).unwrap();
        let mut server = server.with_single_cert(chain(&alice), key(&alice)).unwrap();
        client.resumption = Resumption::disabled();
        (server.session_storage, server.send_tls13_tickets) =
            (Arc::new(NoServerSessionStorage {}), 0);
        Self(client.into(), server.into())
    }

    pub fn handshake(&self) {
        let client =
            ClientConnection::new(Arc::clone(&self.0), "localhost".try_into().unwrap()).unwrap();
        let mut ends: [Connection; 2] =
            [client.into(), ServerConnection::new(Arc::clone(&self.1)).unwrap().into()];
        let mut wire = Vec::with_capacity(32 << 10);
        for from in [0, 1, 0] {
            wire.clear();
            while ends[from].wants_write() {
                ends[from].write_tls(&mut wire).unwrap();
            }
            let mut unread = &wire[..];
            while !unread.is_empty() {
                ends[1 - from].read_tls(&mut unread).unwrap();
                ends[1 - from].process_new_packets().unwrap();
            }
        }
        assert!(ends.iter().all(|end| !end.is_handshaking() && end.peer_certificates().is_some()));
    }
}

#[derive(Debug)]
struct Pin(CertificateDer<'static>, WebPkiSupportedAlgorithms);

impl Pin {
    fn check<T>(&self, certificate: &CertificateDer<'_>, verified: T) -> Result<T, Error> {
        if *certificate == self.0 {
            Ok(verified)
        } else {
            Err(Error::General("not the pinned certificate".into()))
        }
    }
}

/// The methods that the two verifier traits have in common.
macro_rules! signature_checks {
    () => {
        fn verify_tls12_signature(
            &self,
            _: &[u8],
            _: &CertificateDer<'_>,
            _: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            Err(Error::General("TLS 1.2 is off".into()))
        }

        fn verify_tls13_signature(
            &self,
            message: &[u8],
            certificate: &CertificateDer<'_>,
            signature: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            verify_tls13_signature(message, certificate, signature, &self.1)
        }

        fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
            self.1.supported_schemes()
        }
    };
}

impl ServerCertVerifier for Pin {
    signature_checks!();

    fn verify_server_cert(
        &self,
        certificate: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        self.check(certificate, ServerCertVerified::assertion())
    }
}

impl ClientCertVerifier for Pin {
    signature_checks!();

    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        &[]
    }

    fn verify_client_cert(
        &self,
        certificate: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        self.check(certificate, ClientCertVerified::assertion())
    }
}

use rand::{SeedableRng, rngs::StdRng};
use tercet_core::{Ciphertext, Params, PublicKey, attack, generate};
use tercet_proto::internal::os::text;
use tercet_proto::{FileError, Identity, Psk, PublicIdentity};
use tercet_server::AuthorizedKeys;

/// Each kind of key file. A key that parses must print and parse back, and no error may quote the file.
pub fn key_files(data: &[u8]) {
    let Ok(text) = text::decode(data) else { return };
    let check = |error: Option<FileError>| {
        let message = error.map(|error| error.to_string()).unwrap_or_default();
        assert!(message.split_whitespace().all(|word| word.len() < 24), "{message}");
    };
    let (secret, public) = (text.parse::<Identity>(), text.parse::<PublicIdentity>());
    for key in secret.iter().map(Identity::public).chain(&public) {
        assert_eq!(
            key.to_string().parse::<PublicIdentity>().unwrap().fingerprint(),
            key.fingerprint()
        );
    }
    assert!(secret.is_err() || public.is_err());
    [secret.err(), public.err(), text.parse::<Psk>().err(), text.parse::<AuthorizedKeys>().err()]
        .into_iter()
        .for_each(check);
}

/// The configuration, and through it every flag's parser. Each error must have a line.
pub fn config(data: &[u8]) {
    if let Err(error) = text::decode(data)
        .and_then(|text| tercet_server::internal::parse_config(&text, "/etc".as_ref()))
    {
        assert!(error.to_string().starts_with("line "), "{error}");
    }
}

/// Three bytes of parameters, then a ciphertext and a public key, for `core`'s decoders and all that
/// works on what they accept.
pub fn decoders(data: &[u8]) {
    let [d, p, m, bytes @ ..] = data else { return };
    let Ok(params) = Params::new((*d).into(), (*p).into(), (*m).into(), 0.055) else { return };
    let (ciphertext_bytes, key_bytes) = bytes.split_at(bytes.len().min(params.ciphertext_bytes()));
    let mut rng = StdRng::seed_from_u64(0);
    if let Ok(ciphertext) = Ciphertext::from_bytes(params, ciphertext_bytes) {
        assert_eq!(ciphertext.to_bytes(), ciphertext_bytes);
        let (public, private) = generate(params, &mut rng);
        private.decapsulate(&ciphertext).unwrap();
        let (ciphertext, sent) = public.encapsulate(&mut rng);
        assert_eq!(private.decapsulate(&ciphertext).unwrap().as_bytes(), sent.as_bytes());
    }
    if let Ok(public) = PublicKey::from_bytes(params, key_bytes) {
        assert_eq!(public.to_bytes(), key_bytes);
        let (ciphertext, sent) = public.encapsulate(&mut rng);
        assert!(attack::is_solution(&public, &ciphertext, &sent));
        if let Ok(stolen) = attack::recover_private_key(&public) {
            assert_eq!(stolen.decapsulate(&ciphertext).unwrap().as_bytes(), sent.as_bytes());
        }
        assert!(attack::decode_by_error_pattern(&public, &ciphertext, 1, &mut rng).is_ok());
    }
}

pub fn key_seeds() -> Vec<Vec<u8>> {
    with_utf16(&[
        include_str!("../../e2e/fixtures/v1/bob"),
        include_str!("../../e2e/fixtures/v1/bob.pub"),
        include_str!("../../e2e/fixtures/v1/psk"),
        include_str!("../../e2e/fixtures/v1/authorized_keys"),
    ])
}

pub fn config_seeds() -> Vec<Vec<u8>> {
    let files = [
        include_str!("../../e2e/fixtures/v1/tercetd.toml"),
        include_str!("../../e2e/fixtures/release-2/tercetd.toml"),
        "service.a = '[::1]:1'",
    ];
    let lines = files.iter().flat_map(|file| file.split_inclusive('\n'));
    with_utf16(&lines.chain(files).collect::<Vec<_>>())
}

pub fn decoder_seeds() -> Vec<Vec<u8>> {
    let mut rng = StdRng::seed_from_u64(0);
    let seed = |(d, p, m): (u8, u8, u8)| {
        let (public, _) =
            generate(Params::new(d.into(), p.into(), m.into(), 0.055).unwrap(), &mut rng);
        [vec![d, p, m], public.encapsulate(&mut rng).0.to_bytes(), public.to_bytes()].concat()
    };
    [(1, 0, 1), (8, 3, 1), (21, 8, 1), (24, 9, 4), (43, 17, 17), (205, 80, 10)].map(seed).into()
}

fn with_utf16(texts: &[&str]) -> Vec<Vec<u8>> {
    let utf16 =
        |text: &str| format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect();
    texts.iter().flat_map(|text| [text.as_bytes().to_vec(), utf16(text)]).collect()
}

//! Invitations, fetches and successors.

use prost::Message;
use serde_json::Value;
use tercet_core::ParamSet;

use crate::protocol::handshake::{AliceSuite, BobSuite, Handshake, Next};
use crate::protocol::wire::{ControlBody, Describe, Description, Join, SUCCESSOR};
use crate::protocol::{error::HandshakeError, fetch, invitation, memory, record::encode_control};
use crate::{Identity, Invitation};

fn vector(name: &str) -> Value {
    serde_json::from_str::<Value>(include_str!("../../tests/vectors/join.json")).unwrap()[name]
        .take()
}

fn word() -> String {
    vector("invitation").as_str().unwrap().into()
}

fn identities<const N: usize>() -> [Identity; N] {
    [(); N].map(|()| Identity::generate("x".parse().unwrap()).unwrap())
}

#[test]
fn a_join_gives_every_known_answer() {
    let parsed: Invitation = word().parse().unwrap();
    let token = invitation::token(&parsed);
    let description = Description {
        name: "bob".into(),
        services: vec!["db".into(), "redis".into()],
        publish: vec!["web".into()],
        keys: true,
        ..Description::default()
    };
    for (name, found) in [
        ("invitation", parsed.to_string()),
        ("address", parsed.address().into()),
        ("fingerprint", parsed.fingerprint().to_string()),
        ("token", hex::encode(token)),
        ("digest", hex::encode(invitation::digest(token))),
        ("fetch", hex::encode(fetch::request(parsed.fingerprint()))),
        (
            "join",
            hex::encode(encode_control(ControlBody::Join(Join {
                token: token.into(),
                ..Join::default()
            }))),
        ),
        ("describe", hex::encode(encode_control(ControlBody::Describe(Describe {})))),
        ("description", hex::encode(description.encode_to_vec())),
    ] {
        assert_eq!(vector(name), found, "{name}");
    }
    for case in vector("refused").as_array().unwrap() {
        let error = case["text"].as_str().unwrap().parse::<Invitation>().unwrap_err();
        assert!(error.to_string().contains(case["cause"].as_str().unwrap()), "{case}");
    }
    assert!(!format!("{parsed:?}").contains("token"));
}

#[test]
fn a_name_and_an_end_of_access_give_their_known_answers() {
    let known: serde_json::Value =
        serde_json::from_str(include_str!("../../tests/vectors/fleet.json")).unwrap();
    let text = |field: &str| known[field].as_str().unwrap().to_owned();
    let join = Join { token: hex::decode(text("token")).unwrap(), name: text("name") };
    assert_eq!(hex::encode(encode_control(ControlBody::Join(join))), text("join"));
    let description = Description {
        name: text("client"),
        services: vec!["db".into()],
        until: known["until"].as_u64().unwrap(),
        ephemeral: true,
        ..Description::default()
    };
    assert_eq!(hex::encode(description.encode_to_vec()), text("description"));
}

#[test]
fn an_invitation_is_short_fresh_and_bounded() {
    let key = identities::<1>()[0].public().fingerprint();
    let make = |address: &str| invitation::create(address, key).map(|it| it.to_string());
    let address = format!("{}:65535", "h".repeat(20));
    assert!(
        make(&address).unwrap().len() <= 160 && make(&address).unwrap() != make(&address).unwrap()
    );
    assert_eq!(make(&"h".repeat(580)).unwrap().parse::<Invitation>().unwrap().address().len(), 580);
    assert!(make(&"h".repeat(581)).is_err() && make("é").is_err() && make("").is_err());
}

#[test]
fn an_invitation_survives_mail_and_chat() {
    let word = word();
    let (start, rest) = word.split_at(50);
    for text in [
        format!("`{word}`."),
        format!("“{word}”\r\n"),
        format!("> {start}\r\n> {rest}\r\n>\r\n> Alice"),
        format!("{start}=\n{rest}"),
        format!("Run `tercet join {start} \u{200b}{rest} --as alice`, as with tercet1 before."),
        format!("tercet1 is cut: {}\n{word}", &word[..90]),
        word.replacen('t', "T", 1),
        word.to_uppercase(),
        format!("{} {word}", "a long letter ".repeat(99)),
    ] {
        assert_eq!(text.parse::<Invitation>().unwrap().to_string(), word, "{text}");
    }
}

#[test]
fn another_prefix_is_refused_and_debug_shows_no_token() {
    let (_, bytes) = bech32::decode(&word()).unwrap();
    let other = bech32::encode::<bech32::Bech32m>(bech32::Hrp::parse("tercet1x").unwrap(), &bytes);
    assert!(other.unwrap().parse::<Invitation>().is_err());
    let shown = format!("{:?}", word().parse::<Invitation>().unwrap());
    assert!(shown.contains("alice.example") && !shown.contains("token"));
}

#[test]
fn any_one_slip_is_named_as_damage() {
    let word = word();
    for at in 0..word.len() {
        let (before, this, after) = (&word[..at], &word[at..=at], &word[at + 1..]);
        let other = if this == "q" { "p" } else { "q" };
        let doubled = (at > 0).then(|| format!("{before}{this}{this}{after}"));
        let slips = [before.into(), format!("{before}{after}"), format!("{before}{other}{after}")];
        for text in slips.into_iter().chain(doubled) {
            let error = text.parse::<Invitation>().unwrap_err().to_string();
            assert!(error.contains("damaged"), "{text}: {error}");
        }
    }
}

#[test]
fn an_invitation_is_noticed_among_other_words() {
    let (word, holds) =
        (word(), |words: &[&str]| invitation::is_among(words.iter().map(AsRef::as_ref)));
    assert!(holds(&["--as", &word[..100]]) && holds(&[&word[..50], &word[50..100], &word[100..]]));
    assert!(!holds(&["tercet1.example", &"a".repeat(100)]));
}

#[test]
fn a_fetch_gives_only_the_key_that_was_asked_for() {
    let [old, new, other] = identities();
    let [wanted, unknown] = [&old, &other].map(|it| it.public().fingerprint());
    let suite = AliceSuite::Hybrid { identities: vec![old, new], psk: None };
    let answer = fetch::answer(&suite, &fetch::request(wanted)).unwrap().unwrap();
    assert_eq!(fetch::check(wanted, &answer).unwrap().fingerprint(), wanted);
    assert_eq!(fetch::check(unknown, &answer).unwrap_err(), HandshakeError::FalseKey);
    assert_eq!(
        fetch::answer(&suite, &fetch::request(unknown)),
        Some(Err(HandshakeError::UnknownServerKey))
    );
}

#[test]
fn only_a_client_who_asks_and_is_behind_hears_of_a_successor() {
    let [old, new, bob] = identities();
    let suite = AliceSuite::Hybrid { identities: vec![old.clone(), new.clone()], psk: None };
    for (called, features, expected) in
        [(&old, SUCCESSOR, Some(&new)), (&old, 0, None), (&new, SUCCESSOR, None)]
    {
        let own = BobSuite::Hybrid {
            identity: bob.clone().into(),
            server: called.public().clone(),
            psk: None,
        };
        let first = Handshake::bob_with(&own, 0, features).unwrap();
        let second =
            memory::deliver(Handshake::alice(&suite, ParamSet::D205).next, &first.flight).unwrap();
        let Next::Finished(session) = memory::deliver(first.next, &second.flight).unwrap().next
        else {
            panic!("not finished")
        };
        assert_eq!(
            session.successor.map(|it| it.fingerprint()),
            expected.map(|it| it.public().fingerprint())
        );
    }
}

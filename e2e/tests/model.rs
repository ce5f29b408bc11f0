//! Ties the model in `proof/` to the code. Each role's steps are replayed on the real key schedule, with the
//! frames and secrets of the known answers, and must open every seal and end with the known session id.

use std::{collections::BTreeSet, fs, path::Path};

use serde_json::Value;
use tercet_proto::internal::protocol::{frame, schedule::Schedule, wire::FrameBody};

/// Which Mix of the known answers has each secret, and where. `proto/src/tests/vectors.rs` holds them to that.
const SECRETS: [(&str, usize, usize); 7] = [
    ("kem_A", 0, 0),
    ("dh_bA", 0, 1),
    ("kem_b", 1, 0),
    ("dh_ab", 1, 1),
    ("kem_B", 2, 0),
    ("dh_aB", 2, 1),
    ("x", 2, 2),
];

fn read(path: &str) -> String {
    fs::read_to_string(Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(path)).unwrap()
}

/// Each text that lies between `before` and `after`.
fn between<'a>(text: &'a str, before: &'a str, after: &'a str) -> impl Iterator<Item = &'a str> {
    text.split(before).skip(1).map(move |rest| rest.split(after).next().unwrap())
}

fn replay(role: &str) -> Result<(), String> {
    let vectors: Value = serde_json::from_str(&read("proto/tests/vectors/handshake.json")).unwrap();
    let (case, bytes) =
        (&vectors["cases"][0], |value: &Value| hex::decode(value.as_str().unwrap()).unwrap());
    let mut frames = case["frames"].as_array().unwrap().iter().map(bytes);
    let (mut schedule, mut opened) = (Schedule::new(None), None);
    for line in role.lines() {
        if let Some(names) = between(line, "Mix(ck, (", ")").next() {
            let secret = |name| {
                let (_, mix, place) = SECRETS.into_iter().find(|secret| secret.0 == name).unwrap();
                let input = bytes(&case["mixes"][mix]["input"]);
                input[32 * place..if place == 2 { input.len() } else { 32 * place + 32 }].to_vec()
            };
            schedule.mix(&[&names.split(", ").flat_map(secret).collect::<Vec<_>>()]);
        } else if let Some(label) = between(line, "(Expand(ck, ", ", T)").next() {
            opened = Some(label.to_owned().leak() as &str);
        } else if let Some(name) = between(line, "let T = absorb(T, ", ")").next() {
            let frame = frames.next().ok_or("too many frames")?;
            match (name, frame::decode(&frame).unwrap(), opened.take()) {
                ("sealed", FrameBody::Sealed(_), Some(label)) => {
                    schedule.open(label, &frame).map_err(|error| error.to_string())?
                }
                ("hello", FrameBody::Hello(_), None)
                | ("offer", FrameBody::Offer(_), None)
                | ("encapsulation", FrameBody::Encapsulation(_), None) => schedule.absorb(&frame),
                _ => return Err(format!("{name} is out of order")),
            }
        }
    }
    (schedule.finish().session_id[..] == bytes(&case["session_id"]))
        .then_some(())
        .ok_or("another session id".into())
}

#[test]
fn each_role_mixes_and_seals_as_the_code_does() {
    let model = read("proof/handshake.pvl");
    for start in ["let Bob(", "let Alice("] {
        let role = between(&model, start, ".\n").next().unwrap();
        assert_eq!(replay(role), Ok(()), "{start}");
        for (right, wrong) in [
            ("(kem_b, dh_ab)", "(dh_ab, kem_b)"),
            (", x))", "))"),
            ("challenge", "confirm"),
            ("absorb(T, offer)", "T"),
        ] {
            assert!(
                role.contains(right) && replay(&role.replace(right, wrong)).is_err(),
                "{wrong}"
            );
        }
    }
}

#[test]
fn the_labels_are_those_of_the_code() {
    let files = ["schedule", "record", "handshake/bob", "handshake/alice"];
    let code = files.map(|file| read(&format!("proto/src/protocol/{file}.rs"))).concat();
    let calls = [".derive(\"", ".expand(\"", ".seal(\"", ".open(\""];
    let used = BTreeSet::from_iter(
        calls.iter().flat_map(|call| between(&code, call, "\"")).map(String::from),
    );
    let model = read("proof/primitives.pvl");
    let lists =
        model.lines().filter_map(|line| line.strip_prefix("const ")?.strip_suffix(": label."));
    // `key` is a type there.
    let named = lists
        .flat_map(|list| list.split(", "))
        .map(|name| name.replace("record_key", "key").replace('_', " "));
    assert_eq!(BTreeSet::from_iter(named), used);
    assert_eq!(used.len(), 13);
}

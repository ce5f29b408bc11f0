//! `tercet params` and `tercet audit`.

use serde_json::{Value, json};
use tercet_e2e::*;

fn json(words: &str) -> Value {
    serde_json::from_str(&Site::default().tercet(words).succeeds()).unwrap()
}

#[test]
fn params_gives_a_row_for_each_set_and_always_says_that_the_scheme_is_broken() {
    let rows = json("params --json");
    let expected = [
        ("d205", 128_125, 258.0, 320.0),
        ("d300", 273_000, 388.0, 467.0),
        ("d400", 484_000, 524.0, 627.0),
        ("d750", 1_695_000, 1000.0, 1172.0),
    ];
    assert_eq!(rows.as_array().unwrap().len(), 4);
    for (row, (set, bits, sec, entropy)) in rows.as_array().unwrap().iter().zip(expected) {
        assert_eq!((&row["set"], &row["public_key_bits"]), (&json!(set), &json!(bits)));
        assert!((row["paper_sec"].as_f64().unwrap() - sec).abs() < 1.5);
        assert!((row["paper_key_entropy"].as_f64().unwrap() - entropy).abs() < 1.5);
        assert!(row["warning"].as_str().unwrap().contains("tercet audit"));
    }
    assert_eq!(json("params d300 --json"), json!([rows[1]]));
    let table = Site::default().tercet("params d205").succeeds();
    assert!(
        table.contains("258.3\n  ^ the scheme is broken") && table.contains("tercet audit"),
        "{table}"
    );
}

#[test]
fn the_audit_breaks_the_papers_scheme_and_not_the_hybrid() {
    for set in ["d205", "d750"] {
        let report = json(&format!("audit --params {set} --trials 3 --json"));
        let counts = [
            "trials",
            "secrets_recovered",
            "paper_only_decrypted",
            "hybrid_secrets_recovered",
            "hybrid_decrypted",
        ];
        assert_eq!(counts.map(|key| report[key].as_u64().unwrap()), [3, 3, 3, 3, 0]);
        let pattern = &report["error_pattern_attack"];
        assert_eq!(
            pattern["secrets_recovered"].as_u64().is_some_and(|count| count > 0),
            set == "d205"
        );
    }
    let outcome = Site::default().tercet("audit --trials 1").run();
    assert_eq!(outcome.stderr, "");
    let text = outcome.success();
    assert!(
        text.contains("claimed work 2^258; measured time")
            && text.contains("said: the safe opens with"),
        "{text}"
    );
}

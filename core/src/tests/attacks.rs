use super::seeded;
use crate::{Error, ParamSet, Params, PublicKey, attack, bits, generate};

#[test]
fn the_private_key_is_recovered_in_every_set_and_with_a_larger_mask() {
    let mut rng = seeded(1);
    let raised = [100, 170].map(|m| Params::new(205, 80, m, 0.055).unwrap());
    for params in ParamSet::ALL.iter().map(|set| set.params()).chain(raised) {
        for _ in 0..5 {
            let (public, private) = generate(params, &mut rng);
            let (ciphertext, sent) = public.encapsulate(&mut rng);
            let stolen = attack::recover_private_key(&public).unwrap();
            assert!(stolen.mixer == private.mixer && stolen.triples == private.triples);
            assert_eq!(stolen.decapsulate(&ciphertext).unwrap().as_bytes(), sent.as_bytes());
            assert!(attack::is_solution(&public, &ciphertext, &sent));
            assert!(!attack::is_solution(&public, &ciphertext, &public.encapsulate(&mut rng).1));
        }
    }
}

#[test]
fn removing_the_mask_leaves_the_repetition_code() {
    let (public, private) = generate(ParamSet::D205.params(), &mut seeded(2));
    let bare = attack::remove_mask(&public).unwrap();
    for (column, &triple) in bare.matrix.columns().zip(&*private.triples) {
        let first = 3 * usize::from(triple);
        assert!(bits::ones(column).filter(|&row| row < 615).eq(first..first + 3));
    }
}

#[test]
fn a_matrix_with_no_structure_is_an_error() {
    let mut rng = seeded(3);
    let params = ParamSet::D205.params();
    let (mut damaged, _) = generate(params, &mut rng);
    bits::flip(damaged.matrix.column_mut(7), 100);
    let mut one_column = PublicKey::from_bytes(params, &[0; 16195]).unwrap();
    let zeros = one_column.clone();
    (0..615).for_each(|row| bits::flip(one_column.matrix.column_mut(0), row));
    for public in [attack::random_public_key(params, &mut rng), damaged, zeros, one_column] {
        assert_eq!(attack::recover_private_key(&public).unwrap_err(), Error::NoStructure);
    }
}

#[test]
fn the_errors_pattern_gives_away_x_against_a_random_matrix() {
    let mut rng = seeded(4);
    let public = attack::random_public_key(ParamSet::D205.params(), &mut rng);
    for _ in 0..10 {
        let (ciphertext, sent) = public.encapsulate(&mut rng);
        let search =
            attack::decode_by_error_pattern(&public, &ciphertext, 200_000, &mut rng).unwrap();
        assert_eq!(search.secret.unwrap().as_bytes(), sent.as_bytes());
    }
}

#[test]
fn the_search_keeps_to_its_budget() {
    let mut rng = seeded(5);
    let [public, unrelated] =
        [(); 2].map(|()| attack::random_public_key(ParamSet::D205.params(), &mut rng));
    let search =
        attack::decode_by_error_pattern(&public, &unrelated.encapsulate(&mut rng).0, 25, &mut rng)
            .unwrap();
    assert_eq!((search.secret.is_some(), search.tries), (false, 25));
}

use std::collections::BTreeSet;

use rand::prelude::*;

use super::*;

type Listed = BTreeSet<Vec<usize>>;

fn random(rng: &mut StdRng) -> (Family, Listed) {
    let listed: Listed =
        (0..rng.random_range(0..8)).map(|_| (0..6).filter(|_| rng.random_bool(0.4)).collect()).collect();
    let singles: Vec<_> = listed.iter().map(|schema| Family::single(schema)).collect();
    (Family::any_of(&singles).unwrap(), listed)
}

fn assert_holds(family: Result<Family>, expected: impl IntoIterator<Item = Vec<usize>>) {
    let family = family.unwrap();
    let singles: Vec<_> = expected.into_iter().map(|schema| Family::single(&schema)).collect();
    let expected: Listed = singles.iter().flat_map(Family::schemas).collect();
    assert_eq!(family.schemas().collect::<Listed>(), expected);
    assert_eq!(family.count(), expected.len() as u128);
    assert_eq!(family, Family::any_of(&singles).unwrap(), "equal sets must be equal values");
    for schema in Family::subsets(&[0, 1, 2, 3, 4, 5]).schemas() {
        assert_eq!(family.contains(&schema), expected.contains(&schema));
    }
}

#[test]
fn operations_agree_with_listed_sets() {
    let mut rng = StdRng::seed_from_u64(1);
    for _ in 0..300 {
        let ((a, left), (b, right)) = (random(&mut rng), random(&mut rng));
        assert_holds(a.union(&b), left.union(&right).cloned());
        assert_holds(a.intersection(&b), left.intersection(&right).cloned());
        assert_holds(a.difference(&b), left.difference(&right).cloned());
        assert_holds(a.product(&b), left.iter().flat_map(|l| right.iter().map(move |r| [&l[..], r].concat())));
        assert_holds(a.up_to_degree(2), left.iter().filter(|schema| schema.len() <= 2).cloned());
        assert_holds(a.lacking(3), left.iter().filter(|schema| !schema.contains(&3)).cloned());
        let numbers = [Some(4), None, Some(0), Some(5), Some(0), Some(1)];
        assert_holds(a.renumber(&numbers), left.iter().map(|s| s.iter().filter_map(|&a| numbers[a]).collect()));
        let (parts, root) = a.to_parts();
        assert_holds(Family::from_parts(&parts, root, 6), left);
    }
}

#[test]
fn a_wide_cube_stays_small() {
    let cube = Family::subsets(&(0..100).collect::<Vec<_>>());
    assert_eq!(cube.count(), 1 << 100);
    assert_eq!(cube.up_to_degree(2).unwrap().count(), 1 + 100 + 4950);
    assert_eq!(cube, Family::any_of(std::slice::from_ref(&cube)).unwrap());
    assert_eq!(cube.nodes.len(), 102);
}

#[test]
fn a_family_with_no_compact_form_is_refused() {
    let pairs =
        (0..40).try_fold(Family::unit(), |all, i| all.product(&Family::single(&[i, i + 40]).union(&Family::unit())?));
    assert!(pairs.unwrap_err().to_string().contains("too intricate"));
}

#[test]
fn damaged_parts_are_refused() {
    assert!(Family::from_parts(&[[0, 2, 1]], 2, 1).is_err(), "a cycle");
    assert!(Family::from_parts(&[[1, 0, 1]], 2, 1).is_err(), "an unknown attribute");
    assert!(Family::from_parts(&[[0, 0, 1], [1, 0, 2]], 3, 2).is_err(), "out of order");
    assert!(Family::from_parts(&[], 2, 1).is_err(), "no such root");
}

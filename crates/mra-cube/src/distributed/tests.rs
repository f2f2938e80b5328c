//! A divided search against the same search of one cube.

use std::sync::{Arc, Mutex};

use arrow::array::{ArrayRef, AsArray, Int64Array};
use arrow::datatypes::{DataType, Int64Type};
use rand::prelude::*;

use super::*;
use crate::Threads;
use crate::*;

/// For each region: its attributes, and then its aggregates.
#[derive(Default)]
struct Found(Mutex<Vec<(String, Vec<Option<i64>>)>>);

const AGGREGATES: [Aggregate; 3] = [Aggregate::Rows, Aggregate::Sum(0), Aggregate::Min(0)];

impl Sink for Found {
    fn batch_size(&self) -> usize {
        1000
    }

    fn accept(&self, regions: Regions) -> Result<(), Stopped> {
        let labels = regions.region_labels(&["a", "b", "c", "d"].map(String::from)).unwrap();
        let groups = Groups::new(&regions, None);
        let values = AGGREGATES
            .map(|aggregate| Vec::from_iter(groups.aggregate(aggregate).unwrap().as_primitive::<Int64Type>()));
        let row = |at: usize| (labels.value(at).to_owned(), values.iter().map(|column| column[at]).collect());
        self.0.lock().unwrap().extend((0..regions.len()).map(row));
        Ok(())
    }

    fn progress(&self, _: u64, _: u64) -> Result<(), Stopped> {
        Ok(())
    }
}

impl Found {
    fn sorted(self) -> Vec<(String, Vec<Option<i64>>)> {
        let mut all = self.0.into_inner().unwrap();
        all.sort();
        all
    }
}

fn spec() -> Spec {
    let (dimensions, inputs) = (vec![DataType::Int64; 4], vec![DataType::Int64]);
    Spec { dimensions, inputs, aggregates: AGGREGATES.to_vec(), bounded: vec![Aggregate::Sum(0)], ..Spec::default() }
}

/// Four dimensions and a value. `None` is NULL.
type Row = [Option<i64>; 5];

fn loaded(rows: &[Row]) -> Loader {
    let mut loader = Loader::new(&spec());
    for batch in rows.chunks(5000) {
        let column = |at: usize| Arc::new(Int64Array::from_iter(batch.iter().map(|row| row[at]))) as ArrayRef;
        let input = AggregateInput::new(column(4), column(4).nulls().cloned());
        loader.push(batch.len(), &[0, 1, 2, 3].map(column), &[], &[input]).unwrap();
    }
    loader
}

fn goal(family: Family, least_sum: f64) -> Goal {
    Goal {
        bound: Bound::Compare(Quantity::Aggregate(Aggregate::Sum(0)), Threshold::AtLeast(least_sum)),
        ..Goal::all_of(family)
    }
}

/// Checks the regions, and returns how many rows each part received.
fn divide(rows: &[Row], parts: usize, goal: &Goal) -> Vec<usize> {
    let (spec, mut total, mut blocks) = (spec(), ValueStates::new(&spec()), Vec::new());
    for chunk in rows.chunks(rows.len().div_ceil(parts)) {
        let (mut loader, mut value_states) = (loaded(chunk), ValueStates::new(&spec));
        loader.join_batches();
        value_states.add(&loader).unwrap();
        total.merge(&value_states.to_arrays().unwrap()).unwrap();
        blocks.extend(LocalRows::new(&spec, loader, parts).unwrap().into_arrays().map(Result::unwrap));
    }
    let statistics = ValueStatistics::from_arrays(&spec, &total.statistics(goal).unwrap().to_arrays());
    let load_block = |block: &Vec<ArrayRef>| {
        let mut loader = statistics.loader(&spec).unwrap();
        loader.push_partial(block, Some(&Threads::new(2).unwrap())).unwrap();
        LocalRows::new(&spec, loader, parts).unwrap()
    };
    let (inputs, found, mut received) =
        (Vec::from_iter(blocks.iter().map(load_block)), Found::default(), vec![0; parts]);
    for job in statistics.jobs(&goal.family, parts, true).unwrap() {
        let kept =
            |dimension| if job.family.attributes().contains(&dimension) { DataType::Int64 } else { DataType::Null };
        let spec = Spec { dimensions: (0..4).map(kept).collect(), ..spec.clone() };
        let mut owners = Vec::from_iter((0..parts).map(|_| Loader::new(&spec)));
        for local_rows in &inputs {
            let mut partitioner = local_rows.partitioner(&job).unwrap();
            let early = if let Partitioned::Routed(routed) = partitioner.add(0).unwrap() { routed } else { Vec::new() };
            for PartRows { part, arrays, sources } in
                early.into_iter().chain(partitioner.finish().flat_map(Result::unwrap))
            {
                owners[part].push_partial(&arrays, None).unwrap();
                received[part] += sources.len();
            }
        }
        for loader in owners.into_iter().filter(|loader| loader.rows() > 0) {
            let cube = Cube::new(&spec, vec![loader], &Threads::new(1).unwrap()).unwrap();
            let goal = Goal { family: job.family.clone(), allowed: statistics.allowed(&cube).unwrap(), ..goal.clone() };
            cube.search(&goal, Strategy::DepthFirst, &found).unwrap();
        }
    }
    let expected = Found::default();
    Cube::new(&spec, vec![loaded(rows)], &Threads::new(1).unwrap())
        .unwrap()
        .search(goal, Strategy::DepthFirst, &expected)
        .unwrap();
    assert!(found.sorted() == expected.sorted(), "{} rows in {parts} parts", rows.len());
    received
}

fn random_rows(rng: &mut StdRng, count: usize, sizes: [i64; 4]) -> Vec<Row> {
    let mut row = || {
        let [a, b, c, d] = sizes.map(|size| rng.random_range(0..size).min(rng.random_range(0..size)));
        [a, b, c, d, rng.random_range(-3..9)].map(|value| Some(value).filter(|&value| value != 1))
    };
    (0..count).map(|_| row()).collect()
}

fn cube() -> Family {
    Family::subsets(&[0, 1, 2, 3])
}

#[test]
fn any_number_of_parts_finds_the_regions_of_one() {
    let mut rng = StdRng::seed_from_u64(1);
    for round in 0..150 {
        let count = [1, 9, 200, 6000][round % 4];
        let sizes = [(); 4].map(|()| *[1, 2, 5, 12, 400].choose(&mut rng).unwrap());
        let mut rows = random_rows(&mut rng, count, sizes);
        // Sorted rows leave each part with other values, and a region's rows in one part or spread thinly.
        if rng.random_bool(0.5) {
            rows.sort_by_key(|row| row[round % 5]);
        }
        let listed = [Family::single(&[0, 2]), Family::single(&[1, 2, 3]), Family::single(&[3])];
        let family = [cube(), cube().up_to_degree(2).unwrap(), Family::any_of(&listed).unwrap()][round % 3].clone();
        divide(&rows, rng.random_range(2..8), &goal(family, rng.random_range(-1.0..count as f64 / 4.0)));
    }
}

#[test]
fn a_dimension_with_too_many_values_to_list_goes_by_its_hashes() {
    let rows = random_rows(&mut StdRng::seed_from_u64(2), 150_000, [400_000, 3, 4, 2]);
    let received = divide(&rows, 3, &goal(cube(), 16.0));
    assert!(received.iter().all(|&rows| (40_000..60_000).contains(&rows)), "{received:?}");
}

#[test]
fn one_huge_value_does_not_fall_to_one_part() {
    let mut rng = StdRng::seed_from_u64(3);
    let mut rows = random_rows(&mut rng, 40_000, [20_000, 300, 300, 300]);
    rows.iter_mut().filter(|_| rng.random_bool(0.9)).for_each(|row| row[0] = Some(7));
    let received = divide(&rows, 4, &goal(cube().product(&Family::single(&[0])).unwrap(), 8.0));
    let all: usize = received.iter().sum();
    assert!(received.iter().all(|&part_rows| part_rows * 3 < all), "{received:?}");
}

#[test]
fn two_parts_each_get_every_row_once_and_eight_do_not() {
    let rows = random_rows(&mut StdRng::seed_from_u64(5), 140_000, [2000, 2000, 2000, 2000]);
    let goal = goal(cube().up_to_degree(2).unwrap(), 40.0);
    let received = divide(&rows, 2, &goal);
    assert!(received.iter().all(|&rows| (135_000..=140_000).contains(&rows)), "{received:?}");
    assert!(divide(&rows, 8, &goal).iter().all(|&rows| rows < 100_000));
}

#[test]
fn few_values_travel_as_states_and_not_as_rows() {
    let rows = random_rows(&mut StdRng::seed_from_u64(4), 100_000, [6, 5, 4, 3]);
    let received: usize = divide(&rows, 2, &goal(cube(), 0.0)).iter().sum();
    assert!(received < 2000, "{received}");
}

#[test]
fn integer_sums_stay_exact_over_more_rows_than_32_bits_count() {
    let value = (1 << 21) - 1;
    let mut loader = loaded(&[[Some(0), Some(0), Some(0), Some(0), Some(value)]]);
    let mut rows = 1;
    while rows < 1 << 40 {
        let arrays = LocalRows::new(&spec(), loader, 1).unwrap().into_arrays().next().unwrap().unwrap();
        loader = Loader::new(&spec());
        (0..3).for_each(|_| loader.push_partial(&arrays, None).unwrap());
        loader.merge_duplicates();
        rows *= 3;
    }
    let found = Found::default();
    found.accept(Cube::new(&spec(), vec![loader], &Threads::new(1).unwrap()).unwrap().population()).unwrap();
    assert_eq!(found.sorted()[0].1, [Some(rows), Some(rows * value), Some(value)]);
}

//! The search against a nested loop over schemas and rows.

mod scores;
mod screen;
mod unit_moments;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex};

use arrow::array::{Array, ArrayRef, AsArray, Float64Array, Int64Array, StructArray};
use arrow::datatypes::{DataType, Field, Fields, Float64Type, Int64Type};
use mra_stats::experiment::quantile::{OrderStatistics, positions};
use rand::prelude::*;
use unit_moments::UnitTest;

use crate::*;

/// AggregateInput 0 is a row's value, and input 1 its float. Input 2 is [`far`], and input 3 pairs that with the first key.
const AGGREGATES: [Aggregate; 17] = [
    Aggregate::Rows,
    Aggregate::Count(0),
    Aggregate::Sum(0),
    Aggregate::Sum(1),
    Aggregate::Min(0),
    Aggregate::Max(0),
    Aggregate::Min(1),
    Aggregate::Max(1),
    Aggregate::Distinct(0),
    Aggregate::Distinct(1),
    Aggregate::Quantile(1, Quantile::Median),
    Aggregate::Quantile(1, Quantile::Share(0.75_f64.to_bits())),
    Aggregate::Moment(2, Statistic::Products(0, 0)),
    Aggregate::Moment(3, Statistic::Products(0, 1)),
    Aggregate::Moment(3, Statistic::Products(1, 1)),
    Aggregate::Moment(3, Statistic::State),
    Aggregate::Quantile(1, Quantile::ForTest(0.75_f64.to_bits())),
];

/// The sets of those that are computed together.
const CHOICES: [&[usize]; 13] = [
    &[0, 1, 2],
    &[0, 1, 2],
    &[0, 1, 2, 3],
    &[0, 1, 2, 3, 4, 5],
    &[0, 1, 2, 3, 4, 5, 6, 7],
    &[2, 8, 9],
    &[2, 8],
    &[2, 9, 16, 10, 11],
    &[2, 8, 10],
    &[2, 12],
    &[2, 5, 12, 13, 14],
    &[2, 13, 15],
    &[2, 8, 12],
];

/// Values that are large and close.
fn far(row: &Row) -> Option<f64> {
    row.value.map(|value| 1e12 + (value % 7) as f64)
}

/// The sum of the products of the distances from the means, times the count, which is a whole number.
fn products(pairs: &[[f64; 2]]) -> Option<i64> {
    let pairs = Vec::from_iter(pairs.iter().map(|pair| pair.map(|value| value as i128)));
    let sum = |term: fn(&[i128; 2]) -> i128| pairs.iter().map(term).sum::<i128>();
    let scaled = pairs.len() as i128 * sum(|pair| pair[0] * pair[1]) - sum(|pair| pair[0]) * sum(|pair| pair[1]);
    (!pairs.is_empty()).then_some(scaled as i64)
}

/// A float as an integer of the same order, in which all NaNs are one and the greatest.
fn rank(value: f64) -> i64 {
    let bits = if value.is_nan() { f64::NAN } else { value + 0.0 }.to_bits() as i64;
    if bits < 0 { bits ^ i64::MAX } else { bits }
}

/// One number for some order statistics.
fn digest(values: impl IntoIterator<Item = f64>) -> i64 {
    values.into_iter().fold(0_i64, |all, value| all.wrapping_mul(31).wrapping_add(rank(value)).rotate_left(7))
}

fn pair_fields() -> Fields {
    vec![Field::new("variable", DataType::Float64, true); 2].into()
}

struct Row {
    dimensions: Vec<i64>,
    keys: [i64; 2],
    value: Option<i64>,
    /// Finite ones add up exactly.
    float: Option<f64>,
}

/// For each region and group: the aggregates, and the rows if they are tracked.
type Found = BTreeMap<(Vec<Option<i64>>, Vec<i64>), (Vec<Option<i64>>, Vec<u32>)>;

struct Case {
    rows: Vec<Row>,
    family: Family,
    spec: Spec,
    /// Which of the keys the feature table is grouped by.
    grouped_by: Vec<usize>,
    least_sum: Option<i64>,
    least_rows: Option<usize>,
    strategy: Strategy,
    tests: Vec<UnitTest>,
}

impl Case {
    fn random(rng: &mut StdRng, rows: usize, dimensions: usize, max_values: i64) -> Self {
        let sizes: Vec<i64> = (0..dimensions).map(|_| rng.random_range(1..=max_values)).collect();
        let (scale, null_share) = (*[1, 1 << 30].choose(rng).unwrap(), *[0.0, 0.2, 1.0].choose(rng).unwrap());
        let (lowest, dates) = (*[0, -6].choose(rng).unwrap(), *[2, 40].choose(rng).unwrap());
        let wild_share = *[0.0, 0.05].choose(rng).unwrap();
        let rows: Vec<Row> = (0..rows)
            .map(|_| Row {
                dimensions: sizes
                    .iter()
                    .map(|&size| rng.random_range(0..size).min(rng.random_range(0..size)))
                    .collect(),
                keys: [rng.random_range(0..dates), rng.random_range(0..2)],
                value: (!rng.random_bool(null_share)).then(|| rng.random_range(lowest..10) * scale),
                float: rng.random_bool(0.9).then(|| match rng.random_bool(wild_share) {
                    true => *[f64::NAN, -f64::NAN, f64::INFINITY, f64::NEG_INFINITY, -0.0].choose(rng).unwrap(),
                    false => f64::from(rng.random_range(-20..20)) / 4.0,
                }),
            })
            .collect();
        let all: Vec<usize> = (0..dimensions).collect();
        let family = if dimensions > 8 || rng.random_bool(0.5) {
            let listed = (0..5)
                .map(|_| Family::single(&all.iter().copied().filter(|_| rng.random_bool(0.6)).collect::<Vec<_>>()));
            Family::any_of(&listed.collect::<Vec<_>>()).unwrap()
        } else {
            Family::subsets(&all).up_to_degree(rng.random_range(1..=dimensions)).unwrap()
        };
        let (keys, grouped_by) =
            [(0, vec![]), (1, vec![0]), (2, vec![0, 1]), (2, vec![1])].choose(rng).unwrap().clone();
        let spec = Spec {
            dimensions: vec![DataType::Int64; dimensions],
            keys: vec![DataType::Int64; keys],
            inputs: vec![DataType::Int64, DataType::Float64, DataType::Float64, DataType::Struct(pair_fields())],
            aggregates: CHOICES.choose(rng).unwrap().iter().map(|&at| AGGREGATES[at]).collect(),
            bounded: vec![Aggregate::Sum(0)],
            tracks_rows: rng.random_bool(0.2),
            thresholds: Thresholds::default(),
        };
        let least_sum = rng.random_bool(0.6).then(|| rng.random_range(1..2 + rows.len() as i64 / 4) * scale);
        let strategy = *[
            Strategy::DepthFirst,
            Strategy::DepthFirst,
            Strategy::DegreeFirst,
            Strategy::CoarseFirst,
            Strategy::Optimistic,
        ]
        .choose(rng)
        .unwrap();
        let least_rows = Some(1 + rows.len() / 16).filter(|_| least_sum.is_none() && rows.len().is_multiple_of(2));
        Self { rows, family, spec, grouped_by, least_sum, least_rows, strategy, tests: Vec::new() }
    }

    /// Adds one or two tests. Their unit is the column whose distinct values may be counted, or another with some NULLs.
    fn with_tests(mut self, rng: &mut StdRng) -> Self {
        let most = 1 + self.rows.len() as i64 / rng.random_range(1..20);
        let draw = |rng: &mut StdRng| match rng.random_bool(0.3) && self.rows.len() < 500 {
            true => Vec::from_iter(self.rows.iter().map(|row| row.value.map(|value| -value))),
            false => self.rows.iter().map(|_| rng.random_bool(0.9).then(|| rng.random_range(0..most))).collect(),
        };
        let (mut units, has_keys) = (draw(rng), !self.grouped_by.is_empty());
        for _ in 0..rng.random_range(1..=2) {
            let is_wanted = [!has_keys || rng.random(), has_keys];
            self.tests.push(UnitTest::random(rng, &units, is_wanted));
            units = if rng.random_bool(0.2) { draw(rng) } else { units };
        }
        self
    }

    fn expected(&self) -> Found {
        let mut regions: BTreeMap<Vec<Option<i64>>, Vec<u32>> = BTreeMap::new();
        for schema in self.family.schemas().filter(|schema| !schema.is_empty()) {
            for (row, number) in self.rows.iter().zip(0..) {
                let region = row.dimensions.iter().enumerate().map(|(d, &value)| schema.contains(&d).then_some(value));
                regions.entry(region.collect()).or_default().push(number);
            }
        }
        let values = |rows: &[u32]| rows.iter().filter_map(|&row| self.rows[row as usize].value).collect::<Vec<_>>();
        regions.retain(|_, rows| {
            self.least_sum.is_none_or(|least| values(rows).iter().map(|v| v.max(&0)).sum::<i64>() >= least)
        });
        regions.retain(|_, rows| self.least_rows.is_none_or(|least| rows.len() >= least));
        if !self.rows.is_empty() {
            regions.insert(vec![None; self.spec.dimensions.len()], (0..self.rows.len() as u32).collect());
        }
        let mut found = Found::new();
        for (region, rows) in regions {
            for row in rows {
                let group = self.grouped_by.iter().map(|&key| self.rows[row as usize].keys[key]).collect();
                found.entry((region.clone(), group)).or_default().1.push(row);
            }
        }
        for (aggregates, rows) in found.values_mut() {
            let values = values(rows);
            let (count, each) = (values.len() as i64, || values.iter().copied());
            let floats = || rows.iter().filter_map(|&row| self.rows[row as usize].float);
            let mut sorted = Vec::from_iter(floats().map(|float| if float.is_nan() { f64::NAN } else { float + 0.0 }));
            sorted.sort_by(f64::total_cmp);
            let quantile = |share: f64, between: fn(f64, f64, f64) -> f64| {
                let at = share * sorted.len().checked_sub(1)? as f64;
                let [low, high] = [at.floor(), at.ceil()].map(|at| sorted[at as usize]);
                Some(rank(if at.fract() == 0.0 { low } else { between(low, high, at.fract()) }))
            };
            let pairs = |pick: fn(f64, f64) -> [f64; 2]| {
                Vec::from_iter(
                    rows.iter()
                        .map(|&row| &self.rows[row as usize])
                        .filter_map(|row| Some(pick(far(row)?, row.keys[0] as f64))),
                )
            };
            let all = [
                Some(rows.len() as i64),
                Some(count),
                each().reduce(|a, b| a + b),
                floats().reduce(|a, b| a + b).map(rank),
                each().min(),
                each().max(),
                floats().map(rank).min(),
                floats().map(rank).max(),
                Some(BTreeSet::from_iter(each()).len() as i64),
                Some(BTreeSet::from_iter(floats().map(rank)).len() as i64),
                quantile(0.5, |low, high, _| (low + high) / 2.0),
                quantile(0.75, |low, high, share| low + (high - low) * share),
                products(&pairs(|x, _| [x, x])),
                products(&pairs(|x, y| [x, y])),
                products(&pairs(|_, y| [y, y])),
                Some(pairs(|x, y| [x - 1e12, y]).iter().map(|[x, y]| (x * y * y * y) as i64).sum()),
                (!sorted.is_empty())
                    .then(|| digest(positions(0.75, sorted.len() as f64, 1.0).map(|at| sorted[at as usize]))),
            ];
            *aggregates = self
                .spec
                .aggregates
                .iter()
                .map(|wanted| all[AGGREGATES.iter().position(|known| known == wanted).unwrap()])
                .chain(self.tests.iter().flat_map(|test| test.expected(rows)))
                .collect();
            rows.retain(|_| self.spec.tracks_rows);
        }
        found
    }

    /// The rows of a region, each with its group.
    fn rows_by_group(&self, region: &[Option<i64>]) -> Vec<(usize, Vec<i64>)> {
        let is_in =
            |row: &Row| region.iter().zip(&row.dimensions).all(|(own, value)| own.is_none_or(|own| own == *value));
        let rows = self.rows.iter().enumerate().filter(|(_, row)| is_in(row));
        rows.map(|(at, row)| (at, self.grouped_by.iter().map(|&key| row.keys[key]).collect())).collect()
    }

    fn cube(&self) -> Cube {
        let spec = Spec { tracks_rows: self.spec.tracks_rows || !self.tests.is_empty(), ..self.spec.clone() };
        let load = |rows: &[Row]| {
            let mut loader = Loader::new(&spec);
            for batch in rows.chunks(1 + rows.len() / 3) {
                let column = |value: &dyn Fn(&Row) -> Option<i64>| {
                    Arc::new(batch.iter().map(value).collect::<Int64Array>()) as ArrayRef
                };
                let dimensions: Vec<_> =
                    (0..self.spec.dimensions.len()).map(|d| column(&|row| Some(row.dimensions[d]))).collect();
                let keys: Vec<_> = (0..self.spec.keys.len()).map(|key| column(&|row| Some(row.keys[key]))).collect();
                let floats = Arc::new(Float64Array::from_iter(batch.iter().map(|row| row.float)));
                let fars: ArrayRef = Arc::new(Float64Array::from_iter(batch.iter().map(far)));
                let days = Arc::new(Float64Array::from_iter_values(batch.iter().map(|row| row.keys[0] as f64)));
                let pairs =
                    Arc::new(StructArray::new(pair_fields(), vec![Arc::clone(&fars), days], fars.nulls().cloned()));
                let inputs = [column(&|row| row.value), floats, fars, pairs]
                    .map(|values| AggregateInput::new(values.clone(), values.nulls().cloned()));
                loader.push(batch.len(), &dimensions, &keys, &inputs).unwrap();
                loader.merge_if_small(&self.spec.thresholds);
            }
            loader
        };
        let mut cube = Cube::new(
            &spec,
            self.rows.chunks(1 + self.rows.len() / 2).map(load).collect(),
            &crate::Threads::new(3).unwrap(),
        )
        .unwrap();
        if !self.tests.is_empty() {
            let groupings = [(!self.grouped_by.is_empty()).then(|| cube.grouping(&self.grouped_by).unwrap())];
            let columns = self.tests.iter().map(|test| test.columns.clone()).collect();
            cube.add_units(columns, self.spec.tracks_rows, &groupings).unwrap();
        }
        cube
    }

    fn check(&self) {
        let cube = self.cube();
        let grouping = (!self.grouped_by.is_empty()).then(|| cube.grouping(&self.grouped_by).unwrap());
        let sink = Collector { case: self, grouping, found: Mutex::default(), evaluated: 0.into(), limit: u64::MAX };
        if !self.rows.is_empty() {
            sink.accept(cube.population()).unwrap();
        }
        let at_least = |least| Bound::Compare(Quantity::Aggregate(Aggregate::Sum(0)), Threshold::AtLeast(least as f64));
        let has_rows = |least| Bound::Compare(Quantity::Aggregate(Aggregate::Rows), Threshold::AtLeast(least as f64));
        let goal = Goal {
            bound: Bound::All(self.least_sum.map(at_least).into_iter().chain(self.least_rows.map(has_rows)).collect()),
            ..Goal::all_of(self.family.clone())
        };
        cube.search(&goal, self.strategy, &sink).unwrap();
        assert!(sink.found.into_inner().unwrap() == self.expected(), "{:?} by {:?}", self.spec, self.grouped_by);
    }
}

struct Collector<'a> {
    case: &'a Case,
    grouping: Option<Grouping>,
    found: Mutex<Found>,
    evaluated: AtomicU64,
    limit: u64,
}

/// An aggregate's column, in which moments have become the whole numbers that they should be but for rounding.
fn comparable(groups: &Groups, aggregate: Aggregate) -> ArrayRef {
    let column = groups.aggregate(aggregate).unwrap();
    if let Some(lists) = column.as_list_opt::<i32>() {
        let read = |list: ArrayRef| OrderStatistics::of_numbers(list.as_primitive::<Float64Type>().values());
        let each = lists.iter().map(|list| read(list?).filter(|own| own.count > 0.0).map(|own| digest(own.around)));
        return Arc::new(Int64Array::from_iter(each));
    }
    let Aggregate::Moment(input, _) = aggregate else { return column };
    let Some(states) = column.as_fixed_size_list_opt() else {
        let counts = groups.aggregate(Aggregate::Count(input)).unwrap();
        let pairs = column.as_primitive::<Float64Type>().iter().zip(counts.as_primitive::<Int64Type>().values());
        return Arc::new(Int64Array::from_iter(
            pairs.map(|(products, &count)| Some((products? * count as f64).round() as i64)),
        ));
    };
    // The sum of (x - 1e12) * y^3, from the sums about the origins.
    let fourth = |state: &[f64]| {
        let (sum, x, y) = (|i: usize, j: usize| state[2 + (i + j) * (i + j + 1) / 2 + j], state[0] - 1e12, state[1]);
        (0..4)
            .map(|j| [1.0, 3.0, 3.0, 1.0][j] * y.powi(3 - j as i32) * (sum(1, j) + x * sum(0, j)))
            .sum::<f64>()
            .round() as i64
    };
    Arc::new(Int64Array::from_iter_values(
        states.values().as_primitive::<Float64Type>().values().chunks(states.value_length() as usize).map(fourth),
    ))
}

impl Sink for Collector<'_> {
    fn batch_size(&self) -> usize {
        50
    }

    fn accept(&self, regions: Regions) -> Result<(), Stopped> {
        let at = |columns: &[ArrayRef], row: usize| -> Vec<Option<i64>> {
            let number = |column: &ArrayRef| match column.as_primitive_opt::<Float64Type>() {
                Some(floats) => rank(floats.value(row)),
                None => column.as_primitive::<Int64Type>().value(row),
            };
            columns.iter().map(|column| column.is_valid(row).then(|| number(column))).collect()
        };
        let attributes = regions.attributes(&(0..self.case.spec.dimensions.len()).collect::<Vec<_>>()).unwrap();
        let groups = Groups::new(&regions, self.grouping.as_ref());
        let keys = groups.keys().unwrap();
        let aggregates: Vec<_> = self.case.spec.aggregates.iter().map(|&a| comparable(&groups, a)).collect();
        let moments = Vec::from_iter((0..self.case.tests.len()).map(|test| groups.unit_moments(test)));
        let shared = Vec::from_iter((0..self.case.tests.len()).map(|test| groups.have_shared_units(test)));
        let mut members = vec![Vec::new(); groups.count()];
        let (rows, group_of_row) = groups.members();
        rows.iter()
            .zip(group_of_row)
            .filter(|_| self.case.spec.tracks_rows)
            .for_each(|(&row, group)| members[group].push(row));
        for (region, ends) in groups.offsets().windows(2).enumerate() {
            assert!((ends[0]..ends[1]).map(|group| at(&keys, group)).is_sorted());
            for (group, rows) in members.iter().enumerate().take(ends[1]).skip(ends[0]) {
                let key: (Vec<_>, _) = (at(&attributes, region), at(&keys, group).into_iter().flatten().collect());
                let tests = self.case.tests.iter().zip(&moments);
                let sums = tests.flat_map(|(test, (states, width))| test.found(&states[group * width..][..*width]));
                let values = at(&aggregates, group).into_iter().chain(sums).collect();
                for (test, shared) in self.case.tests.iter().zip(&shared).filter(|_| group == ends[0]) {
                    assert_eq!(shared[group], test.has_shared_units(&self.case.rows_by_group(&key.0)));
                }
                let repeated = self.found.lock().unwrap().insert(key, (values, rows.clone()));
                assert_eq!(repeated, None);
            }
        }
        Ok(())
    }

    fn progress(&self, evaluated: u64, _pruned: u64) -> Result<(), Stopped> {
        if self.evaluated.fetch_add(evaluated, Ordering::Relaxed) > self.limit { Err(Stopped) } else { Ok(()) }
    }
}

#[test]
fn small_tables_give_the_regions_of_a_nested_loop() {
    let mut rng = StdRng::seed_from_u64(1);
    for round in 0..300 {
        Case::random(&mut rng, round % 60, 1 + round % 6, 4).check();
    }
}

#[test]
fn so_does_every_fast_path_once_its_threshold_is_lowered() {
    let mut rng = StdRng::seed_from_u64(7);
    for round in 0..1200 {
        let mut case = Case::random(&mut rng, round % 150, 1 + round % 7, [2, 4, 12, 90][round / 7 % 4]);
        case.spec.thresholds = Thresholds::divided_by(*[16, 128, 1024, 4096, 1 << 20].choose(&mut rng).unwrap());
        case.check();
    }
    for choice in [0, 3, 9, 11] {
        series_case(&mut rng, choice).check();
        let mut deep = series_case(&mut rng, choice);
        deep.rows.iter_mut().for_each(|row| row.dimensions.iter_mut().for_each(|value| *value /= 2));
        deep.family = Family::subsets(&[0, 1, 2]);
        deep.check();
        // The first dimension has too many values for one array, and the others have few enough.
        for row in &mut deep.rows {
            row.dimensions.insert(0, rng.random_range(0..400) * rng.random_range(0..2) * rng.random_range(0..2));
            row.keys[0] %= 8;
        }
        (deep.spec.dimensions, deep.family) = (vec![DataType::Int64; 4], Family::subsets(&[0, 1, 2, 3]));
        deep.least_sum = Some(6);
        deep.check();
    }
    for choice in [5, 6, 7, 8, 9, 11, 12] {
        let mut case = series_case(&mut rng, choice);
        (case.spec.keys, case.grouped_by, case.spec.thresholds.scan_rows) = (vec![], vec![], usize::MAX);
        case.check();
        case.least_sum = None;
        case.check();
    }
    for round in 0..400 {
        let mut case = Case::random(&mut rng, round % 150, 1 + round % 5, [2, 4, 12, 90][round / 7 % 4]);
        case.spec.thresholds = Thresholds::divided_by(*[1, 16, 128, 1024, 1 << 20].choose(&mut rng).unwrap());
        case.with_tests(&mut rng).check();
    }
    for round in 0..16 {
        let mut case = series_case(&mut rng, [0, 6, 7, 3, 8][round % 5]);
        case.rows.iter_mut().for_each(|row| row.keys[0] %= 2);
        case.spec.thresholds.pair_words = 1 << 20;
        if round >= 12 {
            (case.spec.keys, case.grouped_by) = (vec![], vec![]);
        }
        case.check();
        case.with_tests(&mut rng).check();
    }
    for choice in [0, 3, 9] {
        let mut narrow = series_case(&mut rng, choice);
        narrow.rows.iter_mut().for_each(|row| {
            (row.dimensions, row.keys[0]) = ((0..6).map(|_| rng.random_range(0..3)).collect(), row.keys[0] % 2)
        });
        (narrow.spec.dimensions, narrow.spec.thresholds.scan_rows) = (vec![DataType::Int64; 6], usize::MAX);
        (narrow.family, narrow.spec.thresholds.pair_words) =
            (Family::subsets(&[0, 1, 2, 3, 4, 5]).up_to_degree(2).unwrap(), 1 << 20);
        narrow.check();
    }
    for (choice, degree, keys) in [(0, 2, 1), (0, 3, 3), (3, 3, 2), (9, 2, 2), (9, 3, 1), (11, 3, 2), (0, 3, 40)] {
        let mut counted = series_case(&mut rng, choice);
        for row in &mut counted.rows {
            row.dimensions.extend([rng.random_range(0..30), rng.random_range(0..2)]);
            row.keys[0] %= keys;
        }
        (counted.spec.dimensions, counted.spec.thresholds.scan_rows) = (vec![DataType::Int64; 5], usize::MAX);
        counted.family = Family::subsets(&[0, 1, 2, 3, 4]).up_to_degree(degree).unwrap();
        (counted.least_sum, counted.least_rows, counted.spec.thresholds.pair_words) = (None, Some(40), 1 << 20);
        counted.check();
    }
    let mut shared_out = series_case(&mut rng, 9);
    (shared_out.spec.keys, shared_out.grouped_by, shared_out.spec.thresholds) =
        (vec![], vec![], Thresholds::divided_by(512));
    shared_out.spec.thresholds.scan_rows = usize::MAX;
    shared_out.check();
    (0..60).for_each(|_| scores::check(&mut rng));
    (0..150).for_each(|_| screen::check(&mut rng));
    let paths = [
        "a sum beside the count",
        "another order",
        "another order in parallel",
        "bounds of merged rows",
        "bundled pairs",
        "children by row counts",
        "collapse by array",
        "collapse by hashing",
        "collapse in parallel",
        "columns in parallel",
        "columns in turn",
        "count about one origin",
        "count by column",
        "count in long chunks",
        "count in parallel",
        "cube by key",
        "dense count",
        "joint count",
        "keyed count",
        "pairs",
        "pairs about one origin",
        "pairs by key",
        "pairs by rank",
        "pairs by rank and key",
        "pairs of units",
        "pairs counted again",
        "pairs in parallel",
        "partitioned copy",
        "rows left in the parent",
        "rows with counts",
        "rows without counts",
        "sampled values",
        "screen",
        "screened rows merged",
        "second pass by key",
        "second pass by rank",
        "sort in chunks",
        "sorted into runs",
        "sparse count",
        "sums first",
        "whole cube by key",
    ];
    assert_eq!(*thresholds::TAKEN.lock().unwrap(), paths.into());
}

/// Many keys, and few grandchildren that survive.
fn series_case(rng: &mut StdRng, choice: usize) -> Case {
    let mut case = Case::random(rng, 6000, 3, 1);
    for row in &mut case.rows {
        row.dimensions.fill_with(|| rng.random_range(0..9).min(rng.random_range(0..9)));
        (row.keys[0], row.value) = (rng.random_range(0..40), Some(rng.random_range(1..4)));
    }
    (case.family, case.least_sum) = (Family::subsets(&[0, 1, 2]).up_to_degree(2).unwrap(), Some(130));
    (case.spec.keys, case.grouped_by, case.spec.tracks_rows) = (vec![DataType::Int64], vec![0], false);
    case.least_rows = None;
    (case.spec.thresholds, case.strategy) = (Thresholds::divided_by(256), Strategy::DepthFirst);
    case.spec.aggregates = CHOICES[choice].iter().map(|&at| AGGREGATES[at]).collect();
    case
}

#[test]
fn collapsed_and_parallel_tables_do_too() {
    let mut rng = StdRng::seed_from_u64(2);
    for round in 0..12 {
        Case::random(&mut rng, 20_000, 4, [4, 30][round % 2]).check();
    }
}

#[test]
fn so_do_rows_of_several_words_and_columns_of_many_values() {
    let mut rng = StdRng::seed_from_u64(3);
    for round in 0..24 {
        Case::random(&mut rng, 1500, [70, 3, 30][round % 3], [3, 3000, 9][round % 3]).check();
    }
}

#[test]
fn so_does_a_table_that_is_counted_in_shares() {
    let mut case = Case::random(&mut StdRng::seed_from_u64(4), 600_000, 1, 9);
    (case.family, case.spec.tracks_rows) = (Family::single(&[0]), false);
    case.spec.aggregates = AGGREGATES[..8].to_vec();
    case.check();
}

#[test]
fn so_do_quantiles_that_are_all_found_before_the_last_rows() {
    let mut rng = StdRng::seed_from_u64(7);
    let mut case = Case::random(&mut rng, 200_000, 3, 1);
    for row in &mut case.rows {
        row.dimensions.fill_with(|| rng.random_range(0..3));
        // The pairs that have the first dimension find their last median later than the other does.
        row.float = row.float.map(|_| f64::from(rng.random_range(0..1000)) + 100.0 * row.dimensions[0] as f64);
    }
    (case.family, case.least_sum, case.least_rows) = (Family::subsets(&[0, 1, 2]).up_to_degree(2).unwrap(), None, None);
    (case.spec.keys, case.grouped_by, case.spec.tracks_rows) = (vec![], vec![], false);
    (case.spec.aggregates, case.strategy) = (vec![AGGREGATES[2], AGGREGATES[10]], Strategy::DepthFirst);
    case.spec.thresholds = Thresholds { scan_rows: usize::MAX, ..Thresholds::default() };
    case.check();
}

#[test]
fn the_sink_can_stop_a_search_that_would_never_end() {
    let mut case = Case::random(&mut StdRng::seed_from_u64(5), 100, 60, 3);
    (case.spec.keys, case.grouped_by) = (vec![], vec![]);
    let sink = Collector { case: &case, grouping: None, found: Mutex::default(), evaluated: 0.into(), limit: 1000 };
    let everything = Family::subsets(&(0..60).collect::<Vec<_>>());
    assert_eq!(case.cube().search(&Goal::all_of(everything), Strategy::DepthFirst, &sink), Err(Stopped));
}

#[test]
fn no_pass_of_degree_first_repeats_the_regions_of_an_earlier_one() {
    let mut rng = StdRng::seed_from_u64(6);
    for _ in 0..4 {
        let mut case = Case::random(&mut rng, 20_000, 4, 4);
        (case.family, case.strategy) = (Family::subsets(&[0, 1, 2, 3]), Strategy::DegreeFirst);
        (case.spec.tracks_rows, case.least_sum) = (false, None);
        case.spec.aggregates = AGGREGATES[..8].to_vec();
        case.check();
    }
}

//! Stored values with random damage to their stamps and rows. None gives a panic or an internal error.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, RecordBatch, StringArray, UInt32Array};
use datafusion::arrow::compute::{cast, concat_batches, take};
use datafusion::arrow::datatypes::{DataType, Field, Schema};
use rand::prelude::*;
use serde_json::{Value, json};

use crate::support::*;

const SPACE: &str = "create_relation_space((SELECT value % 2 AS a, value % 3 AS b, value AS day FROM range(6)),
    cube(a, b, day), {n: count(*), m: avg(day)})";
const OF_SPACE: [&str; 6] = [
    "relation(v, [a])",
    "union_all(v)",
    "represent(v, cube(a, b), [[day, n], [m]])",
    "crawl(v, cube(a, b), [frequent_itemset(n), trend(day, m)], [support > 0.1])",
    "slice_internal_select(v, [n > 1])",
    "crawl(v, cube(*), redundancy => 'most_general')",
];
const OF_SLICES: [&str; 7] = [
    "flatten(v)",
    "slice_rows(v)",
    "slice_join(v, v, 'region_finer')",
    "crawl(v, slice_transformations => [frequent_itemset(n), trend(day, m)])",
    "slice_select(v, [n > 1, EXISTS (SELECT * FROM daily)])",
    "slice_internal_join(v)",
    "slice_project(v, [[a]], [daily])",
];

/// Changes one part of `json`, mostly into another of its kind, so that it gets past the parser.
fn mutate(json: &mut Value, rng: &mut StdRng) {
    match json {
        Value::Object(fields) => {
            // Other columns would only make it a plain table.
            let key =
                fields.keys().filter(|key| *key != "columns" || !fields.contains_key("version")).choose(rng).cloned();
            match key {
                Some(key) if rng.random_bool(0.1) => drop(fields.remove(&key)),
                Some(key) => mutate(&mut fields[&key], rng),
                None => {}
            }
        }
        Value::Array(items) if !items.is_empty() => {
            let at = rng.random_range(0..items.len());
            match rng.random_range(0..8) {
                0 => drop(items.remove(at)),
                1 => items.push(items[at].clone()),
                2 => items.reverse(),
                _ => mutate(&mut items[at], rng),
            }
        }
        Value::Number(_) => *json = json!([0, 1, 2, 3, 4, 256, u32::MAX].choose(rng)),
        Value::String(_) => *json = json!(["a", "b", "day", "n", "m", "daily", "_schema", ""].choose(rng)),
        _ => *json = json!(false),
    }
}

fn damaged(column: &ArrayRef, rng: &mut StdRng) -> ArrayRef {
    let rows = column.len() as u32;
    match rng.random_range(0..3) {
        0 => {
            let picks = (0..rows).map(|_| rng.random_bool(0.8).then(|| rng.random_range(0..rows)));
            take(column, &picks.collect::<UInt32Array>(), None).unwrap()
        }
        1 => {
            let texts = ["", "a", "b,a", "a,a", ",", "day", "é"];
            Arc::new((0..rows).map(|_| texts.choose(rng).copied()).collect::<StringArray>())
        }
        _ => {
            let types = [DataType::Int64, DataType::LargeUtf8, DataType::Float32, DataType::Boolean];
            cast(column, types.choose(rng).unwrap()).unwrap_or_else(|_| Arc::clone(column))
        }
    }
}

#[tokio::test]
async fn no_damage_gives_a_panic_or_an_internal_error() {
    let slices = format!("represent({SPACE}, [cube(a, b), []], {{daily: [day, m], total: [n]}})");
    let (context, mut answered, mut refused, mut faults) = (context(2), 0, 0, Vec::new());
    for (value, calls) in [(SPACE, &OF_SPACE[..]), (&slices, &OF_SLICES)] {
        let batches = context.sql(&format!("SELECT * FROM {value}")).await.unwrap().collect().await.unwrap();
        let whole = concat_batches(&batches[0].schema(), &batches).unwrap();
        for seed in seeds(0..120) {
            let rng = &mut StdRng::seed_from_u64(seed);
            let mut fields: Vec<Field> = whole.schema().fields().iter().map(|field| field.as_ref().clone()).collect();
            let mut columns = whole.columns().to_vec();
            if seed % 2 == 0 {
                let stamp = fields[0].metadata_mut().get_mut("datafusion_mra").unwrap();
                let mut json = serde_json::from_str(stamp).unwrap();
                (0..rng.random_range(1..3)).for_each(|_| mutate(&mut json, rng));
                *stamp = json.to_string();
            } else {
                let at = rng.random_range(0..columns.len());
                columns[at] = damaged(&columns[at], rng);
                fields[at] = fields[at].clone().with_nullable(true).with_data_type(columns[at].data_type().clone());
            }
            let batch = RecordBatch::try_new(Arc::new(Schema::new(fields)), columns).unwrap();
            context.deregister_table("v").unwrap();
            context.register_batch("v", batch).unwrap();
            let call = calls.choose(rng).unwrap();
            match outcome(&context, &format!("SELECT * FROM {call}")).await {
                Outcome::Answered => answered += 1,
                Outcome::Refused => refused += 1,
                Outcome::Fault(fault) => faults.push(format!("seed {seed}: {fault:?} <= {call}")),
            }
        }
    }
    assert!(faults.is_empty(), "{}", faults.join("\n"));
    assert!(answered > 20 && refused > 20, "{answered} answered, {refused} refused");
}

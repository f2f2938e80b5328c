//! `sample_ratio` for several arms.

use std::collections::HashMap;
use std::sync::Arc;

use datafusion::arrow::array::{Array, AsArray, StringArray};
use datafusion::arrow::compute::cast;
use datafusion::arrow::datatypes::{DataType, Float64Type};
use datafusion::common::{Result, ScalarValue, exec_datafusion_err, exec_err, plan_err};
use itertools::Itertools;
use mra_stats::experiment::{residuals, split_test};

use super::arms::{by_arm, cells};
use super::{float_columns, floats, skip_reason_column, skip_reasons, statistic, sum_type, summed};
use crate::transformations::*;

#[derive(Debug)]
pub(super) struct ArmShares {
    count: Input,
    arm: Input,
    /// The planned sizes, or none for equal ones.
    sizes: Vec<f64>,
    /// The arms that they are of, or none for those of the table in their order.
    names: Vec<String>,
}

impl ArmShares {
    pub fn new(count: Input, arm: Input, expected: Option<&ScalarValue>) -> Result<Self> {
        let (names, columns) = match expected {
            None => return Ok(Self { count, arm, sizes: Vec::new(), names: Vec::new() }),
            Some(ScalarValue::List(list)) => (Vec::new(), vec![list.value(0)]),
            Some(ScalarValue::Struct(named)) => {
                (named.column_names().into_iter().map_into().collect(), named.columns().to_vec())
            }
            Some(_) => Default::default(),
        };
        let numbers: Vec<_> = columns.iter().map(|column| cast(column, &DataType::Float64)).try_collect()?;
        let sizes = numbers
            .iter()
            .flat_map(|own| own.as_primitive::<Float64Type>())
            .map(Option::unwrap_or_default)
            .collect_vec();
        if sizes.len() < 2 || !sizes.iter().all(|size| size.is_normal() && *size > 0.0) {
            return plan_err!(
                "expected must give each arm a share above 0, as in {{'old': 0.5, 'a': 0.25, 'b': 0.25}}"
            );
        }
        Ok(Self { count, arm, sizes, names })
    }

    fn labels(&self, batch: &FeatureBatch) -> Result<StringArray> {
        Ok(cast(batch.column(&self.arm), &DataType::Utf8)?.as_string().clone())
    }

    /// The arms, and each one's planned share.
    fn planned(&self, population: &FeatureBatch) -> Result<(Vec<String>, Vec<f64>)> {
        let (labels, cells) = (self.labels(population)?, cells(&[population], &self.arm, None)?.concat().concat());
        let seen = || by_arm(&cells).map(|arm| labels.value(arm[0].row).to_owned()).collect();
        let names = if self.names.is_empty() { seen() } else { self.names.clone() };
        let sizes = if self.sizes.is_empty() { vec![1.0; names.len()] } else { self.sizes.clone() };
        if sizes.len() != names.len() && !names.is_empty() {
            return exec_err!("expected has {} shares, and the table has {} arms", sizes.len(), names.len());
        }
        let total: f64 = sizes.iter().sum();
        Ok((names, sizes.iter().map(|size| size / total).collect()))
    }
}

impl SliceKernel for ArmShares {
    fn output(&self) -> Vec<OutputColumn> {
        let first = [("total_count", sum_type(&self.count)), ("furthest_arm", DataType::Utf8)];
        let first = first.map(|(name, data_type)| OutputColumn::added(name, data_type));
        [first.into(), float_columns(["share", "expected_share", "p_value"]), vec![skip_reason_column()]].concat()
    }

    fn rows(&self) -> Rows {
        Rows::One
    }

    fn evaluate(&self, args: &KernelArgs) -> Result<FeatureBatch> {
        let (slices, (names, shares)) = (args.slices(), self.planned(args.population()?)?);
        let (labels, numbers) = (self.labels(slices)?, slices.numbers(&self.count)?);
        let places: HashMap<&str, usize> = names.iter().map(String::as_str).zip(0..).collect();
        let (mut totals, mut furthest, mut results) = (Vec::new(), Vec::new(), Vec::new());
        for rows in slices.ranges() {
            args.check_cancelled()?;
            let mut counts = vec![0.0; names.len()];
            for row in rows.filter(|&row| labels.is_valid(row) && !numbers[row].is_nan()) {
                let missing = || exec_datafusion_err!("expected has no share for the arm {}", labels.value(row));
                counts[*places.get(labels.value(row)).ok_or_else(missing)?] += numbers[row];
            }
            let total: f64 = counts.iter().sum();
            let at = residuals(&counts, &shares).map(|own| -own.abs()).position_min_by(f64::total_cmp);
            furthest.push(at.filter(|_| total > 0.0).map(|at| (at, counts[at] / total)));
            results.push(split_test(&counts, &shares));
            totals.push(total);
        }
        FeatureBatch::one_row_each(vec![
            summed(totals, &self.count)?,
            Arc::new(furthest.iter().map(|own| own.map(|(at, _)| &names[at])).collect::<StringArray>()),
            floats(furthest.iter().map(|own| own.map_or(f64::NAN, |(_, share)| share))),
            floats(furthest.iter().map(|own| own.map_or(f64::NAN, |(at, _)| shares[at]))),
            statistic(&results, |p_value| *p_value),
            skip_reasons(&results),
        ])
    }

    fn needs_population(&self) -> bool {
        true
    }

    fn is_cheap(&self) -> bool {
        true
    }
}

//! Merges the dictionaries that several loaders have made of one column.

use std::hash::BuildHasher;

use arrow::array::{ArrayRef, UInt32Array};
use arrow::compute::{concat, take};
use arrow::datatypes::DataType;
use arrow::row::{RowConverter, SortField};
use foldhash::quality::FixedState;
use mra_stats::interrupt::checkpoint;
use rayon::prelude::*;

use crate::coding::coder::Coder;
use crate::{Result, Thresholds};

/// Large dictionaries are merged in this many parts by hash, side by side.
const PARTS: usize = 64;

/// All the distinct values, and for each of `dictionaries` the position of each of its values among them.
pub(crate) fn merge(
    data_type: &DataType,
    dictionaries: &[ArrayRef],
    thresholds: &Thresholds,
) -> Result<(ArrayRef, Vec<Vec<u32>>)> {
    if let [only] = dictionaries {
        return Ok((only.clone(), vec![(0..only.len() as u32).collect()]));
    }
    if dictionaries.iter().map(|values| values.len()).sum::<usize>() < thresholds.merged_values {
        return in_turn(data_type, dictionaries);
    }
    let positions: Vec<Vec<UInt32Array>> = dictionaries.par_iter().map(by_hash).collect::<Result<_>>()?;
    let merge_part = |part: usize| {
        let each = dictionaries.iter().zip(&positions).map(|(values, positions)| take(values, &positions[part], None));
        in_turn(data_type, &each.collect::<Result<Vec<_>>>()?)
    };
    let parts: Vec<_> = (0..PARTS).into_par_iter().map(merge_part).collect::<Result<_>>()?;
    let recode = |(loader, positions): (usize, &Vec<UInt32Array>)| {
        let (mut recodes, mut first) = (vec![0; dictionaries[loader].len()], 0);
        for ((values, codes), positions) in parts.iter().zip(positions) {
            positions.values().iter().zip(&codes[loader]).for_each(|(&at, code)| recodes[at as usize] = first + code);
            first += values.len() as u32;
        }
        recodes
    };
    let values = concat(&Vec::from_iter(parts.iter().map(|(values, _)| values.as_ref())))?;
    Ok((values, positions.par_iter().enumerate().map(recode).collect()))
}

fn in_turn(data_type: &DataType, dictionaries: &[ArrayRef]) -> Result<(ArrayRef, Vec<Vec<u32>>)> {
    checkpoint();
    let mut merged = Coder::new(data_type);
    let recodes = dictionaries.iter().map(|values| merged.encode(values)).collect::<Result<_>>()?;
    Ok((merged.finish()?, recodes))
}

/// The positions of each part's values.
fn by_hash(values: &ArrayRef) -> Result<Vec<UInt32Array>> {
    let converter = RowConverter::new(vec![SortField::new(values.data_type().clone())])?;
    let mut parts = vec![Vec::new(); PARTS];
    for (row, position) in converter.convert_columns(std::slice::from_ref(values))?.iter().zip(0..) {
        parts[FixedState::default().hash_one(row.data()) as usize % PARTS].push(position);
    }
    Ok(parts.into_iter().map(UInt32Array::from).collect())
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use arrow::array::Int64Array;
    use arrow::compute::cast;

    use super::*;

    #[test]
    fn each_value_has_one_code_in_parts_as_in_turn() {
        let types = [
            DataType::Float64,
            DataType::Utf8View,
            DataType::Decimal128(10, 2),
            DataType::new_list(DataType::Int64, true),
        ];
        for (data_type, divisor) in types.iter().flat_map(|data_type| [(data_type, 1), (data_type, 1 << 20)]) {
            let dictionaries = [0..300, 200..500, 0..0, 7..9].map(|numbers| {
                let numbers = Int64Array::from_iter(numbers.map(|number| (number % 400 != 7).then_some(number)));
                cast(&(Arc::new(numbers) as ArrayRef), data_type).unwrap()
            });
            let (values, recodes) = merge(data_type, &dictionaries, &Thresholds::divided_by(divisor)).unwrap();
            assert_eq!(values.len(), 499, "{data_type}");
            for (own, codes) in dictionaries.iter().zip(recodes) {
                assert_eq!(&take(&values, &UInt32Array::from(codes), None).unwrap(), own, "{data_type}");
            }
        }
    }
}

//! How many bytes Arrow values take. Arrow's own measures leave out the data of views, or count whole shared buffers.

use arrow::array::{Array, ArrayRef, AsArray, GenericListArray, OffsetSizeTrait};
use arrow::datatypes::DataType;

/// A batch is cut at about this size, however few rows it has.
pub const BATCH_BYTES: usize = 8 << 20;
/// A full batch of shorter values is small anyway.
const LONG_VALUE: usize = 256;

/// The bytes that a copy of `array` would take.
pub fn array_bytes(array: &dyn Array) -> usize {
    fn of_lists<O: OffsetSizeTrait>(lists: &GenericListArray<O>) -> usize {
        let [start, end] = [0, lists.len()].map(|at| lists.value_offsets()[at].as_usize());
        size_of::<O>() * lists.len() + array_bytes(&lists.values().slice(start, end - start))
    }
    match array.data_type() {
        DataType::Utf8View => 16 * array.len() + array.as_string_view().total_buffer_bytes_used(),
        DataType::BinaryView => 16 * array.len() + array.as_binary_view().total_buffer_bytes_used(),
        DataType::List(_) => of_lists(array.as_list::<i32>()),
        DataType::LargeList(_) => of_lists(array.as_list::<i64>()),
        DataType::Map(..) => {
            let maps = array.as_map();
            let [start, end] = [0, maps.len()].map(|at| maps.value_offsets()[at] as usize);
            4 * maps.len() + array_bytes(&maps.entries().slice(start, end - start))
        }
        DataType::FixedSizeList(..) => array_bytes(array.as_fixed_size_list().values()),
        DataType::Struct(_) => array.as_struct().columns().iter().map(|column| array_bytes(column)).sum(),
        DataType::Dictionary(..) => {
            let dictionary = array.as_any_dictionary();
            array_bytes(dictionary.keys()) + array_bytes(dictionary.values())
        }
        other => match other.primitive_width() {
            Some(width) => width * array.len(),
            None => array.to_data().get_slice_memory_size().unwrap_or_else(|_| array.get_buffer_memory_size()),
        },
    }
}

/// The bytes of each row in those of `columns` that have long values. It is empty if none has.
pub fn long_row_bytes<'a>(columns: impl IntoIterator<Item = &'a ArrayRef>) -> Vec<u32> {
    let long = columns.into_iter().map(|column| long_value_bytes(column)).filter(|sizes| !sizes.is_empty());
    long.reduce(|sums, sizes| sums.into_iter().zip(sizes).map(|(sum, bytes)| sum.saturating_add(bytes)).collect())
        .unwrap_or_default()
}

/// The bytes of each value. It is empty if none is long enough to matter.
pub(crate) fn long_value_bytes(array: &dyn Array) -> Vec<u32> {
    let narrow = |bytes: usize| u32::try_from(bytes).unwrap_or(u32::MAX);
    let sizes: Vec<u32> = match array.data_type() {
        fixed if fixed.is_primitive() || matches!(fixed, DataType::Boolean | DataType::Null) => Vec::new(),
        DataType::Utf8 => array.as_string::<i32>().offsets().lengths().map(narrow).collect(),
        DataType::LargeUtf8 => array.as_string::<i64>().offsets().lengths().map(narrow).collect(),
        DataType::Utf8View => array.as_string_view().lengths().collect(),
        DataType::Dictionary(..) => match long_value_bytes(array.as_any_dictionary().values()) {
            sizes if sizes.is_empty() => sizes,
            sizes => array.as_any_dictionary().normalized_keys().into_iter().map(|key| sizes[key]).collect(),
        },
        _ => (0..array.len()).map(|row| narrow(array_bytes(&array.slice(row, 1)))).collect(),
    };
    if sizes.iter().any(|&bytes| bytes as usize > LONG_VALUE) { sizes } else { Vec::new() }
}

#[cfg(test)]
mod tests {
    use arrow::array::StringArray;
    use arrow::compute::cast;

    use super::*;

    #[test]
    fn a_slice_counts_its_own_text_however_it_is_held() {
        let texts = StringArray::from_iter_values([50_000, 1000, 0, 3000].map(|length| "x".repeat(length)));
        let (view, list) = (DataType::Utf8View, DataType::new_list(DataType::Utf8View, true));
        for data_type in [DataType::Utf8, DataType::LargeUtf8, view, DataType::BinaryView, list] {
            let slice = cast(&texts, &data_type).unwrap().slice(1, 3);
            assert!((4000..4100).contains(&array_bytes(&slice)), "{data_type}");
            assert_eq!(Vec::from_iter(long_value_bytes(&slice).iter().map(|bytes| bytes / 100)), [10, 0, 30]);
            assert!(long_value_bytes(&slice.slice(1, 1)).is_empty());
        }
    }
}

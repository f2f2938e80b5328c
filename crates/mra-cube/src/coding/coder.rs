//! Turns a column of any type into small integers, numbered as they turn up.

use std::hash::{BuildHasher, Hash};
use std::sync::Arc;

use arrow::array::{Array, ArrayData, ArrayRef, AsArray, DictionaryArray, GenericByteViewArray, GenericStringArray};
use arrow::array::{
    OffsetSizeTrait, UInt32Array, UInt64Array, downcast_dictionary_array, new_empty_array, new_null_array,
};
use arrow::buffer::ScalarBuffer;
use arrow::compute::{cast, concat, take};
use arrow::datatypes::{
    ArrowDictionaryKeyType, ArrowNativeType, ByteViewType, DataType, Float32Type, Float64Type, Int32Type,
};
use arrow::row::{RowConverter, SortField};
use foldhash::fast::RandomState;
use hashbrown::{HashMap, HashTable};

use crate::Result;
use crate::coding::code_cache::{CodeCache, UNKNOWN};
use crate::coding::codes::{Codes, translate};

/// A dictionary with more entries than this for each row of a batch is decoded, since a code for each would not pay.
const MOST_ENTRIES_PER_ROW: usize = 16;

/// Gives equal values equal codes. NULL is a value; so is NaN, and the two zeros are one.
pub(crate) struct Coder {
    data_type: DataType,
    distinct: u32,
    null: Option<u32>,
    numbers: HashMap<u64, u32>,
    texts: Texts,
    cache: CodeCache,
    /// The last dictionary of a column that has one, and the code of each entry that has been used.
    dictionary: Option<(ArrayData, Vec<u32>)>,
    /// The distinct values, as one array for each batch in which some first appeared.
    values: Vec<ArrayRef>,
    /// The rows of the current batch in which a value first appeared.
    fresh: Vec<u32>,
}

/// Byte strings in one buffer.
#[derive(Default)]
struct Texts {
    table: HashTable<(usize, u32, u32)>,
    bytes: Vec<u8>,
    hasher: RandomState,
}

impl Texts {
    fn code(&mut self, text: &[u8], next: u32) -> u32 {
        let Self { table, bytes, hasher } = self;
        let stored = |&(start, length, _): &(usize, u32, u32)| &bytes[start..start + length as usize];
        let hash = hasher.hash_one(text);
        if let Some(&(.., code)) = table.find(hash, |entry| stored(entry) == text) {
            return code;
        }
        table.insert_unique(hash, (bytes.len(), text.len() as u32, next), |entry| hasher.hash_one(stored(entry)));
        bytes.extend_from_slice(text);
        next
    }
}

impl Coder {
    pub fn new(data_type: &DataType) -> Self {
        Self {
            data_type: plain_type(data_type).clone(),
            distinct: 0,
            null: None,
            numbers: HashMap::new(),
            texts: Texts::default(),
            cache: CodeCache::default(),
            dictionary: None,
            values: Vec::new(),
            fresh: Vec::new(),
        }
    }

    /// How many values have been seen.
    pub fn len(&self) -> usize {
        self.distinct as usize
    }

    pub fn memory_size(&self) -> usize {
        let tables = self.numbers.allocation_size() + self.texts.table.allocation_size();
        let entries = self.dictionary.as_ref().map_or(0, |(_, entries)| size_of_val(&entries[..]));
        // The values are held a second time, as Arrow arrays.
        tables + entries + 2 * self.texts.bytes.capacity() + 16 * self.len() + self.cache.memory_size()
    }

    /// The code of each row.
    pub fn encode(&mut self, column: &ArrayRef) -> Result<Vec<u32>> {
        if let Some(dictionary) = column.as_any_dictionary_opt() {
            if !(1..=MOST_ENTRIES_PER_ROW * column.len()).contains(&dictionary.values().len()) {
                return self.encode(&cast(column, &self.data_type)?);
            }
            let column = column.as_ref();
            downcast_dictionary_array!(column => return self.encode_keys(column), _ => {});
        }
        let column = canonical(&decoded(column)?);
        let codes = self.encode_plain(&column)?;
        if !self.fresh.is_empty() {
            let rows = UInt32Array::from(std::mem::take(&mut self.fresh));
            self.values.push(compact(take(&column, &rows, None)?));
        }
        Ok(codes)
    }

    /// The same, in as few bytes as the values so far need.
    pub fn encode_narrow(&mut self, column: &ArrayRef) -> Result<Codes> {
        match self.known_bytes(column) {
            Some(codes) => Ok(Codes::Bytes(codes)),
            None => Ok(Codes::collect(self.encode(column)?.into_iter(), self.len())),
        }
    }

    /// The codes of most batches from Parquet: they have the last one's dictionary, few values, none that is new, and no NULL.
    fn known_bytes(&self, column: &ArrayRef) -> Option<Vec<u8>> {
        let (column, (last, entries)) = (column.as_dictionary_opt::<Int32Type>()?, self.dictionary.as_ref()?);
        if entries.len() > 0x100
            || self.len() > 0xFF
            || column.null_count() > 0
            || !last.ptr_eq(&column.values().to_data())
        {
            return None;
        }
        let table = std::array::from_fn(|key| entries.get(key).map_or(u8::MAX, |code| *code as u8));
        let mut codes = Vec::from_iter(column.keys().values().iter().map(|key| *key as u8));
        translate(&mut codes, &table);
        (!codes.contains(&u8::MAX)).then_some(codes)
    }

    /// Parquet's reader gives every batch of a row group the same dictionary, so each entry is coded once, when a row first has it.
    fn encode_keys<K: ArrowDictionaryKeyType>(&mut self, column: &DictionaryArray<K>) -> Result<Vec<u32>> {
        let (dictionary, keys) = (column.values().to_data(), column.keys().values());
        let mut entries = match self.dictionary.take() {
            Some((last, entries)) if last.ptr_eq(&dictionary) => entries,
            _ => vec![UNKNOWN; dictionary.len().next_power_of_two()],
        };
        let mut codes = looked_up(keys, &entries);
        if let Some(nulls) = column.nulls().filter(|nulls| nulls.null_count() > 0) {
            let null = self.encode(&new_null_array(&self.data_type, 1))?[0];
            (!nulls.inner()).set_indices().for_each(|row| codes[row] = null);
        }
        if codes.contains(&UNKNOWN) {
            let rows = Vec::from_iter((0..codes.len()).filter(|&row| codes[row] == UNKNOWN));
            let is_first = |key: &u64| std::mem::replace(&mut entries[*key as usize], 0) == UNKNOWN;
            let fresh =
                UInt64Array::from_iter_values(rows.iter().map(|&row| keys[row].as_usize() as u64).filter(is_first));
            let fresh_codes = self.encode(&cast(&take(column.values(), &fresh, None)?, &self.data_type)?)?;
            fresh.values().iter().zip(fresh_codes).for_each(|(&key, code)| entries[key as usize] = code);
            rows.into_iter().for_each(|row| codes[row] = entries[keys[row].as_usize()]);
        }
        self.dictionary = Some((dictionary, entries));
        Ok(codes)
    }

    /// Gives each of the distinct `values` its position as its code. The coder must still be empty.
    pub fn number_in_order(&mut self, values: &ArrayRef) -> Result<()> {
        // Within one batch, NULL is numbered first.
        let null = values.logical_nulls().and_then(|nulls| (!nulls.inner()).set_indices().next()).unwrap_or(0);
        self.encode(&values.slice(0, null))?;
        self.encode(&values.slice(null, values.len() - null)).map(drop)
    }

    /// The dictionary: the distinct values, indexed by code.
    pub fn finish(&self) -> Result<ArrayRef> {
        match self.values.len() {
            0 => Ok(new_empty_array(&self.data_type)),
            _ => concat(&self.values.iter().map(AsRef::as_ref).collect::<Vec<_>>()),
        }
    }

    fn encode_plain(&mut self, column: &ArrayRef) -> Result<Vec<u32>> {
        Ok(match (column.data_type(), column.data_type().primitive_width()) {
            (DataType::Utf8View, _) => self.encode_views(column.as_string_view()),
            (DataType::BinaryView, _) => self.encode_views(column.as_binary_view()),
            (DataType::Utf8, _) => self.encode_texts(column.as_string::<i32>()),
            (DataType::LargeUtf8, _) => self.encode_texts(column.as_string::<i64>()),
            (DataType::Null, _) => self.each_row(column, |_, _| 0),
            (DataType::Boolean, _) => {
                let (flags, mut known) = (column.as_boolean(), [None; 2]);
                let codes = [0, 1].map(|flag| self.numbers.get(&flag).copied().unwrap_or(UNKNOWN));
                let guesses = flags.values().iter().map(|flag| codes[usize::from(flag)]).collect();
                self.unknown_rows(column, guesses, |this, row| {
                    let flag = flags.value(row);
                    *known[usize::from(flag)].get_or_insert_with(|| this.number(flag.into()))
                })
            }
            (_, Some(1)) => self.encode_numbers::<u8>(column),
            (_, Some(2)) => self.encode_numbers::<u16>(column),
            (_, Some(4)) => self.encode_numbers::<u32>(column),
            (DataType::Interval(_), _) => self.encode_rows(column)?,
            (_, Some(8)) => self.encode_numbers::<u64>(column),
            _ => self.encode_rows(column)?,
        })
    }

    fn number(&mut self, bits: u64) -> u32 {
        *self.numbers.entry(bits).or_insert(self.distinct)
    }

    fn encode_numbers<T: ArrowNativeType + Hash + Into<u64>>(&mut self, column: &ArrayRef) -> Vec<u32> {
        let data = column.to_data();
        let bits = ScalarBuffer::<T>::new(data.buffers()[0].clone(), data.offset(), data.len());
        if self.len() > CodeCache::MOST_VALUES {
            // Look-ups that change nothing wait for memory side by side.
            let guesses = bits.iter().map(|&bits| self.numbers.get(&bits.into()).copied().unwrap_or(UNKNOWN)).collect();
            return self.unknown_rows(column, guesses, |this, row| this.number(bits[row].into()));
        }
        self.through_cache(column, &bits, |bits| (bits.into().into(), true), |this, row| this.number(bits[row].into()))
    }

    /// A text of up to 15 bytes is its own key in the cache. A longer one has a key that is never stored.
    fn encode_texts<O: OffsetSizeTrait>(&mut self, column: &GenericStringArray<O>) -> Vec<u32> {
        let (bytes, ends) = (column.value_data(), column.value_offsets());
        let key = |row: usize| {
            let (start, length) = (ends[row].as_usize(), (ends[row + 1] - ends[row]).as_usize());
            let sixteen = bytes[start..].first_chunk().filter(|_| length < 16)?;
            Some(u128::from_le_bytes(*sixteen) & ((1 << (8 * length)) - 1) | (length as u128) << 120)
        };
        self.cache.make_room(self.len(), column.len());
        let guesses = self.cache.get_all((0..column.len()).map(|row| key(row).unwrap_or(u128::MAX)));
        self.unknown_rows(column, guesses, |this, row| {
            let code = this.texts.code(column.value(row).as_bytes(), this.distinct);
            key(row).into_iter().for_each(|bits| this.cache.put(bits, true, code));
            code
        })
    }

    /// Parquet's reader gives every use of a dictionary entry the same view, so most rows need no bytes read.
    fn encode_views<T: ByteViewType + ?Sized>(&mut self, column: &GenericByteViewArray<T>) -> Vec<u32> {
        self.cache.use_buffers(column.data_buffers());
        self.through_cache(
            column,
            column.views(),
            |view| (view, view as u32 <= 12),
            |this, row| this.texts.code(column.value(row).as_ref(), this.distinct),
        )
    }

    /// Like [`each_row`](Self::each_row), for a column whose rows are equal if their `words` are. `key` gives a word's bits,
    /// and whether they are the value itself.
    fn through_cache<T: Copy>(
        &mut self,
        column: &dyn Array,
        words: &[T],
        key: impl Fn(T) -> (u128, bool),
        mut code_of: impl FnMut(&mut Self, usize) -> u32,
    ) -> Vec<u32> {
        self.cache.make_room(self.len(), column.len());
        let guesses = self.cache.get_all(words.iter().map(|&word| key(word).0));
        self.unknown_rows(column, guesses, |this, row| {
            let (bits, is_value) = key(words[row]);
            this.cache.get(bits).unwrap_or_else(|| {
                let code = code_of(this, row);
                this.cache.put(bits, is_value, code);
                code
            })
        })
    }

    fn encode_rows(&mut self, column: &ArrayRef) -> Result<Vec<u32>> {
        let converter = RowConverter::new(vec![SortField::new(column.data_type().clone())])?;
        let rows = converter.convert_columns(std::slice::from_ref(column))?;
        Ok(self.each_row(column, |this, row| this.texts.code(rows.row(row).data(), this.distinct)))
    }

    /// Codes every row. `code_of` gives the code of a row that is not NULL, and returns `distinct` for a new value.
    fn each_row(&mut self, column: &dyn Array, code_of: impl FnMut(&mut Self, usize) -> u32) -> Vec<u32> {
        self.unknown_rows(column, vec![UNKNOWN; column.len()], code_of)
    }

    /// Like [`each_row`](Self::each_row), for the rows that `codes` does not have yet.
    #[inline]
    fn unknown_rows(
        &mut self,
        column: &dyn Array,
        mut codes: Vec<u32>,
        mut code_of: impl FnMut(&mut Self, usize) -> u32,
    ) -> Vec<u32> {
        if let Some(nulls) = column.logical_nulls().filter(|nulls| nulls.null_count() > 0) {
            for row in (!nulls.inner()).set_indices() {
                codes[row] = *self.null.get_or_insert(self.distinct);
                self.note(codes[row], row);
            }
        }
        for (run, codes) in codes.chunks_mut(64).enumerate().filter(|(_, codes)| codes.contains(&UNKNOWN)) {
            for (code, row) in codes.iter_mut().zip(64 * run..).filter(|(code, _)| **code == UNKNOWN) {
                *code = code_of(self, row);
                self.note(*code, row);
            }
        }
        codes
    }

    #[inline]
    fn note(&mut self, code: u32, row: usize) {
        if code == self.distinct {
            self.distinct += 1;
            self.fresh.push(row as u32);
        }
    }
}

/// The entry of each key, among a power of two of them. A NULL's key can be anything, and gets any entry.
#[inline(never)]
fn looked_up<K: ArrowNativeType>(keys: &[K], entries: &[u32]) -> Vec<u32> {
    let Some(mask) = entries.len().checked_sub(1) else { return Vec::new() };
    keys.iter().map(|key| entries[key.as_usize() & mask]).collect()
}

/// The type of a column's values, without dictionary or run-end encoding.
pub fn plain_type(data_type: &DataType) -> &DataType {
    match data_type {
        DataType::Dictionary(_, values) => plain_type(values),
        DataType::RunEndEncoded(_, values) => plain_type(values.data_type()),
        other => other,
    }
}

/// `column` in its [plain type](plain_type).
pub fn decoded(column: &ArrayRef) -> Result<ArrayRef> {
    match plain_type(column.data_type()) {
        plain if plain == column.data_type() => Ok(Arc::clone(column)),
        plain => cast(column, plain),
    }
}

/// `take`, with NULL for a NULL index. Arrow's kernels can ignore those for a run-end encoded column, which has no validity bits.
pub fn take_or_null(values: &ArrayRef, rows: &UInt32Array) -> Result<ArrayRef> {
    match values.data_type() {
        DataType::RunEndEncoded(..) => cast(&take(&decoded(values)?, rows, None)?, values.data_type()),
        _ => take(values, rows, None),
    }
}

/// Makes floats that are one dimension value equal bit for bit: the two zeros, and all NaNs.
pub fn canonical(column: &ArrayRef) -> ArrayRef {
    match column.data_type() {
        DataType::Float64 => {
            let floats = column.as_primitive::<Float64Type>();
            Arc::new(floats.unary::<_, Float64Type>(|x| if x.is_nan() { f64::NAN } else { x + 0.0 }))
        }
        DataType::Float32 => {
            let floats = column.as_primitive::<Float32Type>();
            Arc::new(floats.unary::<_, Float32Type>(|x| if x.is_nan() { f32::NAN } else { x + 0.0 }))
        }
        _ => Arc::clone(column),
    }
}

/// Lets go of the buffers that a few taken views would otherwise keep alive.
pub fn compact(values: ArrayRef) -> ArrayRef {
    match values.data_type() {
        DataType::Utf8View => Arc::new(values.as_string_view().gc()),
        DataType::BinaryView => Arc::new(values.as_binary_view().gc()),
        _ => values,
    }
}

#[cfg(test)]
mod tests {
    use arrow::array::{Float64Array, Int64Array, StringViewArray};

    use super::*;

    #[test]
    fn every_type_decodes_to_what_was_coded() {
        let numbers: ArrayRef = Arc::new(Int64Array::from(vec![Some(7), None, Some(0), Some(7), None, Some(1)]));
        let dictionary = DataType::Dictionary(Box::new(DataType::Int8), Box::new(DataType::Utf8));
        let types = [
            DataType::Int8,
            DataType::Int16,
            DataType::Float32,
            DataType::Int64,
            DataType::Utf8,
            DataType::LargeUtf8,
            DataType::Utf8View,
            DataType::Decimal128(10, 2),
            DataType::new_list(DataType::Int64, true),
            dictionary,
        ];
        for data_type in types {
            let column = cast(&numbers, &data_type).unwrap();
            let mut coder = Coder::new(&data_type);
            let codes = [coder.encode(&column.slice(0, 2)).unwrap(), coder.encode(&column.slice(2, 4)).unwrap()];
            let decoded = take(&coder.finish().unwrap(), &UInt32Array::from(codes.concat()), None).unwrap();
            assert_eq!(&decoded, &cast(&column, plain_type(&data_type)).unwrap(), "{data_type}");
            assert_eq!(codes[0], codes[1][1..3], "{data_type}");
        }
    }

    #[test]
    fn long_views_of_different_batches_are_not_confused() {
        let mut coder = Coder::new(&DataType::Utf8View);
        let mut code = |text| coder.encode(&(Arc::new(StringViewArray::from(vec![text])) as ArrayRef)).unwrap()[0];
        assert_eq!([code("the same prefix, 1"), code("the same prefix, 2"), code("the same prefix, 1")], [0, 1, 0]);
    }

    #[test]
    fn long_views_into_one_buffer_keep_their_codes_as_the_cache_grows() {
        let column: ArrayRef = Arc::new(StringViewArray::from_iter_values(
            (0..6000).map(|row| format!("a rather long value, {}", row % 3000)),
        ));
        let mut coder = Coder::new(&DataType::Utf8View);
        let codes = [0, 1, 0, 2, 3, 2].map(|part| coder.encode(&column.slice(1500 * part, 1500)).unwrap());
        assert_eq!(codes, [0, 1500, 0, 0, 1500, 0].map(|first| Vec::from_iter(first..first + 1500)));
    }

    #[test]
    fn dictionaries_give_the_codes_of_their_values_whichever_batches_share_them() {
        let dictionaries = [["a", "unused", "b", "a", "c"], ["c", "b", "a rather long value", "d", "a"]]
            .map(|values| Arc::new(arrow::array::StringArray::from_iter(values.map(|v| (v != "d").then_some(v)))));
        let mut coder = Coder::new(&DataType::Utf8View);
        for (dictionary, keys) in [(0, [4, 9, 0]), (0, [3, 2, 4]), (1, [0, 2, 3]), (1, [9, 4, 1]), (0, [2, 2, 0])] {
            let valid = keys.iter().map(|key| *key < 9).collect();
            let keys = arrow::array::Int32Array::new(keys.to_vec().into(), Some(valid));
            let plain = cast(&take(&*dictionaries[dictionary], &keys, None).unwrap(), &DataType::Utf8View).unwrap();
            let column: ArrayRef = Arc::new(DictionaryArray::new(keys, dictionaries[dictionary].clone()));
            let codes = UInt32Array::from(coder.encode(&column).unwrap());

            assert_eq!(&take(&coder.finish().unwrap(), &codes, None).unwrap(), &plain);
        }
        assert_eq!(coder.len(), 5);
    }

    #[test]
    fn narrow_codes_are_the_wide_ones_whether_or_not_a_batch_has_new_values() {
        for size in [3, 255, 256, 257] {
            let values: ArrayRef = Arc::new(Int64Array::from_iter_values((0..size.into()).rev()));
            let [mut narrow, mut wide] = [(); 2].map(|()| Coder::new(&DataType::Int64));
            for (most, null) in [(2, -1), (2, -1), (size, -1), (size, -1), (size, 1), (size, -1)] {
                let keys = (0..611).map(|row| Some(row * 7 % most).filter(|key| *key != null)).collect();
                let column: ArrayRef = Arc::new(DictionaryArray::<Int32Type>::new(keys, values.clone()));
                let expected = Codes::collect(wide.encode(&column).unwrap().into_iter(), wide.len());
                assert_eq!(narrow.encode_narrow(&column).unwrap(), expected);
            }
        }
    }

    #[test]
    fn few_rows_get_a_small_cache() {
        let column: ArrayRef = Arc::new(arrow::array::Int64Array::from_iter_values((0..1000).map(|row| row % 200)));
        let mut coder = Coder::new(column.data_type());
        for _ in 0..2 {
            coder.encode(&column).unwrap();
        }
        assert!(coder.cache.memory_size() <= 4 * 2000, "{} bytes", coder.cache.memory_size());
    }

    #[test]
    fn texts_of_every_length_keep_their_codes() {
        let text = |row: usize| (row % 41 != 40).then(|| ["a", "\0"][row % 2].repeat(row % 41 / 2));
        let column: ArrayRef = Arc::new(arrow::array::LargeStringArray::from_iter((0..500).map(text)));
        let mut coder = Coder::new(column.data_type());
        for part in [column.slice(0, 500), column.slice(7, 300)] {
            let codes = UInt32Array::from(coder.encode(&part).unwrap());
            assert_eq!(&arrow::compute::take(&coder.finish().unwrap(), &codes, None).unwrap(), &part);
        }
        assert_eq!(coder.len(), 40);
    }

    #[test]
    fn zeros_and_nans_are_one_value_each() {
        let column: ArrayRef = Arc::new(Float64Array::from(vec![0.0, -0.0, f64::NAN, -f64::NAN]));
        assert_eq!(Coder::new(&DataType::Float64).encode(&column).unwrap(), [0, 0, 1, 1]);
    }
}

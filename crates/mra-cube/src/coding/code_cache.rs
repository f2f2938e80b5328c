//! Finds a value's code from its bits alone, or from those of its string view, without a branch.

use arrow::buffer::Buffer;

/// In place of a code that is not in the cache.
pub(crate) const UNKNOWN: u32 = u32::MAX;

const ROWS_PER_SLOT: usize = 16;
const FEWEST_SLOTS: usize = 1 << 6;
const MOST_SLOTS: usize = 1 << 14;

#[derive(Clone, Copy, Default)]
struct Slot {
    bits: u128,
    code: u32,
    /// The last generation in which the bits stand for this code.
    expiry: u32,
}

/// A direct-mapped cache. A collision only costs a look-up in the coder's own table.
#[derive(Default)]
pub(crate) struct CodeCache {
    slots: Vec<Slot>,
    /// What long views point into. Holding the buffers keeps their addresses from being used again.
    buffers: Vec<Buffer>,
    /// Rises whenever the buffers change.
    generation: u32,
    /// How many rows it has been asked about.
    rows: usize,
}

impl CodeCache {
    /// With more values than this, most look-ups miss.
    pub const MOST_VALUES: usize = MOST_SLOTS / 2;

    pub fn memory_size(&self) -> usize {
        size_of_val(&self.slots[..])
    }

    /// Forgets the long views, unless they point into these same buffers, as those of one Parquet dictionary do.
    pub fn use_buffers(&mut self, buffers: &[Buffer]) {
        if self.buffers.len() != buffers.len() || self.buffers.iter().zip(buffers).any(|(old, new)| !old.ptr_eq(new)) {
            (self.buffers, self.generation) = (buffers.to_vec(), self.generation + 1);
        }
    }

    /// Call this before each batch, with the number of values so far and the batch's rows.
    pub fn make_room(&mut self, values: usize, rows: usize) {
        self.rows += rows;
        // It counts against the memory limit, so it grows only as the rows do.
        let size = (64 * values).min(self.rows / ROWS_PER_SLOT).clamp(FEWEST_SLOTS, MOST_SLOTS).next_power_of_two();
        if self.slots.len() < size || self.generation == u32::MAX {
            (self.slots, self.generation) = (vec![Slot::default(); size], 1);
        }
    }

    #[inline]
    pub fn get(&self, bits: u128) -> Option<u32> {
        Some(code_in(&self.slots, self.generation, bits)).filter(|code| *code != UNKNOWN)
    }

    /// The code of each, or [`UNKNOWN`].
    #[inline(never)]
    pub fn get_all(&self, all: impl Iterator<Item = u128>) -> Vec<u32> {
        let (slots, generation) = (&self.slots[..], self.generation);
        all.map(|bits| code_in(slots, generation, bits)).collect()
    }

    /// `is_value` says that the bits do not point into a buffer.
    pub fn put(&mut self, bits: u128, is_value: bool, code: u32) {
        let position = position(bits, self.slots.len());
        self.slots[position] = Slot { bits, code, expiry: if is_value { u32::MAX } else { self.generation } };
    }
}

#[inline(always)]
fn position(bits: u128, slots: usize) -> usize {
    let product =
        u128::from(bits as u64 ^ 0x9E37_79B9_7F4A_7C15) * u128::from((bits >> 64) as u64 ^ 0xC2B2_AE3D_27D4_EB4F);
    ((product >> 64) as u64 ^ product as u64) as usize & (slots - 1)
}

#[inline(always)]
fn code_in(slots: &[Slot], generation: u32, bits: u128) -> u32 {
    let slot = &slots[position(bits, slots.len())];
    if (slot.bits == bits) & (slot.expiry >= generation) { slot.code } else { UNKNOWN }
}

//! The sizes at which the search changes its method. They decide its speed, and never its results.

/// Sizes at which the search switches kernels. Tests [lower](Self::divided_by) them, so that small tables take the
/// paths of large ones.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Thresholds {
    /// A table is sorted in chunks of at least this many rows, each of which stays in the cache for both passes.
    pub(crate) sort_rows: usize,
    /// The rows that are sorted where they lie at a time. They stay in the cache beside a copy of them.
    pub(crate) run_rows: usize,
    /// The rows in each chunk of a parallel count.
    pub(crate) count_rows: usize,
    /// From this many rows on, a block is counted a column at a time.
    pub(crate) columnwise_rows: usize,
    /// Neighbouring columns are counted jointly while there are this many rows for each joint cell.
    pub(crate) rows_per_joint_cell: usize,
    /// The most words of cells to count into at once; more would fall out of the cache.
    pub(crate) cached_words: usize,
    /// The fewest rows for the pair kernel. Splitting fewer is as quick as setting up its tables.
    pub(crate) pair_rows: usize,
    /// The most words in all the pair kernel's tables together.
    pub(crate) pair_words: usize,
    /// What the pair kernel spends on each cell of its tables, in updates.
    pub(crate) pair_cell_cost: usize,
    /// Below this many rows, only a deep lattice repays a collapse.
    pub(crate) collapse_rows: usize,
    /// A collapse uses an array if that has this many times fewer cells than there are rows.
    pub(crate) array_gain: usize,
    /// A collapse by hashing must be expected to shrink the rows by this factor, since it costs several times as much.
    pub(crate) hash_gain: usize,
    /// The estimated cell updates from which a subtree is shared among the threads.
    pub(crate) parallel_effort: usize,
    /// From this many rows on, a table is split by one column at a time, so that the copies of its rows never outgrow
    /// it.
    pub(crate) huge_rows: usize,
    /// The fewest rows of a region that is screened.
    pub(crate) screen_rows: usize,
    /// The most cells in a screen's cube.
    pub(crate) screen_cells: usize,
    /// On a cluster, only the common values of a column with more than this many are counted.
    pub(crate) listed_values: usize,
    /// On a cluster, the most rows that may all be sent to every part. Searching them takes some gigabytes.
    pub(crate) broadcast_rows: usize,
    /// The values from which dictionaries are merged in parallel.
    pub(crate) merged_values: usize,
    /// On a cluster, the rows that are coded at a time: enough that their dictionaries are a small part of them.
    pub scan_rows: usize,
}

impl Default for Thresholds {
    fn default() -> Self {
        Self::divided_by(1)
    }
}

impl Thresholds {
    /// The default thresholds, each divided by `divisor`.
    pub fn divided_by(divisor: usize) -> Self {
        let lowered = |usual: usize| usual.div_ceil(divisor.max(1));
        Self {
            sort_rows: lowered(1 << 15),
            run_rows: lowered(1 << 15),
            count_rows: lowered(1 << 18),
            columnwise_rows: lowered(128),
            rows_per_joint_cell: lowered(32),
            cached_words: lowered(1 << 18),
            pair_rows: lowered(1024),
            pair_words: lowered(1 << 21),
            pair_cell_cost: lowered(5),
            collapse_rows: lowered(2048),
            array_gain: lowered(3),
            hash_gain: lowered(16),
            parallel_effort: lowered(1 << 17),
            huge_rows: lowered(1 << 20),
            screen_rows: lowered(256),
            screen_cells: lowered(1 << 18),
            listed_values: lowered(1 << 16),
            broadcast_rows: lowered(1 << 26),
            merged_values: lowered(1 << 17),
            scan_rows: lowered(1 << 17),
        }
    }

    /// Lets a test see that lowered thresholds have led to `path`. Outside tests it does nothing.
    #[inline(always)]
    pub(crate) fn note(&self, _path: &'static str) {
        #[cfg(test)]
        if *self != Self::default() {
            TAKEN.lock().unwrap().insert(_path);
        }
    }
}

#[cfg(test)]
pub(crate) static TAKEN: std::sync::Mutex<std::collections::BTreeSet<&str>> =
    std::sync::Mutex::new(std::collections::BTreeSet::new());

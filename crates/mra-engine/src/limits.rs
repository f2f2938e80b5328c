//! How much memory and disk a process may use.

use std::num::NonZeroUsize;
use std::sync::Arc;

use datafusion::execution::disk_manager::DiskManagerBuilder;
use datafusion::execution::memory_pool::{FairSpillPool, GreedyMemoryPool, MemoryPool, TrackConsumersPool};
use datafusion::execution::runtime_env::{RuntimeEnv, RuntimeEnvBuilder};
use datafusion_cli::pool_type::PoolType;

use crate::default_pool::{DefaultPool, Memory};

/// The limits of a session or a worker.
#[derive(Clone, Debug)]
pub struct Limits {
    /// The size of the memory pool, in bytes. `None` is four fifths of the machine's or the container's memory.
    pub memory: Option<usize>,
    /// How the pool is shared out.
    pub pool_type: PoolType,
    /// How many of the largest users of memory an error lists.
    pub top_consumers: usize,
    /// The most bytes of spill files.
    pub disk: Option<usize>,
}

impl Default for Limits {
    fn default() -> Self {
        Self { memory: None, pool_type: PoolType::Greedy, top_consumers: 3, disk: None }
    }
}

impl Limits {
    /// A runtime with these limits.
    pub fn runtime(&self) -> RuntimeEnvBuilder {
        let mut builder = RuntimeEnvBuilder::new();
        if let Some(limit) = self.memory.or_else(|| Memory::now().map(Memory::default_limit)) {
            builder = builder.with_memory_pool(match self.pool_type {
                PoolType::Fair => self.pool(FairSpillPool::new(limit)),
                PoolType::Greedy => self.pool(GreedyMemoryPool::new(limit)),
            });
        }
        if let Some(limit) = self.disk {
            let disk = DiskManagerBuilder::default().with_max_temp_directory_size(limit as u64);
            builder = builder.with_disk_manager_builder(disk);
        }
        builder
    }

    fn pool(&self, inner: impl MemoryPool + 'static) -> Arc<dyn MemoryPool> {
        if self.memory.is_some() {
            self.tracked(inner)
        } else {
            self.tracked(DefaultPool { inner, measure: Memory::now })
        }
    }

    fn tracked(&self, pool: impl MemoryPool + 'static) -> Arc<dyn MemoryPool> {
        match NonZeroUsize::new(self.top_consumers) {
            Some(listed) => Arc::new(TrackConsumersPool::new(pool, listed)),
            None => Arc::new(pool),
        }
    }
}

/// For a process that is about to end without dropping its queries.
pub fn remove_spill_files(runtime: &RuntimeEnv) {
    runtime.disk_manager.temp_dir_paths().iter().for_each(|folder| drop(std::fs::remove_dir_all(folder)));
}

/// A whole number with an optional unit, from B to TB, in powers of 1024.
pub fn bytes(text: &str) -> Result<usize, String> {
    let lower = text.trim().to_ascii_lowercase();
    let (digits, unit) = lower.split_at(lower.find(|c: char| !c.is_ascii_digit()).unwrap_or(lower.len()));
    let power = ["", "k", "m", "g", "t"].iter().position(|prefix| unit.strip_suffix('b').unwrap_or(unit) == *prefix);
    let size = digits
        .parse::<usize>()
        .ok()
        .zip(power)
        .and_then(|(count, power)| count.checked_mul(1024_usize.checked_pow(power as u32)?));
    size.ok_or_else(|| "expected a whole number and a unit, such as 512M or 10G".into())
}

#[cfg(test)]
mod tests {
    use super::bytes;

    #[test]
    fn sizes_are_read_in_powers_of_1024() {
        assert_eq!(["7", "7b", "2K", "3mb", "1G"].map(|text| bytes(text).unwrap()), [7, 7, 2048, 3 << 20, 1 << 30]);
        assert!(["", "G", "-1", "1.5G", "1x", "99999999999T"].iter().all(|text| bytes(text).is_err()));
    }
}

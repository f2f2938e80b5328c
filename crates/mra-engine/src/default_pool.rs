//! The memory pool of a session that is given no limit: most of the machine's memory, or of the container's.

use std::fmt;

use datafusion::common::Result;
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryLimit, MemoryPool, MemoryReservation};
use sysinfo::{MemoryRefreshKind, RefreshKind, System};

/// The memory of the machine, or of the container if that has less.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Memory {
    total: usize,
    available: usize,
}

impl Memory {
    /// `None` on a system that does not tell.
    pub fn now() -> Option<Self> {
        let system =
            System::new_with_specifics(RefreshKind::nothing().with_memory(MemoryRefreshKind::nothing().with_ram()));
        let (mut total, mut available) =
            (Some(system.total_memory()).filter(|total| *total > 0)?, system.available_memory());
        if let Some(container) = system.cgroup_limits() {
            (total, available) =
                (container.total_memory, available.min(container.total_memory.saturating_sub(container.rss)));
        }
        Some(Self { total: total.try_into().ok()?, available: available.try_into().ok()? })
    }

    /// The rest is for the program, the system, and what the pool does not count.
    pub fn default_limit(self) -> usize {
        self.total / 5 * 4
    }
}

/// A pool that lets its limit be passed for as long as half of the memory is in fact available.
///
/// DataFusion's sorts and some of its joins count each slice of a batch as all of that batch's buffers. A frame from Python, or a
/// large `GROUP BY`, is thousands of such slices, and would be refused on a machine that has room for it many times over.
#[derive(Debug)]
pub(crate) struct DefaultPool<P> {
    pub inner: P,
    pub measure: fn() -> Option<Memory>,
}

impl<P: MemoryPool> fmt::Display for DefaultPool<P> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(&self.inner, f)
    }
}

impl<P: MemoryPool> MemoryPool for DefaultPool<P> {
    fn name(&self) -> &str {
        self.inner.name()
    }

    fn register(&self, consumer: &MemoryConsumer) {
        self.inner.register(consumer);
    }

    fn unregister(&self, consumer: &MemoryConsumer) {
        self.inner.unregister(consumer);
    }

    fn grow(&self, reservation: &MemoryReservation, additional: usize) {
        self.inner.grow(reservation, additional);
    }

    fn shrink(&self, reservation: &MemoryReservation, shrink: usize) {
        self.inner.shrink(reservation, shrink);
    }

    fn try_grow(&self, reservation: &MemoryReservation, additional: usize) -> Result<()> {
        self.inner.try_grow(reservation, additional).or_else(|refusal| match (self.measure)() {
            Some(Memory { total, available }) if available.saturating_sub(additional) >= total / 2 => {
                self.inner.grow(reservation, additional);
                Ok(())
            }
            _ => Err(refusal),
        })
    }

    fn reserved(&self) -> usize {
        self.inner.reserved()
    }

    fn memory_limit(&self) -> MemoryLimit {
        self.inner.memory_limit()
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use datafusion::execution::memory_pool::GreedyMemoryPool;

    use super::*;

    #[test]
    fn the_limit_gives_way_only_while_half_of_the_memory_stays_available() {
        let roomy: fn() -> Option<Memory> = || Some(Memory { total: 1000, available: 700 });
        let full: fn() -> Option<Memory> = || Some(Memory { total: 1000, available: 400 });
        for (measure, more, is_granted) in
            [(roomy, 200, true), (roomy, 201, false), (full, 100, true), (full, 101, false)]
        {
            let pool: Arc<dyn MemoryPool> = Arc::new(DefaultPool { inner: GreedyMemoryPool::new(800), measure });
            let reservation = MemoryConsumer::new("a sort").register(&pool);
            reservation.try_grow(700).unwrap();
            assert_eq!(reservation.try_grow(more).is_ok(), is_granted, "{more}");
            assert_eq!(pool.reserved(), 700 + if is_granted { more } else { 0 });
        }
    }
}

//! A family as a state machine: which attributes a region can gain next, and whether it is wanted.

use super::layout::Column;
use crate::family::{NodeId, UNIT};
use crate::{Family, MAX_DIMENSIONS};

/// What remains of the family once a region's attributes have been chosen.
#[derive(Clone, Copy, Default)]
pub(super) struct Step {
    /// Whether the region itself is wanted.
    pub is_wanted: bool,
    /// Whether some child of the region is wanted.
    pub wants_children: bool,
    /// How many more attributes the region can gain.
    pub depth: usize,
    /// The ranks of the attributes that it can gain, as bits.
    ranks: [u64; MAX_DIMENSIONS / 64],
}

impl Step {
    #[inline]
    pub fn can_gain(&self, rank: usize) -> bool {
        self.ranks[rank / 64] >> (rank % 64) & 1 == 1
    }

    #[inline]
    pub fn can_gain_any(&self, columns: &[Column]) -> bool {
        columns.iter().any(|column| self.can_gain(column.rank))
    }
}

/// A family over ranks, which the search adds to a region in ascending order.
pub(super) struct Steps {
    family: Family,
    steps: Vec<Step>,
}

impl Steps {
    pub fn new(family: Family) -> Self {
        let terminals = [Step::default(), Step { is_wanted: true, ..Step::default() }];
        let steps = family.fold(terminals, |rank, without, with| {
            let mut ranks = std::array::from_fn(|word| without.ranks[word] | with.ranks[word]);
            ranks[rank / 64] |= 1 << (rank % 64);
            Step {
                is_wanted: without.is_wanted,
                wants_children: without.wants_children || with.is_wanted,
                depth: without.depth.max(with.depth + 1),
                ranks,
            }
        });
        Self { family, steps }
    }

    pub fn root(&self) -> NodeId {
        self.family.root
    }

    #[inline]
    pub fn get(&self, node: NodeId) -> &Step {
        &self.steps[node as usize]
    }

    /// The node that follows from adding attribute `rank`, if the family allows that. Moves `node` past the lower
    /// ranks, so that a walk over ascending ranks is linear.
    #[inline]
    pub fn gain(&self, node: &mut NodeId, rank: usize) -> Option<NodeId> {
        while *node > UNIT {
            let next = self.family.nodes[*node as usize];
            if next.attribute as usize >= rank {
                return (next.attribute as usize == rank).then_some(next.with);
            }
            *node = next.without;
        }
        None
    }
}

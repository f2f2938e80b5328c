//! The zero-suppressed decision diagram (Minato, 1993) behind [`Family`].

use arrow::error::ArrowError;
use hashbrown::HashMap;

use super::Family;
use crate::Result;

/// The position of a node. The two terminals come first.
pub(crate) type NodeId = u32;
/// The family with no schema.
pub(crate) const NONE: NodeId = 0;
/// The family whose only schema is the empty one.
pub(crate) const UNIT: NodeId = 1;

/// Ordinary families need a few thousand steps; this stops the contrived ones in well under a second.
const MAX_STEPS: usize = 2_000_000;

/// The schemas of `without`, and those of `with` joined by `attribute`.
/// Both children hold only larger attributes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Node {
    pub attribute: u32,
    pub without: NodeId,
    pub with: NodeId,
}

/// The placeholder node of a terminal, which sorts after every attribute.
pub(super) const TERMINAL: Node = Node { attribute: u32::MAX, without: NONE, with: NONE };

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Operation {
    Union,
    Intersection,
    Difference,
    Product,
    /// The right operand is a degree, not a node.
    UpToDegree,
}

/// A workspace in which equal families are the same node.
pub(super) struct Diagram {
    nodes: Vec<Node>,
    ids: HashMap<Node, NodeId>,
    results: HashMap<(Operation, NodeId, NodeId), NodeId>,
}

impl Diagram {
    pub fn new() -> Self {
        Self { nodes: vec![TERMINAL; 2], ids: HashMap::new(), results: HashMap::new() }
    }

    pub fn node(&mut self, attribute: u32, without: NodeId, with: NodeId) -> NodeId {
        if with == NONE {
            return without;
        }
        let node = Node { attribute, without, with };
        *self.ids.entry(node).or_insert_with(|| {
            self.nodes.push(node);
            (self.nodes.len() - 1) as NodeId
        })
    }

    /// Builds `family` here from the bottom up, making each node with `rebuild`.
    pub fn import_with(
        &mut self,
        family: &Family,
        mut rebuild: impl FnMut(&mut Self, Node) -> Result<NodeId>,
    ) -> Result<NodeId> {
        let mut ids = vec![NONE, UNIT];
        for node in &family.nodes[2..] {
            let (without, with) = (ids[node.without as usize], ids[node.with as usize]);
            ids.push(rebuild(self, Node { without, with, ..*node })?);
        }
        Ok(ids[family.root as usize])
    }

    pub fn import(&mut self, family: &Family) -> Result<NodeId> {
        self.import_with(family, |this, node| Ok(this.node(node.attribute, node.without, node.with)))
    }

    /// Copies out the nodes under `root`, in an order that depends only on the schemas.
    pub fn export(&self, root: NodeId) -> Family {
        let mut nodes = vec![TERMINAL; 2];
        let root = self.copy(root, &mut nodes, &mut HashMap::new());
        Family { nodes, root }
    }

    fn copy(&self, id: NodeId, to: &mut Vec<Node>, copied: &mut HashMap<NodeId, NodeId>) -> NodeId {
        if id <= UNIT {
            return id;
        }
        if let Some(&copy) = copied.get(&id) {
            return copy;
        }
        let node = self.nodes[id as usize];
        let without = self.copy(node.without, to, copied);
        let with = self.copy(node.with, to, copied);
        to.push(Node { without, with, ..node });
        let copy = (to.len() - 1) as NodeId;
        copied.insert(id, copy);
        copy
    }

    pub fn apply(&mut self, operation: Operation, left: NodeId, right: NodeId) -> Result<NodeId> {
        if let Some(result) = shortcut(operation, left, right) {
            return Ok(result);
        }
        if let Some(&result) = self.results.get(&(operation, left, right)) {
            return Ok(result);
        }
        if self.results.len() > MAX_STEPS {
            return Err(ArrowError::InvalidArgumentError(
                "the family of schemas is too intricate; mention attributes that go together next to each other".into(),
            ));
        }
        let result = match operation {
            Operation::UpToDegree => self.up_to_degree(left, right)?,
            _ => self.combine(operation, left, right)?,
        };
        self.results.insert((operation, left, right), result);
        Ok(result)
    }

    fn up_to_degree(&mut self, id: NodeId, degree: u32) -> Result<NodeId> {
        let node = self.nodes[id as usize];
        let without = self.apply(Operation::UpToDegree, node.without, degree)?;
        let with = match degree {
            0 => NONE,
            _ => self.apply(Operation::UpToDegree, node.with, degree - 1)?,
        };
        Ok(self.node(node.attribute, without, with))
    }

    fn combine(&mut self, operation: Operation, left: NodeId, right: NodeId) -> Result<NodeId> {
        let attribute = self.nodes[left as usize].attribute.min(self.nodes[right as usize].attribute);
        let split = |id: NodeId| match self.nodes[id as usize] {
            node if node.attribute == attribute => (node.without, node.with),
            _ => (id, NONE),
        };
        let ((left_without, left_with), (right_without, right_with)) = (split(left), split(right));
        let without = self.apply(operation, left_without, right_without)?;
        let mut with = self.apply(operation, left_with, right_with)?;
        if operation == Operation::Product {
            for (a, b) in [(left_with, right_without), (left_without, right_with)] {
                let more = self.apply(Operation::Product, a, b)?;
                with = self.apply(Operation::Union, with, more)?;
            }
        }
        Ok(self.node(attribute, without, with))
    }
}

/// The result of `operation` in the base cases, which need no recursion.
fn shortcut(operation: Operation, left: NodeId, right: NodeId) -> Option<NodeId> {
    use Operation::{Difference, Intersection, Product, Union, UpToDegree};
    match (operation, left, right) {
        (UpToDegree, ..) => (left <= UNIT).then_some(left),
        (Union | Difference, other, NONE) | (Union, NONE, other) => Some(other),
        (_, NONE, _) | (_, _, NONE) => Some(NONE),
        (Product, other, UNIT) | (Product, UNIT, other) => Some(other),
        (Union | Intersection, ..) if left == right => Some(left),
        (Difference, ..) if left == right => Some(NONE),
        _ => None,
    }
}

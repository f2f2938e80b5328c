//! Sets of schemas, stored as decision diagrams so that the cube of 50 attributes need not list its 2^50 schemas.

mod diagram;
#[cfg(test)]
mod tests;

use arrow::error::ArrowError;
use diagram::{Diagram, Operation, TERMINAL};
pub(crate) use diagram::{NONE, Node, NodeId, UNIT};

use crate::Result;

/// The most attributes that one family can range over.
pub const MAX_DIMENSIONS: usize = 256;

/// A set of schemas, each a set of attributes numbered below [`MAX_DIMENSIONS`].
///
/// Two families are equal exactly when they hold the same schemas. An operation fails only when
/// its result has no compact form.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Family {
    /// Children come before their parents.
    pub(crate) nodes: Vec<Node>,
    pub(crate) root: NodeId,
}

impl Family {
    /// The family with no schema.
    pub fn none() -> Self {
        Self { nodes: vec![TERMINAL; 2], root: NONE }
    }

    /// The family whose only schema is the empty one.
    pub fn unit() -> Self {
        Self { nodes: vec![TERMINAL; 2], root: UNIT }
    }

    /// The family of one schema. Order and repeats in `attributes` do not matter.
    pub fn single(attributes: &[usize]) -> Self {
        let mut attributes = attributes.to_vec();
        attributes.sort_unstable();
        attributes.dedup();
        let mut diagram = Diagram::new();
        let root = attributes.iter().rev().fold(UNIT, |with, &a| diagram.node(a as u32, NONE, with));
        diagram.export(root)
    }

    /// Every subset of `attributes`.
    pub fn subsets(attributes: &[usize]) -> Self {
        let mut all = Self::single(attributes);
        all.nodes[2..].iter_mut().for_each(|node| node.without = node.with);
        all
    }

    /// The schemas that are in any of `families`.
    pub fn any_of(families: &[Self]) -> Result<Self> {
        let mut diagram = Diagram::new();
        let mut root = NONE;
        for family in families {
            let next = diagram.import(family)?;
            root = diagram.apply(Operation::Union, root, next)?;
        }
        Ok(diagram.export(root))
    }

    /// The schemas that are in either family.
    pub fn union(&self, other: &Self) -> Result<Self> {
        self.combine(Operation::Union, other)
    }

    /// The schemas that are in both families.
    pub fn intersection(&self, other: &Self) -> Result<Self> {
        self.combine(Operation::Intersection, other)
    }

    /// The schemas that `other` lacks.
    pub fn difference(&self, other: &Self) -> Result<Self> {
        self.combine(Operation::Difference, other)
    }

    /// Each schema joined with each schema of `other`.
    pub fn product(&self, other: &Self) -> Result<Self> {
        self.combine(Operation::Product, other)
    }

    fn combine(&self, operation: Operation, other: &Self) -> Result<Self> {
        let mut diagram = Diagram::new();
        let (left, right) = (diagram.import(self)?, diagram.import(other)?);
        let root = diagram.apply(operation, left, right)?;
        Ok(diagram.export(root))
    }

    /// The schemas of at most `degree` attributes.
    pub fn up_to_degree(&self, degree: usize) -> Result<Self> {
        let mut diagram = Diagram::new();
        let root = diagram.import(self)?;
        let root = diagram.apply(Operation::UpToDegree, root, degree.min(MAX_DIMENSIONS) as u32)?;
        Ok(diagram.export(root))
    }

    /// The schemas that lack `attribute`.
    pub fn lacking(&self, attribute: usize) -> Result<Self> {
        let mut diagram = Diagram::new();
        let root = diagram.import_with(self, |diagram, node| {
            let with = if node.attribute as usize == attribute { NONE } else { node.with };
            Ok(diagram.node(node.attribute, node.without, with))
        })?;
        Ok(diagram.export(root))
    }

    /// Gives attribute `a` the number `numbers[a]`, or takes it out of every schema where that is `None`.
    pub fn renumber(&self, numbers: &[Option<usize>]) -> Result<Self> {
        let mut diagram = Diagram::new();
        let root = diagram.import_with(self, |diagram, node| {
            let attribute = match numbers[node.attribute as usize] {
                Some(number) => diagram.node(number as u32, NONE, UNIT),
                None => UNIT,
            };
            let with = diagram.apply(Operation::Product, attribute, node.with)?;
            diagram.apply(Operation::Union, node.without, with)
        })?;
        Ok(diagram.export(root))
    }

    /// Whether there is no schema at all.
    pub fn is_empty(&self) -> bool {
        self.root == NONE
    }

    /// Whether `schema`, given in ascending order, is in the family.
    pub fn contains(&self, schema: &[usize]) -> bool {
        let mut wanted = schema.iter().peekable();
        let mut id = self.root;
        while id > UNIT {
            let node = self.nodes[id as usize];
            let has = wanted.next_if(|&&attribute| attribute == node.attribute as usize).is_some();
            id = if has { node.with } else { node.without };
        }
        id == UNIT && wanted.peek().is_none()
    }

    /// How many schemas there are, up to `u128::MAX`.
    pub fn count(&self) -> u128 {
        self.fold([0, 1], |_, without: &u128, with| without.saturating_add(*with))[self.root as usize]
    }

    /// The size of the largest schema.
    pub fn max_degree(&self) -> usize {
        self.fold([0, 0], |_, &without: &usize, with| without.max(with + 1))[self.root as usize]
    }

    /// The attributes that occur in some schema, in ascending order.
    pub fn attributes(&self) -> Vec<usize> {
        let mut all: Vec<usize> = self.nodes[2..].iter().map(|node| node.attribute as usize).collect();
        all.sort_unstable();
        all.dedup();
        all
    }

    /// Lists the schemas one at a time, those with the first attribute before those without.
    pub fn schemas(&self) -> impl Iterator<Item = Vec<usize>> + '_ {
        let mut pending = vec![(self.root, Vec::new())];
        std::iter::from_fn(move || {
            loop {
                match pending.pop()? {
                    (NONE, _) => {}
                    (UNIT, schema) => return Some(schema),
                    (id, schema) => {
                        let node = self.nodes[id as usize];
                        let with = [&schema[..], &[node.attribute as usize]].concat();
                        pending.extend([(node.without, schema), (node.with, with)]);
                    }
                }
            }
        })
    }

    /// A value for each node, from those of its children. `terminals` are for no schema and the empty schema.
    pub(crate) fn fold<T>(&self, terminals: [T; 2], combine: impl Fn(usize, &T, &T) -> T) -> Vec<T> {
        let mut values = Vec::from(terminals);
        for node in &self.nodes[2..] {
            let (without, with) = (&values[node.without as usize], &values[node.with as usize]);
            values.push(combine(node.attribute as usize, without, with));
        }
        values
    }

    /// The family as plain numbers: `[attribute, without, with]` for each node from 2 on, and the root.
    pub fn to_parts(&self) -> (Vec<[u32; 3]>, u32) {
        (self.nodes[2..].iter().map(|node| [node.attribute, node.without, node.with]).collect(), self.root)
    }

    /// The inverse of [`to_parts`](Self::to_parts), which checks the numbers, since they come from files.
    pub fn from_parts(parts: &[[u32; 3]], root: u32, attributes: usize) -> Result<Self> {
        let damaged = || ArrowError::InvalidArgumentError("the family of schemas is malformed".into());
        let mut nodes = vec![TERMINAL; 2];
        for &[attribute, without, with] in parts {
            let follows = |id: NodeId| nodes.get(id as usize).is_some_and(|child| child.attribute > attribute);
            if attribute as usize >= attributes.min(MAX_DIMENSIONS) || !follows(without) || !follows(with) {
                return Err(damaged());
            }
            nodes.push(Node { attribute, without, with });
        }
        if root as usize >= nodes.len() {
            return Err(damaged());
        }
        Self::any_of(&[Self { nodes, root }])
    }
}

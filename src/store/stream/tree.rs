//! An ordered map by ID whose clones share their nodes: a B+ tree that copies a path on write.
//!
//! IDs mostly come at one end and go at the other, so nodes are never rebalanced. One that empties
//! is dropped, and one that thins out gives its room back.

use std::iter::successors;
use std::sync::Arc;

use super::Id;

const FANOUT: usize = if cfg!(test) { 4 } else { 64 };

#[derive(Clone, Debug)]
pub struct Tree<V> {
    root: Node<V>,
    len: usize,
}

type Child<V> = (Id, Arc<Node<V>>);

/// Only the root may be empty.
#[derive(Clone, Debug)]
enum Node<V> {
    Leaf(Vec<(Id, V)>),
    /// Each child follows the least ID that it may hold. The first holds all lesser ones too.
    Branch(Vec<Child<V>>),
}

impl<V> Default for Tree<V> {
    fn default() -> Self {
        Self { root: Node::Leaf(Vec::new()), len: 0 }
    }
}

impl<V: Clone> Tree<V> {
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    pub fn get(&self, id: Id) -> Option<&V> {
        self.root.run_to(id)?.last().filter(|(found, _)| *found == id).map(|(_, value)| value)
    }

    pub fn get_mut(&mut self, id: Id) -> Option<&mut V> {
        let mut node = &mut self.root;
        loop {
            match node {
                Node::Leaf(items) => return position(items, id).ok().map(|at| &mut items[at].1),
                Node::Branch(children) => {
                    let at = child_for(children, id);
                    node = Arc::make_mut(&mut children[at].1);
                }
            }
        }
    }

    pub fn first(&self) -> Option<(Id, &V)> {
        self.iter().next()
    }

    pub fn last(&self) -> Option<(Id, &V)> {
        self.descending_from(Id::MAX).next()
    }

    pub fn last_mut(&mut self) -> Option<&mut V> {
        let mut node = &mut self.root;
        loop {
            match node {
                Node::Leaf(items) => return items.last_mut().map(|(_, value)| value),
                Node::Branch(children) => node = Arc::make_mut(&mut children.last_mut()?.1),
            }
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = (Id, &V)> {
        self.ascending_from(Id::ZERO)
    }

    pub(crate) fn ascending_from(&self, id: Id) -> impl Iterator<Item = (Id, &V)> {
        let mut next = Some(id);
        let runs = std::iter::from_fn(move || {
            let run = self.root.run_from(next?)?;
            next = run.last()?.0.next();
            Some(run)
        });
        runs.flatten().map(|(id, value)| (*id, value))
    }

    pub(crate) fn descending_from(&self, id: Id) -> impl Iterator<Item = (Id, &V)> {
        let runs = successors(self.root.run_to(id), |run| self.root.run_to(run[0].0.previous()?));
        runs.flat_map(|run| run.iter().rev()).map(|(id, value)| (*id, value))
    }

    /// Returns the value that it replaced.
    pub fn insert(&mut self, id: Id, value: V) -> Option<V> {
        let mut replaced = None;
        if let Some(right) = self.root.insert(id, value, true, &mut replaced) {
            let left = std::mem::replace(&mut self.root, Node::Leaf(Vec::new()));
            self.root = Node::Branch(vec![(Id::ZERO, Arc::new(left)), right]);
        }
        self.len += usize::from(replaced.is_none());
        replaced
    }

    pub fn remove(&mut self, id: Id) -> Option<V> {
        let value = self.root.remove(id)?;
        self.len -= 1;
        while let Node::Branch(children) = &mut self.root
            && children.len() == 1
        {
            self.root = Arc::unwrap_or_clone(children.remove(0).1);
        }
        Some(value)
    }

    pub(crate) fn nodes(&self) -> usize {
        self.root.sum(&|_| 1)
    }

    /// Without what the values point to.
    pub(crate) fn heap_bytes(&self) -> usize {
        self.root.sum(&|node| match node {
            Node::Leaf(items) => items.capacity() * size_of::<(Id, V)>(),
            Node::Branch(children) => {
                children.capacity() * size_of::<Child<V>>() + children.len() * size_of::<Node<V>>()
            }
        })
    }
}

impl<V: Clone> Node<V> {
    /// The first item from `id` on, and the rest of its leaf.
    fn run_from(&self, id: Id) -> Option<&[(Id, V)]> {
        match self {
            Self::Leaf(items) => {
                Some(&items[items.partition_point(|it| it.0 < id)..]).filter(|run| !run.is_empty())
            }
            Self::Branch(children) => {
                children[child_for(children, id)..].iter().find_map(|it| it.1.run_from(id))
            }
        }
    }

    /// The last item up to `id`, and what precedes it in its leaf.
    fn run_to(&self, id: Id) -> Option<&[(Id, V)]> {
        match self {
            Self::Leaf(items) => {
                Some(&items[..items.partition_point(|it| it.0 <= id)]).filter(|run| !run.is_empty())
            }
            Self::Branch(children) => {
                children[..=child_for(children, id)].iter().rev().find_map(|it| it.1.run_to(id))
            }
        }
    }

    /// Returns the node's new right sibling, if it had to split.
    fn insert(
        &mut self,
        id: Id,
        value: V,
        rightmost: bool,
        replaced: &mut Option<V>,
    ) -> Option<Child<V>> {
        match self {
            Self::Leaf(items) => match position(items, id) {
                Ok(at) => {
                    *replaced = Some(std::mem::replace(&mut items[at].1, value));
                    None
                }
                Err(at) => {
                    let right = insert_or_split(items, at, (id, value), rightmost)?;
                    Some((right[0].0, Arc::new(Self::Leaf(right))))
                }
            },
            Self::Branch(children) => {
                let at = child_for(children, id);
                let last = rightmost && at + 1 == children.len();
                let new = Arc::make_mut(&mut children[at].1).insert(id, value, last, replaced)?;
                let right = insert_or_split(children, at + 1, new, rightmost)?;
                Some((right[0].0, Arc::new(Self::Branch(right))))
            }
        }
    }

    fn remove(&mut self, id: Id) -> Option<V> {
        match self {
            Self::Leaf(items) => position(items, id).ok().map(|at| remove_and_shrink(items, at).1),
            Self::Branch(children) => {
                let at = child_for(children, id);
                let child = Arc::make_mut(&mut children[at].1);
                let value = child.remove(id)?;
                if child.is_empty() {
                    remove_and_shrink(children, at);
                }
                Some(value)
            }
        }
    }

    fn is_empty(&self) -> bool {
        match self {
            Self::Leaf(items) => items.is_empty(),
            Self::Branch(children) => children.is_empty(),
        }
    }

    fn sum(&self, measure: &impl Fn(&Self) -> usize) -> usize {
        let below = match self {
            Self::Leaf(_) => 0,
            Self::Branch(children) => children.iter().map(|(_, child)| child.sum(measure)).sum(),
        };
        measure(self) + below
    }
}

fn position<V>(items: &[(Id, V)], id: Id) -> Result<usize, usize> {
    items.binary_search_by_key(&id, |(id, _)| *id)
}

fn child_for<V>(children: &[Child<V>], id: Id) -> usize {
    children[1..].partition_point(|(least, _)| *least <= id)
}

/// Returns the upper part of a node that was full. Appending to the tree leaves full nodes behind.
fn insert_or_split<T>(items: &mut Vec<T>, at: usize, item: T, rightmost: bool) -> Option<Vec<T>> {
    const HALF: usize = FANOUT / 2;
    if items.len() < FANOUT {
        items.insert(at, item);
        return None;
    }
    if rightmost && at == FANOUT {
        return Some(vec![item]);
    }
    let mut right = items.split_off(HALF);
    if at <= HALF {
        items.insert(at, item)
    } else {
        right.insert(at - HALF, item)
    }
    Some(right)
}

fn remove_and_shrink<T>(items: &mut Vec<T>, at: usize) -> T {
    let item = items.remove(at);
    if items.len() < items.capacity() / 8 {
        items.shrink_to(items.len() * 2);
    }
    item
}

#[test]
fn it_behaves_like_an_ordered_map_and_clones_stay_as_they_were() {
    use std::collections::BTreeMap;
    let pair = |(id, value): (&Id, &u32)| (*id, *value);
    let copied = |(id, value): (Id, &u32)| (id, *value);
    for seed in 0..20 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let mut tree = Tree::default();
        let mut model = BTreeMap::new();
        let mut clones = Vec::new();
        for step in 0..3000 {
            let id = Id::new(rng.u64(..100), [0, 1, u64::MAX][rng.usize(..3)]);
            if rng.u32(..10) < [9, 5, 0][step as usize / 500 % 3] {
                assert_eq!(tree.insert(id, step), model.insert(id, step), "seed {seed}");
            } else {
                assert_eq!(tree.remove(id), model.remove(&id), "seed {seed}");
            }
            let id = Id::new(rng.u64(..100), 1);
            assert_eq!((tree.get(id), tree.len()), (model.get(&id), model.len()), "seed {seed}");
            let up = model.range(id..).map(pair);
            let down = model.range(..=id).rev().map(pair);
            assert!(tree.ascending_from(id).map(copied).take(9).eq(up.take(9)), "seed {seed}");
            assert!(tree.descending_from(id).map(copied).take(9).eq(down.take(9)), "seed {seed}");
            if step % 100 == 0 {
                clones.push((tree.clone(), model.clone()));
            }
        }
        for (tree, model) in clones {
            assert!(tree.iter().map(copied).eq(model.iter().map(pair)), "seed {seed}");
        }
    }
}

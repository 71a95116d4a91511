//! The order of a large sorted set: a B-tree whose branches count the elements below them.
//!
//! Leaves are packed runs. Branches are shared between clones and copied on write. A sparse node
//! joins a neighbour if the two fit in one, and is otherwise left until it is empty.

use std::mem;
use std::sync::Arc;

use super::run::{self, Stored};
use crate::store::defrag::{Parts, Visitor};
use crate::store::{Packed, Text};

const MAX_LEAF_BYTES: usize = 512;
/// Few in tests, so that their trees are deep.
const MAX_CHILDREN: usize = if cfg!(test) { 8 } else { 48 };

#[derive(Clone, Debug)]
enum Node {
    Leaf(Packed),
    Branch(Arc<Vec<Child>>),
}

#[derive(Clone, Debug)]
struct Child {
    /// Means nothing for a first child.
    floor: Floor,
    len: usize,
    node: Node,
}

/// Follows every element to its left, and none to its right.
#[derive(Clone, Debug, Default)]
struct Floor {
    score: f64,
    /// One item, or none for the empty member.
    member: Packed,
}

impl Floor {
    /// The shortest one: it needs a member only between equal scores.
    fn between(left: Stored, right: Stored) -> Self {
        let mut member = Packed::default();
        if left.score == right.score {
            let left = left.member();
            let right = right.member();
            let shared = left.iter().zip(right.iter()).take_while(|(a, b)| a == b).count();
            member.push(&Text::encode(&right[..=shared]));
        }
        Self { score: right.score, member }
    }

    #[inline]
    fn stored(&self) -> Stored<'_> {
        Stored::new(self.score, self.member.get(0).unwrap_or_default())
    }
}

/// Which leaf an edit is for.
#[derive(Clone, Copy)]
enum Target<'a> {
    Element(f64, &'a [u8]),
    Rank(usize),
}

#[derive(Clone, Debug)]
pub(super) struct Tree {
    root: Child,
    leaf_bytes: usize,
}

/// Its leaves, each by the rank of its first element.
impl Parts for Tree {
    fn visit_part(&mut self, part: usize, visitor: &mut Visitor) -> Option<usize> {
        let mut child = &mut self.root;
        let mut start = 0;
        while part < start + child.len {
            let end = start + child.len;
            let children = match &mut child.node {
                Node::Leaf(leaf) => {
                    visitor.visit(leaf);
                    return Some(end);
                }
                Node::Branch(children) => children,
            };
            let Some(children) = Arc::get_mut(children) else { return Some(end) };
            let mut children = children.iter_mut();
            child = children.next()?;
            while part >= start + child.len {
                start += child.len;
                child = children.next()?;
            }
        }
        None
    }
}

impl Default for Tree {
    fn default() -> Self {
        let root = Child { floor: Floor::default(), len: 0, node: Node::Leaf(Packed::default()) };
        Self { root, leaf_bytes: 0 }
    }
}

impl Tree {
    /// Adds a member that is not there.
    pub(super) fn insert(&mut self, score: f64, member: &[u8]) {
        self.edit(Target::Element(score, member), |leaf, _| run::insert(leaf, score, member));
    }

    /// Removes an element that is there.
    pub(super) fn remove(&mut self, score: f64, member: &[u8]) {
        self.edit(Target::Element(score, member), |leaf, _| {
            let (position, _) = run::find(leaf, member).expect("the tree has every member");
            leaf.remove(position.offset, 1);
        });
    }

    /// Removes `count` elements from `rank` on, a leaf at a time, showing each to `removed`.
    pub(super) fn drain(&mut self, rank: usize, count: usize, mut removed: impl FnMut(Stored)) {
        let kept = self.root.len - count;
        while self.root.len > kept {
            let count = self.root.len - kept;
            self.edit(Target::Rank(rank), |leaf, at| run::drain(leaf, at, count, &mut removed));
        }
    }

    /// The rank of the first element that is not `before`.
    #[inline]
    pub(crate) fn partition_point(&self, before: impl Fn(Stored) -> bool) -> usize {
        let mut node = &self.root.node;
        let mut rank = 0;
        loop {
            match node {
                Node::Leaf(leaf) => return rank + run::partition_point(leaf, before).index,
                Node::Branch(children) => {
                    let index = children[1..].partition_point(|it| before(it.floor.stored()));
                    rank += total_len(&children[..index]);
                    node = &children[index].node;
                }
            }
        }
    }

    /// The leaf of a rank that exists, and the element's index in it.
    pub(crate) fn leaf_of(&self, mut rank: usize) -> (&Packed, usize) {
        let mut node = &self.root.node;
        loop {
            match node {
                Node::Leaf(leaf) => return (leaf, rank),
                Node::Branch(children) => node = &children[enter(children, &mut rank)].node,
            }
        }
    }

    /// Without what the allocator rounds leaves up by, which would take a visit to each.
    pub(crate) fn heap_bytes(&self) -> usize {
        self.leaf_bytes + self.root.node.branch_bytes()
    }

    /// `change` gets the leaf and, for a rank, the index in it.
    fn edit(&mut self, target: Target, change: impl FnOnce(&mut Packed, usize)) {
        self.root.edit(target, |leaf, index| {
            self.leaf_bytes -= leaf.byte_len();
            change(leaf, index);
            self.leaf_bytes += leaf.byte_len();
        });
        if self.root.node.is_overfull() {
            let mut children = vec![mem::replace(&mut self.root, Self::default().root)];
            split(&mut children, 0);
            self.root.len = total_len(&children);
            self.root.node = Node::Branch(Arc::new(children));
        }
        while let Node::Branch(children) = &mut self.root.node
            && children.len() <= 1
        {
            self.root = Arc::make_mut(children).pop().unwrap_or(Self::default().root);
        }
    }
}

impl Child {
    fn edit(&mut self, mut target: Target, change: impl FnOnce(&mut Packed, usize)) {
        let children = match &mut self.node {
            Node::Branch(children) => Arc::make_mut(children),
            Node::Leaf(leaf) => {
                change(leaf, if let Target::Rank(index) = target { index } else { 0 });
                self.len = leaf.len();
                return;
            }
        };
        let index = match &mut target {
            Target::Rank(rank) => enter(children, rank),
            Target::Element(score, member) => {
                children[1..].partition_point(|Child { floor, .. }| {
                    // Only a tie needs the floor's member, which is a pointer away.
                    floor.score < *score
                        || floor.score == *score && !floor.stored().follows(*score, member)
                })
            }
        };
        let child = &mut children[index];
        let old_len = child.len;
        child.edit(target, change);
        self.len = self.len - old_len + child.len;
        if child.len == 0 {
            children.remove(index);
        } else if child.len > old_len {
            split(children, index);
        } else if child.node.fill() <= child.node.capacity() / 4 {
            let _ = join(children, index) || index > 0 && join(children, index - 1);
        }
    }

    /// Moves the upper half to a new sibling.
    fn split_off(&mut self) -> Self {
        let upper = match &mut self.node {
            Node::Leaf(leaf) => {
                let upper = leaf.split_off(leaf.offset_of(leaf.len() / 2));
                let edges = leaf.iter().last().zip(upper.get(0));
                let (left, right) = edges.expect("an overfull leaf has two elements");
                let floor = Floor::between(Stored::of(left), Stored::of(right));
                Self { floor, len: upper.len(), node: Node::Leaf(upper) }
            }
            Node::Branch(children) => {
                let children = Arc::make_mut(children);
                let mut upper = children.split_off(children.len() / 2);
                children.shrink_to_fit();
                let floor = mem::take(&mut upper[0].floor);
                Self { floor, len: total_len(&upper), node: Node::Branch(Arc::new(upper)) }
            }
        };
        self.len -= upper.len;
        upper
    }

    /// Takes in the sibling on its right.
    fn absorb(&mut self, right: Self) {
        self.len += right.len;
        match (&mut self.node, right.node) {
            (Node::Leaf(leaf), Node::Leaf(more)) => leaf.append(&more),
            (Node::Branch(children), Node::Branch(more)) => {
                let mut more = Arc::unwrap_or_clone(more);
                more[0].floor = right.floor;
                Arc::make_mut(children).append(&mut more);
            }
            _ => unreachable!("all leaves are at one depth"),
        }
    }
}

impl Node {
    fn fill(&self) -> usize {
        match self {
            Self::Leaf(leaf) => leaf.byte_len(),
            Self::Branch(children) => children.len(),
        }
    }

    fn capacity(&self) -> usize {
        match self {
            Self::Leaf(_) => MAX_LEAF_BYTES,
            Self::Branch(_) => MAX_CHILDREN,
        }
    }

    /// A long member may overfill a leaf by itself.
    fn is_overfull(&self) -> bool {
        self.fill() > self.capacity() && !matches!(self, Self::Leaf(leaf) if leaf.len() == 1)
    }

    fn branch_bytes(&self) -> usize {
        let Self::Branch(children) = self else { return 0 };
        let below = match children[0].node {
            Self::Leaf(_) => 0,
            Self::Branch(_) => children.iter().map(|child| child.node.branch_bytes()).sum(),
        };
        below + children.capacity() * size_of::<Child>()
    }
}

#[inline]
fn total_len(children: &[Child]) -> usize {
    children.iter().map(|child| child.len).sum()
}

/// The index of the child that holds `rank`, which becomes a rank within that child.
#[inline]
fn enter(children: &[Child], rank: &mut usize) -> usize {
    let mut index = 0;
    while *rank >= children[index].len {
        *rank -= children[index].len;
        index += 1;
    }
    index
}

/// Halves a child until no part of it is overfull.
fn split(children: &mut Vec<Child>, index: usize) {
    while children[index].node.is_overfull() {
        let upper = children[index].split_off();
        children.insert(index + 1, upper);
        split(children, index + 1);
    }
}

/// Joins a child with the next, if that leaves room to grow. Returns whether it did.
fn join(children: &mut Vec<Child>, index: usize) -> bool {
    let [left, right, ..] = &children[index..] else { return false };
    let fits = left.node.fill() + right.node.fill() <= left.node.capacity() * 3 / 4;
    if fits {
        let right = children.remove(index + 1);
        children[index].absorb(right);
    }
    fits
}

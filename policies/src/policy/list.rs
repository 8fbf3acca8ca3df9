//! Tables and linked lists indexed by block number, so that no policy hashes on its hot path.

use std::ops::{Index, IndexMut};

use crate::request::Block;

/// A value for every block, which starts as the default.
#[derive(Clone, Debug, Default)]
pub struct Table<T>(Vec<T>);

impl<T: Default + Clone> Table<T> {
    pub fn entry(&mut self, block: Block) -> &mut T {
        if block as usize >= self.0.len() {
            self.grow(block);
        }
        &mut self.0[block as usize]
    }

    #[cold]
    fn grow(&mut self, block: Block) {
        self.0.resize((block as usize + 1).next_multiple_of(1024), T::default());
    }
}

/// The ends of a list, oldest first. Its links are in a [`Links`], and those that point
/// past its ends mean nothing.
#[derive(Clone, Copy, Debug, Default)]
pub struct List {
    oldest: Block,
    newest: Block,
    length: usize,
}

impl List {
    pub fn len(&self) -> usize {
        self.length
    }

    pub fn is_empty(&self) -> bool {
        self.length == 0
    }

    pub fn oldest(&self) -> Option<Block> {
        (self.length > 0).then_some(self.oldest)
    }

    pub fn newest(&self) -> Option<Block> {
        (self.length > 0).then_some(self.newest)
    }
}

#[derive(Clone, Debug, Default)]
struct Node<T> {
    older: Block,
    newer: Block,
    value: T,
}

/// The links of any number of lists that share no block, each beside its block's value.
#[derive(Clone, Debug, Default)]
pub struct Links<T>(Table<Node<T>>);

impl<T: Default + Clone> Links<T> {
    /// The value of a block that may be new. Indexing is for those that are not.
    pub fn entry(&mut self, block: Block) -> &mut T {
        &mut self.0.entry(block).value
    }

    /// Appends a block that is in no list.
    pub fn push(&mut self, list: &mut List, block: Block) {
        self.0.entry(block).older = list.newest;
        match list.length {
            0 => list.oldest = block,
            _ => self.node(list.newest).newer = block,
        }
        list.newest = block;
        list.length += 1;
    }

    /// Unlinks a block that is in `list`.
    pub fn remove(&mut self, list: &mut List, block: Block) {
        let &mut Node { older, newer, .. } = self.node(block);
        match block == list.oldest {
            true => list.oldest = newer,
            false => self.node(older).newer = newer,
        }
        match block == list.newest {
            true => list.newest = older,
            false => self.node(newer).older = older,
        }
        list.length -= 1;
    }

    pub fn pop_oldest(&mut self, list: &mut List) -> Option<Block> {
        list.oldest().inspect(|&block| self.remove(list, block))
    }

    pub fn pop_newest(&mut self, list: &mut List) -> Option<Block> {
        list.newest().inspect(|&block| self.remove(list, block))
    }

    fn node(&mut self, block: Block) -> &mut Node<T> {
        &mut self.0.0[block as usize]
    }
}

impl<T> Index<Block> for Links<T> {
    type Output = T;

    fn index(&self, block: Block) -> &T {
        &self.0.0[block as usize].value
    }
}

impl<T> IndexMut<Block> for Links<T> {
    fn index_mut(&mut self, block: Block) -> &mut T {
        &mut self.0.0[block as usize].value
    }
}

/// Remembers which blocks were among the last few evicted.
#[derive(Clone, Debug, Default)]
pub struct Ghosts {
    pub size: u64,
    evictions: u64,
    /// The count of evictions at each block's own, or zero.
    evicted_at: Table<u64>,
}

impl Ghosts {
    pub fn new(size: usize) -> Self {
        Self { size: size.max(1) as u64, ..Self::default() }
    }

    pub fn add(&mut self, block: Block) {
        self.evictions += 1;
        *self.evicted_at.entry(block) = self.evictions;
    }

    /// Forgets a block, and returns whether it was a ghost.
    pub fn take(&mut self, block: Block) -> bool {
        let evicted_at = std::mem::take(self.evicted_at.entry(block));
        evicted_at > 0 && self.evictions - evicted_at < self.size
    }
}

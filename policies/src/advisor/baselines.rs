//! What the kernel alone would hold of the sampled pages.
//!
//! Linux is at times close to plain LRU, as when `sendfile` makes every folio active, and at times
//! close to its two lists as they are meant to work. Both are followed, and advice must beat both.

use derive_more::Add;

use crate::folio_lists::Lists;
use crate::{Access, FileId};

/// Something for each of the two.
#[derive(Add, Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Each<T> {
    pub lru: T,
    pub lists: T,
}

impl<T> Each<T> {
    pub fn map<U>(self, mut change: impl FnMut(T) -> U) -> Each<U> {
        Each { lru: change(self.lru), lists: change(self.lists) }
    }
}

/// The pages that each would have read, less those that were read.
pub type Gain = Each<i64>;

pub fn cautious(gain: Gain) -> i64 {
    gain.lru.min(gain.lists)
}

#[derive(Default)]
pub struct Baselines {
    caches: Each<Lists>,
    /// How many pages each has room for, sampled or not.
    pub room: Each<u64>,
}

impl Baselines {
    pub fn new(is_plain_lru: bool) -> Self {
        let caches = Each { lru: true, lists: is_plain_lru }.map(Lists::new);
        Self { caches, room: Each { lru: u64::MAX, lists: u64::MAX } }
    }

    /// Has both hold a page, of a sample of one in `scale`. Returns which held it already.
    pub fn hold(&mut self, hash: u64, used: Option<Access>, scale: u64) -> Each<bool> {
        let key = (FileId(hash), 0);
        let hold = |cache: &mut Lists, room: u64, used| {
            let is_held = cache.find(key.0, 0).is_some();
            if !is_held {
                cache.insert(key, 0, false);
            }
            match used {
                Some(Access::Mapped) => {
                    cache.find(key.0, 0).into_iter().for_each(|it| it.1.is_young = true)
                }
                Some(_) => cache.reference(key),
                None => {}
            }
            // Also after a hit, since the limit may have shrunk.
            while cache.pages() > (room / scale).max(1) && cache.reclaim().is_some() {}
            is_held
        };
        Each {
            lru: hold(&mut self.caches.lru, self.room.lru, used.map(|_| Access::Read)),
            lists: hold(&mut self.caches.lists, self.room.lists, used),
        }
    }

    /// Whether a page is on the active list, where no stream can push it out.
    pub fn is_active(&mut self, hash: u64) -> bool {
        self.caches.lists.find(FileId(hash), 0).is_some_and(|(_, folio)| folio.is_active)
    }

    pub fn retain(&mut self, keeps: impl Fn(u64) -> bool) {
        for cache in [&mut self.caches.lru, &mut self.caches.lists] {
            cache.retain(|(FileId(hash), _)| keeps(hash));
        }
    }
}

//! Who else brings pages into the target's cache.

use crate::events::Name;

const MAX_NAMED: usize = 8;

#[derive(Clone, Debug, Default)]
pub struct Neighbours {
    /// The largest first.
    named: Vec<(Name, u64)>,
    pub pages: u64,
}

impl Neighbours {
    pub fn add(&mut self, name: &Name, pages: u64) {
        self.pages = self.pages.saturating_add(pages);
        if let Some((_, known)) = self.named.iter_mut().find(|(known, _)| known == name) {
            *known = known.saturating_add(pages);
        } else {
            self.named.truncate(MAX_NAMED - 1);
            self.named.push((name.clone(), pages));
        }
        self.named.sort_by_key(|&(_, pages)| std::cmp::Reverse(pages));
    }

    pub fn largest(&self) -> Option<&(Name, u64)> {
        self.named.first()
    }
}

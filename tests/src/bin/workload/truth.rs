//! What a job really referenced, by its own count.

use std::collections::HashSet;

use ampd_tests::PAGE;

#[derive(Default)]
pub struct Truth {
    references: u64,
    pages: HashSet<u64>,
    last_page: Option<u64>,
}

impl Truth {
    /// Consecutive accesses to one page are one reference.
    pub fn count(&mut self, offset: u64, length: u64) {
        for page in offset / PAGE..(offset + length).div_ceil(PAGE) {
            self.references += u64::from(self.last_page.replace(page) != Some(page));
            self.pages.insert(page);
        }
    }

    pub fn print(&self) {
        println!("{} {}", self.references, self.pages.len());
    }
}

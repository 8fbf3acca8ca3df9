//! The pages that a mapping has been spared.
//!
//! Only a fault that is seen to read one page from disk counts. One that reads more still has its
//! readahead, and one that reads none is in a hole.

#[derive(Clone, Copy, Debug, Default)]
pub struct Saving {
    pub pages: f64,
    /// The two halves of the latest fault, which may be reported in either order.
    would_read: Option<f64>,
    has_read_one: bool,
}

impl Saving {
    /// Takes in a page that would have come with so many, itself included.
    pub fn inserted(&mut self, would_read: f64) {
        self.would_read = Some(would_read);
        self.count();
    }

    pub fn read_from_disk(&mut self, pages: u64) {
        self.has_read_one = pages == 1;
        self.would_read = self.would_read.filter(|_| self.has_read_one);
        self.count();
    }

    fn count(&mut self) {
        if let Some(would_read) = self.would_read.take_if(|_| self.has_read_one) {
            self.pages += would_read - 1.0;
            self.has_read_one = false;
        }
    }
}

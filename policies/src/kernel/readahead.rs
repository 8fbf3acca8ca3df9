//! How far the kernel reads ahead, after `mm/readahead.c` of Linux 6.18.
//!
//! A miss that looks sequential opens a window, and one page in it is marked. Reaching that page
//! reads the next window, which is larger, and in larger folios, up to the device's limit.

/// The pages to read next. Those already cached are skipped.
#[derive(Clone, Copy, Debug, Default)]
pub struct Window {
    pub first: u64,
    pub pages: u64,
    /// The marked page lies this far from the end. Zero means that there is none.
    pub tail: u64,
    pub order: u8,
}

impl Window {
    pub fn unmarked(first: u64, pages: u64) -> Self {
        Self { first, pages, tail: 0, order: 0 }
    }

    pub fn marked_page(self) -> u64 {
        self.first + self.pages - self.tail
    }
}

/// What the kernel remembers of one open file.
#[derive(Clone, Copy, Debug, Default)]
pub struct Stream {
    window: Window,
    /// The last page of the previous read.
    pub previous: Option<u64>,
}

impl Stream {
    /// A read of `wanted` pages has missed at `page`, which follows `cached` cached ones.
    pub fn miss(&mut self, page: u64, wanted: u64, cached: u64, most: u64) -> Window {
        let goes_on = self.previous.is_some_and(|last| page.wrapping_sub(last) <= 1);
        let (pages, tail) = if page == 0 || wanted > most || goes_on {
            let pages = match wanted.next_power_of_two() {
                small if small <= most / 32 => 4 * small,
                medium if medium <= most / 4 => 2 * medium,
                _ => most,
            };
            (pages, if pages > wanted { pages - wanted } else { pages / 2 })
        } else if cached > wanted {
            // Cached neighbours are taken for the trail of a stream.
            ((cached + wanted).min(most), 1)
        } else {
            return Window::unmarked(page, wanted);
        };
        self.window = Window { first: page, pages, tail, order: 0 };
        self.window
    }

    /// A fault has missed at `page`.
    pub fn fault(&mut self, page: u64, most: u64) -> Window {
        let first = page.saturating_sub(most / 2);
        self.window = Window { first, pages: most, tail: most / 4, order: 0 };
        self.window
    }

    /// The marked folio at `page` has been reached, and `cached` pages from there on are cached.
    pub fn reach(
        &mut self,
        page: u64,
        order: u8,
        wanted: u64,
        cached: u64,
        most: u64,
    ) -> Option<Window> {
        let grown = |pages| if pages < most / 16 { 4 * pages } else { most.min(2 * pages) };
        let last = self.window;
        let (first, pages) = if page == last.marked_page() >> order << order {
            (last.first + last.pages, grown(last.pages).max(last.pages))
        } else if cached <= most {
            (page + cached, grown(cached + wanted))
        } else {
            return None;
        };
        // It ends on a boundary if it can, so that the next one can have larger folios.
        let order = last.order.saturating_add(2);
        let alignment = u32::from(order).min(most.trailing_zeros());
        let end = (first + pages) >> alignment << alignment;
        let pages = if end > first { end - first } else { pages };
        self.window = Window { first, pages, tail: pages, order };
        Some(self.window)
    }
}

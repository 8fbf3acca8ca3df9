//! The stretch of each file, from first page to last, that a context with little data has used.

use ampd_policies::PageRange;

const MAX_FILES: usize = 8;
const MAX_PAGES: u32 = 1 << 16;

#[derive(Clone, Debug, smart_default::SmartDefault)]
pub struct Spans(#[default(Some(Vec::new()))] Option<Vec<PageRange>>);

impl Spans {
    pub fn cover(&mut self, range: PageRange) {
        let Some(spans) = self.0.as_mut().filter(|_| range.pages > 0) else { return };
        if let Some(span) = spans.iter_mut().find(|span| span.file == range.file) {
            let first = span.first.min(range.first);
            let pages = (span.end().max(range.end()) - first).try_into().unwrap_or(u32::MAX);
            *span = PageRange { first, pages, ..range };
        } else {
            spans.reserve_exact(1);
            spans.push(range);
        }
        let pages = spans.iter().fold(0, |sum, span| span.pages.saturating_add(sum));
        if spans.len() > MAX_FILES || pages > MAX_PAGES {
            self.give_up();
        }
    }

    /// None once there have been too many files or pages.
    pub fn ranges(&self) -> Option<&[PageRange]> {
        self.0.as_deref()
    }

    pub fn give_up(&mut self) {
        self.0 = None;
    }

    pub fn heap_bytes(&self) -> usize {
        self.ranges().map_or(0, size_of_val)
    }
}

#[cfg(test)]
mod tests {
    use ampd_policies::FileId;

    use super::*;

    fn spans_of(ranges: impl IntoIterator<Item = (u64, u64, u32)>) -> Option<Vec<(u64, u32)>> {
        let mut spans = Spans::default();
        for (file, first, pages) in ranges {
            spans.cover(PageRange { file: FileId(file), first, pages });
        }
        Some(spans.ranges()?.iter().map(|span| (span.first, span.pages)).collect())
    }

    #[test]
    fn a_span_grows_both_ways_in_its_own_file() {
        let ranges = [(1, 50, 2), (2, 7, 1), (1, 10, 1), (1, 90, 10), (2, 999, 0)];
        assert_eq!(spans_of(ranges), Some(vec![(10, 90), (7, 1)]));
    }

    #[test]
    fn too_many_files_or_pages_end_it_for_good() {
        assert_eq!(spans_of((0..10).map(|file| (file, 0, 1))), None);
        assert_eq!(spans_of([(1, 0, 1), (1, u64::MAX - 1, 1), (1, 0, 1)]), None);
    }
}

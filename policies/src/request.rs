//! What a policy is asked for.

use crate::{Access, ContextId, FileId, Map, PageRange, ProcessId, Reference, Sampling};

/// A page of a file, numbered from zero in order of first appearance.
pub type Block = u32;

/// One reference to one block.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Request {
    /// The number of the page.
    pub block: Block,
    /// The process that made it.
    pub process: ProcessId,
    /// The call stack that made it.
    pub context: ContextId,
    /// The file.
    pub file: FileId,
    /// The index of the page in the file.
    pub page: u64,
    /// Read, write or fault.
    pub access: Access,
    /// How many requests, from this one on, make up one reference. Zero in all but the first.
    pub run: u32,
}

impl Request {
    /// The same as a detector takes it.
    pub fn reference(&self) -> Reference {
        let &Self { process, context, file, page, access, .. } = self;
        let range = PageRange { file, first: page, pages: 1 };
        Reference { process, context, range, access, sampling: Sampling::EXACT, weight: 1 }
    }

    /// The reference that begins with this request, if one does.
    pub fn whole_reference(&self) -> Option<Reference> {
        let range = PageRange { file: self.file, first: self.page, pages: self.run };
        (self.run > 0).then(|| Reference { range, weight: self.run, ..self.reference() })
    }
}

/// Gives each page its number. It grows with the distinct pages, and never forgets one.
#[derive(Clone, Debug, Default)]
pub struct Blocks(Map<(FileId, u64), Block>);

impl Blocks {
    /// The most distinct blocks in a trace, which leaves numbers for prefetched ones.
    pub const MAX: u64 = 1 << 30;

    /// The number of a page.
    #[inline]
    pub fn number(&mut self, file: FileId, page: u64) -> Block {
        let next = self.0.len() as Block;
        *self.0.entry((file, page)).or_insert(next)
    }

    /// Numbers every request. A tight loop lets the processor overlap their cache misses.
    pub fn number_all(&mut self, requests: &mut [Request]) {
        for request in requests {
            request.block = self.number(request.file, request.page);
        }
    }

    /// How many pages have a number.
    pub fn count(&self) -> u64 {
        self.0.len() as u64
    }
}

//! Runs a generated program on the files of the current directory.

use std::path::Path;

use ampd_tests::PAGE;
use ampd_tests::generated::{FILES, Order, Route, program};
use anyhow::Result;

use crate::hint::Mapping;
use crate::source::{Source, Via};
use crate::stack;

pub fn run(seed: u64) -> Result<()> {
    let mut still_open = Vec::new();
    for phase in program(seed) {
        let (via, sources) = match phase.route {
            Route::Read => (Via::Pread, Order::READERS),
            Route::Sendfile => (Via::Sendfile, Order::READERS),
            Route::Mapping => (Via::Mmap, 1),
        };
        let (path, block) = (Path::new(FILES[phase.file]), phase.block * PAGE);
        let open = |_| Source::open(path, via, Mapping::Normal, block, false);
        let mut opened = (0..sources).map(open).collect::<Result<Vec<_>>>()?;
        for step in phase.steps() {
            let (source, offset) = (&mut opened[step.reader % sources], phase.page_of(step) * PAGE);
            stack::through(phase.stack_of(step), &mut || source.access(offset, block as usize))?;
        }
        still_open.extend(phase.stays_open.then_some(opened));
    }
    Ok(())
}

//! The settings by which well-known libraries fix each kind of finding.

use super::Kind::{self, Loop, WastedReadahead};
use crate::model::profile::ContextView;
use crate::support::text;

struct Library {
    /// The starts of its functions' names or of its binaries' names.
    marks: &'static [&'static str],
    /// Each setting, with its kind and whether it is only for mappings.
    settings: &'static [(Kind, bool, &'static str)],
}

#[rustfmt::skip]
const LIBRARIES: &[Library] = &[
    Library { marks: &["mdb_", "liblmdb"], settings: &[
        (WastedReadahead, true, "LMDB: open with MDB_NORDAHEAD (readahead=False in Python)."),
    ] },
    Library { marks: &["_multiarray_umath"], settings: &[
        (WastedReadahead, true, "NumPy: if the array is a memmap, its mapping is array._mmap."),
    ] },
    Library { marks: &["sqlite3", "libsqlite3"], settings: &[
        (Loop, false, "SQLite: EXPLAIN QUERY PLAN shows which SCAN an index would replace."),
    ] },
    Library { marks: &["heap_getnext"], settings: &[
        (Loop, false, "PostgreSQL: EXPLAIN shows which Seq Scan an index would replace."),
    ] },
    Library { marks: &["H5D", "libhdf5"], settings: &[
        (Loop, false, "HDF5: shape the chunks like the reads."),
    ] },
];

/// The innermost library on the stack that has a setting for this kind.
pub fn setting(kind: Kind, context: &ContextView) -> Option<&'static str> {
    context.stack.frames.iter().find_map(|frame| {
        let names = [
            frame.symbol.as_deref().unwrap_or_default().as_bytes(),
            text::base_name(&frame.module),
        ];
        let is_marked = |mark: &&str| names.iter().any(|name| name.starts_with(mark.as_bytes()));
        let library = LIBRARIES.iter().find(|library| library.marks.iter().any(is_marked))?;
        let fits = |it: &&(Kind, bool, &str)| it.0 == kind && (context.is_mapped() || !it.1);
        library.settings.iter().find(fits).map(|it| it.2)
    })
}

//! The names and lines of one binary.

use std::os::unix::ffi::OsStrExt;
use std::panic::{AssertUnwindSafe, catch_unwind};

use blazesym::symbolize::source::{self, Source};
use blazesym::symbolize::{CodeInfo, Input, Sym};

use super::debuginfod::Downloads;
use super::elf::{Elf, Segments};
use super::go::GoTable;
use super::image::Image;
use super::{Module, debug_file, shortened};
use crate::events::{Frame, is_system_library};
use crate::support::text::base_name;

/// The most inlined functions reported at one address.
const MAX_INLINED: usize = 32;

pub struct Binary {
    elf: Elf,
    segments: Segments,
    go: Option<GoTable>,
    /// Made when first needed, since Go's own table is far cheaper than its debug information.
    resolvers: Option<Vec<Resolver>>,
    /// Whether it is stripped, and no debug file was found.
    pub lacks_names: bool,
    /// Whether one of its own tables could not be read.
    pub is_malformed: bool,
}

struct Resolver {
    image: Image,
    /// One each, since it knows files by path and descriptor numbers are reused.
    resolver: blazesym::symbolize::Symbolizer,
}

impl Binary {
    pub fn load(module: &Module) -> Option<Self> {
        let elf = Elf::parse(module.file.clone())?;
        // One that was copied over it may have been given the same size and time.
        if module.build_id.as_ref().zip(elf.build_id()).is_some_and(|(then, now)| *then != now) {
            return None;
        }
        let (go, segments) = (GoTable::find(&elf), elf.loaded_segments());
        let is_malformed = go.is_none() && GoTable::is_expected(&elf);
        Some(Self { elf, segments, go, resolvers: None, lacks_names: false, is_malformed })
    }

    /// The functions at a file offset, innermost first, without their module and offset.
    pub fn frames(
        &mut self,
        module: &Module,
        offset: u64,
        downloads: Option<&Downloads>,
    ) -> Option<Vec<Frame>> {
        let address = self.segments.address_of(offset)?;
        if let Some(go) = self.go.as_ref().filter(|go| go.code.contains(&address)) {
            let frames = go.frames(&self.elf.file, address);
            self.is_malformed |= frames.is_none();
            return frames;
        }
        if self.resolvers.is_none() {
            self.resolvers = Some(self.find_names(module, downloads));
        }
        self.resolvers.iter_mut().flatten().find_map(|resolver| resolver.frames(address))
    }

    /// About how much memory its names take.
    pub fn weight(&self) -> u64 {
        self.resolvers.iter().flatten().map(|it| it.image.weight).sum()
    }

    fn find_names(&mut self, module: &Module, downloads: Option<&Downloads>) -> Vec<Resolver> {
        let image_of = |elf: &Elf| match is_platform(&module.path) {
            true => Image::of_symbols(elf),
            false => Image::of(elf, debug_file::find_shared(module, elf).as_ref()),
        };
        let separate = || {
            debug_file::find(module, &self.elf)
                .or_else(|| downloads?.file(module.build_id.as_ref()?))
        };
        let separate = self.elf.section(".debug_info").is_none().then(separate).flatten();
        if let Some(image) = separate.as_ref().and_then(image_of) {
            return vec![Resolver::of(image)];
        }
        let embedded =
            self.elf.section(debug_file::EMBEDDED).map(|_| debug_file::embedded(&self.elf));
        self.is_malformed |= matches!(embedded, Some(None));
        self.lacks_names = self.elf.section(".symtab").is_none();
        [Some(&self.elf), embedded.flatten().as_ref()]
            .into_iter()
            .flatten()
            .filter_map(image_of)
            .map(Resolver::of)
            .collect()
    }
}

impl Resolver {
    fn of(image: Image) -> Self {
        let resolver = blazesym::symbolize::Symbolizer::builder()
            .enable_auto_reload(false)
            .enable_demangling(false)
            .set_debug_dirs(Some::<[&str; 0]>([]))
            .build();
        Self { image, resolver }
    }

    fn frames(&mut self, address: u64) -> Option<Vec<Frame>> {
        if self.image.has_dwarf {
            match self.look_up(address, true) {
                Ok(Some(symbol)) => return Some(frames_of(&symbol)),
                Ok(None) => {}
                // Parsing it again for every address would only fail again.
                Err(Malformed) => self.image.has_dwarf = false,
            }
        }
        Some(frames_of(&self.look_up(address, false).ok()??))
    }

    fn look_up(&self, address: u64, debug_syms: bool) -> Result<Option<Sym<'static>>, Malformed> {
        let source = Source::Elf(source::Elf { debug_syms, ..source::Elf::new(self.image.path()) });
        let found = catch_unwind(AssertUnwindSafe(|| {
            let found = self.resolver.symbolize_single(&source, Input::VirtOffset(address));
            found.map(|found| found.into_sym().map(Sym::into_owned))
        }));
        let symbol = found.map_err(|_| Malformed)?.map_err(|_| Malformed)?;
        Ok(symbol.filter(|symbol| !symbol.name.is_empty()))
    }
}

struct Malformed;

/// Lines in the C library or an interpreter lead to nothing that a user would change, and reading them
/// would be much of the cost of a short run.
fn is_platform(path: &[u8]) -> bool {
    let name = base_name(path);
    is_system_library(path)
        || ["python3", "libpython3", "libjvm."].iter().any(|it| name.starts_with(it.as_bytes()))
}

/// Every mangled name starts with `_`. The libraries would also take `rd` for the type
/// `double restrict`.
fn demangled(name: &str) -> Option<String> {
    name.starts_with('_').then_some(())?;
    let as_rust = rustc_demangle::try_demangle(name).ok().map(|it| format!("{it:#}"));
    as_rust
        .or_else(|| catch_unwind(|| cpp_demangle::Symbol::new(name).ok()?.demangle().ok()).ok()?)
}

fn frames_of(symbol: &Sym<'_>) -> Vec<Frame> {
    let frame = |name: &str, place: Option<&CodeInfo<'_>>, inlined| Frame {
        symbol: (!name.is_empty()).then(|| shortened(demangled(name).as_deref().unwrap_or(name))),
        file: place.map(|place| {
            let path = place.to_path();
            path.as_os_str().as_bytes().iter().copied().take(libc::PATH_MAX as usize).collect()
        }),
        line: place.and_then(|place| place.line),
        inlined,
        ..Frame::default()
    };
    // A symbol table may add a version, as in `read@@GLIBC_2.2.5`.
    let name = symbol.name.split('@').next().unwrap_or_default();
    let inlined = symbol.inlined.iter().rev().take(MAX_INLINED);
    inlined
        .map(|function| frame(&function.name, function.code_info.as_ref(), true))
        .chain([frame(name, symbol.code_info.as_deref(), false)])
        .collect()
}

//! Finds separate debug files where GDB would, with the target's privileges and no more.

use std::ffi::OsStr;
use std::fs::File;
use std::io::Read;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use liblzma::read::XzDecoder;
use liblzma::stream::Stream;
use rustix::fs::MemfdFlags;

use super::Module;
use super::elf::{Elf, read_from};
use crate::os::tracee::View;

const DEBUG_ROOT: &str = "/usr/lib/debug";
pub const EMBEDDED: &str = ".gnu_debugdata";
const MAX_EMBEDDED: u64 = 64 << 20;

/// A debug file with no build ID is recognised by its checksum, up to this size.
const MAX_CHECKSUMMED: u64 = 256 << 20;

/// The debug file that belongs to `binary`.
pub fn find(module: &Module, binary: &Elf) -> Option<Elf> {
    let build_id = module.build_id.clone().or_else(|| binary.build_id());
    let link = binary.debug_link().filter(|(name, _)| !name.contains(&b'/'));
    let mut candidates = Vec::from_iter(build_id.as_deref().and_then(path_by_build_id));
    if let Some((name, _)) = &link {
        let directory = directory_of(module);
        let mirrored = Path::new(DEBUG_ROOT).join(directory.strip_prefix("/").unwrap_or(directory));
        let directories = [directory, &directory.join(".debug"), &mirrored];
        candidates.extend(directories.map(|directory| directory.join(OsStr::from_bytes(name))));
    }
    search(&module.view, &candidates, |found| {
        let has_names = found.section(".debug_info").or(found.section(".symtab")).is_some();
        has_names
            && match (&build_id, &link) {
                (Some(_), _) => found.build_id() == build_id,
                (None, Some((_, expected))) => checksum(found) == Some(*expected),
                (None, None) => false,
            }
    })
}

/// The file that holds the part of `debug`'s information that `dwz` moved out.
pub fn find_shared(module: &Module, debug: &Elf) -> Option<Elf> {
    let (path, build_id) = debug.alt_link()?;
    let mut candidates = vec![directory_of(module).join(OsStr::from_bytes(&path))];
    candidates.extend(path_by_build_id(&build_id));
    search(&module.view, &candidates, |found| found.build_id().as_ref() == Some(&build_id))
}

/// Looks under the target's root, and then in the host's debug directory.
fn search(view: &View, candidates: &[PathBuf], is_right: impl Fn(&Elf) -> bool) -> Option<Elf> {
    let host = View::host();
    let on_host = candidates.iter().filter(|path| path.starts_with(DEBUG_ROOT));
    let in_target = candidates.iter().map(|path| view.open(path));
    in_target
        .chain(on_host.map(|path| host.open(path)))
        .filter_map(|file| Elf::parse(file.ok()?.into()))
        .find(is_right)
}

fn directory_of(module: &Module) -> &Path {
    Path::new(OsStr::from_bytes(&module.path)).parent().unwrap_or(Path::new("/"))
}

fn path_by_build_id(build_id: &[u8]) -> Option<PathBuf> {
    let (first, rest) = build_id.split_first().filter(|_| build_id.len() <= 64)?;
    Some(format!("{DEBUG_ROOT}/.build-id/{first:02x}/{}.debug", hexadecimal(rest)).into())
}

pub fn hexadecimal(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

/// The small file of symbols that Fedora and RHEL put inside a stripped binary.
pub fn embedded(binary: &Elf) -> Option<Elf> {
    let stream = Stream::new_stream_decoder(2 * MAX_EMBEDDED, 0).ok()?;
    let unpacked = XzDecoder::new_stream(binary.contents(binary.section(EMBEDDED)?)?, stream);
    let mut file = File::from(rustix::fs::memfd_create("ampd-symbols", MemfdFlags::CLOEXEC).ok()?);
    std::io::copy(&mut unpacked.take(MAX_EMBEDDED), &mut file).ok()?;
    Elf::parse(file.into()).filter(|it| it.section(".symtab").is_some())
}

fn checksum(elf: &Elf) -> Option<u32> {
    let length = elf.file.metadata().ok()?.len();
    (length <= MAX_CHECKSUMMED).then_some(())?;
    let mut reader = flate2::CrcReader::new(read_from(&elf.file, 0).take(length));
    std::io::copy(&mut reader, &mut std::io::sink()).ok()?;
    Some(reader.crc().sum())
}

//! Whose code a frame is, so that names lead to the user's own.

use crate::events::{Frame, Language};
use crate::support::text;

const SYSTEM_LIBRARIES: [&str; 6] =
    ["libc.so", "libc-", "libpthread", "ld-linux", "ld-musl", "[vdso"];
/// The starts of names in language runtimes, after any `<` and `_`.
const RUNTIME_PREFIXES: [&str; 16] = [
    "std::",
    "core::",
    "alloc::",
    "rustix::",
    "libc_",
    "GI_",
    "IO_",
    "memcpy",
    "memmove",
    "syscall",
    "internal/",
    "runtime.",
    "runtime/",
    "os.",
    "io.",
    "bufio.",
];
const RUNTIME_NAMES: [&str; 16] = [
    "read",
    "readv",
    "pread",
    "pread64",
    "preadv",
    "fread",
    "write",
    "writev",
    "pwrite",
    "pwrite64",
    "fwrite",
    "sendfile",
    "start",
    "start_thread",
    "clone",
    "clone3",
];

const JAVA_PLATFORM: [&str; 5] = ["java.", "javax.", "jdk.", "sun.", "com.sun."];

/// From the most telling to the least.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Author {
    /// The program's own code in a managed language.
    Application,
    /// A package that it has installed.
    Package,
    /// A managed language's standard library.
    Platform,
    Native,
    /// The C library or a native language's runtime.
    Runtime,
}

pub fn author(frame: &Frame) -> Author {
    let file = frame.file.as_deref().unwrap_or_default();
    let in_file = |part: &str| file.windows(part.len()).any(|window| window == part.as_bytes());
    let symbol = frame.symbol.as_deref().unwrap_or_default();
    match frame.language() {
        Language::Native if is_runtime(frame) => Author::Runtime,
        Language::Native => Author::Native,
        _ if in_file("-packages/") || in_file("/node_modules/") => Author::Package,
        Language::Python if in_file("/python3.") || in_file("<frozen ") => Author::Platform,
        Language::Java if JAVA_PLATFORM.iter().any(|it| symbol.starts_with(it)) => Author::Platform,
        Language::Javascript if file.starts_with(b"node:") => Author::Platform,
        _ => Author::Application,
    }
}

/// Whether a binary is a shared library, by its name.
pub fn is_library(path: &[u8]) -> bool {
    text::base_name(path).split(|&byte| byte == b'.').skip(1).any(|part| part == b"so")
}

/// Whether a frame belongs to the C library or a language's runtime, which every program shares.
fn is_runtime(frame: &Frame) -> bool {
    let module = text::base_name(&frame.module);
    let symbol = frame.symbol.as_deref().unwrap_or_default();
    let bare = symbol.trim_start_matches(['<', '&', '_']);
    SYSTEM_LIBRARIES.iter().any(|library| module.starts_with(library.as_bytes()))
        || RUNTIME_PREFIXES.iter().any(|prefix| bare.starts_with(prefix))
        || RUNTIME_NAMES.contains(&bare)
}

//! The part of a command line that ampd may keep. The rest may hold a password.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

/// The program, and the arguments that name a file, with spaces between them.
pub fn without_secrets<'a>(
    words: impl IntoIterator<Item = &'a [u8]>,
    is_file: impl Fn(&Path) -> bool,
) -> Vec<u8> {
    let names_file = |word: &&[u8]| !word.is_empty() && is_file(OsStr::from_bytes(word).as_ref());
    let mut words = words.into_iter();
    let first = words.next().unwrap_or_default();
    // A process that sets its own title has its whole line in the first word.
    let program = Some(first).filter(names_file).or(first.split(|&byte| byte == b' ').next());
    Vec::from_iter(program.into_iter().chain(words.filter(names_file))).join(&b' ')
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_program_and_files_are_kept() {
        let is_file = |path: &Path| ["big.db", "my tools/run"].map(Path::new).contains(&path);
        for (words, kept) in [
            (&["sqlite3", "-key", "hunter2", "big.db", "", "SELECT 1"][..], "sqlite3 big.db"),
            (&["env", "KEY=hunter2", "my tools/run", "db://me:hunter2@big.db"], "env my tools/run"),
            (&["my tools/run", "--password=big.db"], "my tools/run"),
            (&["server --password hunter2"], "server"),
            (&[], ""),
        ] {
            let line = without_secrets(words.iter().map(|word| word.as_bytes()), is_file);
            assert_eq!(String::from_utf8_lossy(&line), kept);
        }
    }
}

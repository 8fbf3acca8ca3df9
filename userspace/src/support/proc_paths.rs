//! Finding a process in procfs.

use std::io;
use std::path::{Path, PathBuf};

/// The directory in procfs that describes a process. Once its main thread has exited, its own shows
/// no mappings, root, descriptors or cgroup, and a live thread's stands in.
pub fn proc_directory(proc_root: &Path, pid: u32) -> PathBuf {
    let own = proc_root.join(pid.to_string());
    let has_exited = |directory: &Path| {
        directory.join("exe").read_link().is_err_and(|why| why.kind() == io::ErrorKind::NotFound)
    };
    if !has_exited(&own) {
        return own;
    }
    // The directories under `task` lack `map_files`. A thread also has an unlisted one at the top.
    let threads = own.join("task").read_dir().into_iter().flatten().flatten();
    let mut directories = threads.map(|thread| proc_root.join(thread.file_name()));
    directories.find(|directory| !has_exited(directory)).unwrap_or(own)
}

/// An entry of a process's [`proc_directory`].
pub fn proc_path(pid: u32, entry: &str) -> PathBuf {
    proc_directory(Path::new("/proc"), pid).join(entry)
}

use std::fs;
use std::os::unix::fs::{FileTypeExt, MetadataExt, lchown, symlink};

use super::*;

fn write(report: &ReportFile, text: &str) -> Result<()> {
    report.write(|out| Ok(out.write_all(text.as_bytes())?))
}

fn refusal(path: &Path) -> String {
    format!("{:#}", ReportFile::prepare(path).unwrap_err())
}

#[test]
fn a_report_is_private_and_replaced_whole_or_not_at_all() {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("report.txt");
    fs::write(&path, "old").unwrap();
    let report = ReportFile::prepare(&path).unwrap();
    let half_written = report.write(|out| {
        out.write_all(&[b'x'; 100_000])?;
        bail!("interrupted")
    });
    assert!(half_written.is_err());
    assert_eq!(fs::read_to_string(&path).unwrap(), "old");
    for text in ["first", "second"] {
        write(&report, text).unwrap();
        assert_eq!(fs::read_to_string(&path).unwrap(), text);
    }
    assert_eq!(fs::metadata(&path).unwrap().mode() & 0o777, 0o600);
    assert_eq!(fs::read_dir(dir.path()).unwrap().count(), 1);
}

#[test]
fn unusable_paths_are_refused_with_the_cause() {
    let dir = tempfile::tempdir().unwrap();
    let pipe = dir.path().join("pipe");
    rustix::fs::mkfifoat(rustix::fs::CWD, &pipe, Mode::RWXU).unwrap();
    symlink("loop", dir.path().join("loop")).unwrap();
    assert!(refusal(&dir.path().join("missing/r.txt")).contains("directory is missing"));
    assert!(refusal(dir.path()).contains("is a directory"));
    assert!(refusal(&dir.path().join("new/")).contains("names a directory"));
    assert!(refusal(&dir.path().join("loop/r.txt")).contains("form a loop"));
    assert!(refusal(&pipe.join("r.txt")).contains("not a directory"));
    assert!(refusal(&pipe).contains("pipe"));
    assert!(fs::metadata(&pipe).unwrap().file_type().is_fifo());
}

#[test]
fn a_planted_link_never_leads_to_another_file() {
    let dir = tempfile::tempdir().unwrap();
    let [precious, path, hard] = ["precious", "r.txt", "hard"].map(|name| dir.path().join(name));
    fs::write(&precious, "keep").unwrap();
    let report = ReportFile::prepare(&path).unwrap();
    symlink(&precious, &path).unwrap();
    assert!(refusal(&path).contains("symbolic link"));
    write(&report, "report").unwrap();
    fs::hard_link(&precious, &hard).unwrap();
    let recording = ReportFile::prepare(&hard).unwrap();
    let mut draft = recording.draft().unwrap();
    draft.file.write_all(b"recording").unwrap();
    draft.publish().unwrap();
    assert_eq!(fs::read_to_string(&precious).unwrap(), "keep");
    assert_eq!(fs::read_to_string(&path).unwrap(), "report");
    assert_eq!(fs::read_to_string(&hard).unwrap(), "recording");
}

#[test]
fn the_directory_is_held_and_only_trusted_links_lead_to_it() {
    let dir = tempfile::tempdir().unwrap();
    let [real, moved, link] = ["real", "moved", "link"].map(|name| dir.path().join(name));
    fs::create_dir(&real).unwrap();
    symlink("real", &link).unwrap();
    let report = ReportFile::prepare(&link.join("r.txt")).unwrap();
    fs::rename(&real, &moved).unwrap();
    fs::create_dir(&real).unwrap();
    write(&report, "report").unwrap();
    assert!(moved.join("r.txt").exists() && !real.join("r.txt").exists());
    if rustix::process::geteuid().is_root() {
        lchown(&link, Some(54321), None).unwrap();
        assert!(refusal(&link.join("r.txt")).contains("another user's"));
    }
}

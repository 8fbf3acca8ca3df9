//! `/proc/PID/maps`, read as bytes, since its paths need not be UTF-8.

use super::mounts::kernel_device;
use crate::support::proc_paths::proc_path;

pub struct MapsLine<'a> {
    pub start: u64,
    pub end: u64,
    pub executable: bool,
    /// It may hold the process's own copies of pages.
    pub privately_writable: bool,
    pub offset: u64,
    /// In the kernel's encoding.
    pub device: u32,
    pub inode: u64,
    pub path: &'a [u8],
}

/// Empty if the process has gone.
pub fn read(pid: u32) -> Vec<u8> {
    std::fs::read(proc_path(pid, "maps")).unwrap_or_default()
}

pub fn parse(maps: &[u8]) -> impl Iterator<Item = MapsLine<'_>> {
    maps.split(|&byte| byte == b'\n').filter_map(|line| {
        let mut fields = line.splitn(6, |&byte| byte == b' ');
        let mut text = || str::from_utf8(fields.next()?).ok();
        let hex = |digits| u64::from_str_radix(digits, 16).ok();
        let (start, end) = text()?.split_once('-')?;
        let (permissions, offset) = (text()?, text()?);
        let (major, minor) = text()?.split_once(':')?;
        let inode = text()?.parse().ok()?;
        let path = fields.next().unwrap_or_default().trim_ascii_start();
        Some(MapsLine {
            start: hex(start)?,
            end: hex(end)?,
            executable: permissions.contains('x'),
            privately_writable: permissions.contains('w') && permissions.contains('p'),
            offset: hex(offset)?,
            device: kernel_device(hex(major)? as u32, hex(minor)? as u32),
            inode,
            path: path.strip_suffix(b" (deleted)").unwrap_or(path),
        })
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_deleted_and_oddly_named_files() {
        let maps = b"1000-3000 r-xp 00002000 fe:01 77     /a b/\xff (deleted)\n5000-6000 rw-p 0 00:00 0 \n";
        let lines: Vec<_> = parse(maps).collect();
        let MapsLine { start, end, offset, device, path, .. } = lines[0];
        assert_eq!((start, end, offset), (0x1000, 0x3000, 0x2000));
        assert_eq!((device, path), (kernel_device(254, 1), &b"/a b/\xff"[..]));
        let kinds = lines.iter().map(|it| (it.executable, it.privately_writable, it.inode));
        assert_eq!(Vec::from_iter(kinds), [(true, false, 77), (false, true, 0)]);
    }
}

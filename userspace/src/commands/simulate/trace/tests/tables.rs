use std::collections::HashSet;

use super::*;

/// References, distinct blocks and blocks written.
fn counts(flags: &str, text: &str) -> [usize; 3] {
    let (references, _) = parse_with(flags, Cursor::new(text.to_owned())).expect(text);
    let mut blocks = Vec::new();
    let mut written = 0;
    for Reference { range, access, .. } in references {
        blocks.extend((0..range.pages.into()).map(|index| (range.file, range.first + index)));
        written += if access == Access::Write { range.pages as usize } else { 0 };
    }
    [blocks.len(), HashSet::<_>::from_iter(&blocks).len(), written]
}

fn warnings(flags: &str, text: &'static str) -> String {
    parse_with(flags, text.as_bytes()).unwrap().1.join("\n")
}

#[test]
fn published_traces_read_alike_with_a_header_and_by_name() {
    let msr = "9001,usr,0,Write,40960,12288,7\n9002,usr,1,Read,40960,512,7\n\
               9003,prn,0,Read,40960,512,7\n9004,usr,0,Read,45056,4096,7\n";
    let spc = "2,15,1024,W,0.000100\n3,16,512,r,0.000200\n2,16,4096,R,0.000300\n";
    let tencent = "50,16,16,1,77\n51,24,8,0,77\n52,24,8,0,78\n";
    for (format, header, rows, expected) in [
        ("msr", "Timestamp,Hostname,DiskNumber,Type,Offset,Size,ResponseTime", msr, [6, 5, 3]),
        ("spc", "ASU,LBA,Size,Opcode,Timestamp", spc, [4, 3, 2]),
        ("arc", "block count unused request", "40 3 0 0\n41 5 0 1\n", [8, 6, 0]),
        ("tencent", "Timestamp,Offset,Size,IOType,VolumeID", tencent, [4, 3, 2]),
    ] {
        let (flags, headed) = (format!("--format {format}"), format!("{header}\n{rows}"));
        assert_eq!(
            [counts(&flags, rows), counts(&flags, &headed), counts("", &headed)],
            [expected; 3]
        );
        assert!(parse(rows.as_bytes()).unwrap_err().contains("--columns or --format"));
    }
}

#[test]
fn headers_give_the_right_counts() {
    for (text, expected) in [
        ("version,time,op,size,lbn\n1,5,28,8192,70\n1,6,2a,512,71\n1,7,0x8A,512,70\n", [3, 2, 2]),
        (
            "# time, object, size, next_access_vtime\n0, 88, 700, 3\n0, 9, 1, -1\n1, 88, 700, -1\n",
            [3, 2, 0],
        ),
        ("obj_id,count\nx9,5\n7,5\nx9,5\n", [3, 2, 0]),
        ("key\ncart/7\n07\n7\ncart/7\n", [4, 3, 0]),
        ("key,offset,size\na,0,1\nb,0,1\n", [2, 2, 0]),
        ("page,pages\n10,3\n12,2\n", [5, 4, 0]),
        ("sector,sectors,is_write\n7,2,1\n8,8,0\n", [3, 2, 2]),
        ("  when   page\n  0.1    4\n  0.2\t4\n", [2, 1, 0]),
        ("fd,block\n5,0\n6,0\n5,0\n", [3, 2, 0]),
        ("pid,fd,block\n1,5,0\n2,5,0\n1,5,0\n", [3, 2, 0]),
        ("path,fd,block\n/x,5,0\n/x,6,0\n", [2, 1, 0]),
        ("dev,inode,block\n1,12,0\n11,2,0\n1,2,0\n1,12,0\n", [4, 3, 0]),
        ("block,type,key,lba\n1,index,a,0\n1,heap,b,8\n", [2, 1, 0]),
        ("offset,size,bytes\n0,1,99999\n", [1, 1, 0]),
        ("file,block\n#draft#,1\n#draft#,1\n", [2, 1, 0]),
        ("offset,size,op\n0,8192,Write.\n", [2, 2, 2]),
        ("block\n\"1,200\"\n1200\n1.200E+03\n1\u{a0}200\n1200.0\n１２００\n", [6, 1, 0]),
        ("block,context\n1,\n2,scan\n", [2, 2, 0]),
    ] {
        assert_eq!(counts("", text), expected, "{text}");
    }
}

#[test]
fn options_name_columns_and_units() {
    for (flags, text, expected) in [
        ("--columns block=2", "9 4\n8 4\n", [2, 1, 0]),
        ("--columns block=2", "when,where\n9,4\n8,4\n", [2, 1, 0]),
        ("--columns key=1", "#a\nb\n#a\n", [3, 2, 0]),
        ("--columns key=URL", "url,block\n/a,1\n/b,1\n", [2, 2, 0]),
        ("--columns disk=1,op=2,offset=3,size=4", "1,W,0,8192,5\n2,R,0,512,6\n", [3, 3, 2]),
        (
            "--columns offset=at,size=2 --offset-unit 4K --size-unit 1K",
            "at;n\n1;8\n2;1\n",
            [3, 2, 0],
        ),
        ("--offset-unit 512 --size-unit 512", "offset,size\n8,16\n16,8\n", [3, 2, 0]),
    ] {
        assert_eq!(counts(flags, text), expected, "{flags}");
    }
}

#[test]
fn only_the_last_row_is_dropped_as_a_total() {
    let last = "file\tpage\nx\t4\ny\t5\nTOTAL:\t9\n\n";
    assert_eq!(counts("", last), [2, 2, 0]);
    assert_eq!(warnings("", last), "line 4: skipped the last row as a total");
    assert_eq!(counts("", "block,op\n4,r\nSum,\n"), [1, 1, 0]);
    let inner = "file,page\ntotal,4\ny,5\n";
    assert_eq!(counts("", inner), [2, 2, 0]);
    assert!(warnings("", inner).starts_with("line 2: it looks like a total"));
}

#[test]
fn doubtful_readings_get_a_warning() {
    for (flags, text, expected) in [
        ("", "volume,offset,size\n1,0,8\n", "--size-unit 512"),
        ("", "lba,size\n64,8\n", "--size-unit 512"),
        ("", "file,block\ncaf\u{e9},1\ncafe\u{301},1\n", "count as two files"),
        ("", "block,type\n1,0\n", "not used: \"type\""),
        ("", "1\n# warm\n1\n", "skipped as comments: 1"),
        ("--columns key=1", "url\n/a\n", "line 1 is read as a row"),
    ] {
        assert!(warnings(flags, text).contains(expected), "{text}");
    }
}

#[test]
fn what_cannot_be_known_is_refused_with_its_cause() {
    for (flags, text, complaint) in [
        ("", "block,op\n1,0\n", "is_write"),
        ("", "block;op\n4,096;r\n", "without thousands separators"),
        ("", "block\n1.2E+09\n", "without exponents"),
        ("", "block\n1\n#N/A\n", "line 3: \"#N/A\""),
        ("", "offset,size\nKB,KB\n0,8\n", "line 2: \"KB\""),
        ("", "block,op\nTotal,\n1,r\n", "line 2: column \"op\" is empty; --skip-lines 2"),
        ("", "block,count\n18446744073709551615,2\n", "over 2^64"),
        ("", "block,count\n0,16777217\n", "the limit is"),
        ("", "sector,sectors\n36028797018963968,1\n", "over 2^64"),
        ("", "1 2 3 4\n5 6 7 8\n", "--columns or --format"),
        ("--format spc", "0,x,512,r,0.1\n0,8,512,r,0.2\n", "line 1"),
        ("--format msr", "1\n2\n", "lacks the columns"),
        ("--format arc --columns block=1", "1 1 0 0\n", "leave out --columns"),
        ("--columns block=absent", "block\n1\n", "lacks the columns"),
        ("--columns file=1", "a\n", "needs a block, key, offset or sector"),
        ("--columns colour=1", "1\n", "the roles are"),
        ("--size-unit 512", "1\n", "need offset and size columns"),
        ("--size-unit 512", "block\n1\n", "need offset and size columns"),
    ] {
        let error = parse_with(flags, text.as_bytes()).unwrap_err();
        assert!(error.contains(complaint), "{text:?}: {error}");
    }
}

use std::io::{self, Cursor, Read, Write};
use std::sync::LazyLock;

use ampd_policies::{Access, Reference};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;

mod tables;

const TABLE: &str = "file,offset,size,process,context,operation\n\
                     a,0,8192,1,scan,read\nb,4095,2,2,lookup,write\na,4096,1,1,scan,mapped\n";

#[derive(clap::Parser)]
struct Flags {
    #[command(flatten)]
    options: TraceOptions,
}

type Parsed = Result<(Vec<Reference>, Vec<String>), String>;

fn parse(input: impl Read + Send + 'static) -> Parsed {
    parse_with("", input)
}

fn parse_with(flags: &str, input: impl Read + Send + 'static) -> Parsed {
    let attempt = || {
        let words = ["simulate"].into_iter().chain(flags.split_whitespace());
        let Flags { options } = clap::Parser::try_parse_from(words)?;
        let (head, input) = compression::peek(compression::decompress(input)?, 24)?;
        let format = options.format.unwrap_or_else(|| Format::of("-".as_ref(), &head));
        let mut references = Vec::new();
        let sink = |reference: &Reference| {
            references.push(*reference);
            Ok(())
        };
        let notes = source::read(input, format, &options, sink)?;
        anyhow::Ok((references, notes.warnings))
    };
    attempt().map_err(|error| format!("{error:#}"))
}

fn references(bytes: impl Into<Vec<u8>>) -> Vec<Reference> {
    parse(Cursor::new(bytes.into())).unwrap().0
}

fn blocks(bytes: impl Into<Vec<u8>>) -> Vec<u64> {
    references(bytes).iter().map(|reference| reference.range.first).collect()
}

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

fn xz(bytes: &[u8]) -> Vec<u8> {
    liblzma::encode_all(bytes, 0).unwrap()
}

fn bzip2(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = bzip2::write::BzEncoder::new(Vec::new(), bzip2::Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

fn oracle_general(blocks: &[u64]) -> Vec<u8> {
    let record =
        |block: &u64| [&[1, 0, 0, 0][..], &block.to_le_bytes(), &[1, 0, 0, 0], &[0xff; 8]].concat();
    blocks.iter().flat_map(record).collect()
}

/// The same text as editors and spreadsheets would save it.
fn saved_otherwise(text: &str) -> Vec<Vec<u8>> {
    let utf16 =
        |text: &str, bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect();
    let (marked, half) = (format!("\u{feff}{text}"), text.len() / 2);
    let each_line =
        |change: &dyn Fn(&str) -> String| text.lines().map(change).collect::<String>().into();
    vec![
        utf16(&marked, u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
        marked.into(),
        text.replace('\n', "\r\n").into(),
        text.replace('\n', "\r").into(),
        text.replace('\n', "\n\n  \n,,\n*\n").into(),
        text.trim_end().into(),
        text.replace(',', ";").into(),
        text.replace(',', "\t").into(),
        text.to_uppercase().into(),
        format!("Trace of Monday, 3 May\n\n{text}").into(),
        each_line(&|line| format!(" {}\u{a0}\n", line.replace(',', " , "))),
        each_line(&|line| format!("\"{}\"\n", line.replace(',', "\", \""))),
        each_line(&|line| format!("{line},,\n")),
        [gzip(&text.as_bytes()[..half]), gzip(&text.as_bytes()[half..])].concat(),
        [xz(&text.as_bytes()[..half]), xz(&text.as_bytes()[half..])].concat(),
        [bzip2(&text.as_bytes()[..half]), bzip2(&text.as_bytes()[half..])].concat(),
        zstd::encode_all(text.as_bytes(), 1).unwrap(),
        text.replace(',', "  ").into(),
        format!("Block trace of Monday\n{text}").into(),
        format!("```csv\n{text}```\n").into(),
        format!("# one block, or offset, a line\n{}", text.replace('\n', "\n# a, 1\n#more\n"))
            .into(),
    ]
}

#[test]
fn a_list_has_separators_and_the_whole_range_of_numbers() {
    assert_eq!(blocks("*\n7\n*\n\n0x10\n8.0\n18446744073709551615\n"), [7, 16, 8, u64::MAX]);
}

#[test]
fn a_table_gives_ranges_identities_and_operations() {
    let [first, second, third] = references(TABLE)[..] else { panic!() };
    let span =
        |reference: Reference| (reference.range.first, reference.range.pages, reference.access);
    let expected = [(0, 2, Access::Read), (0, 2, Access::Write), (1, 1, Access::Mapped)];
    assert_eq!([first, second, third].map(span), expected);
    let identity =
        |reference: Reference| (reference.range.file, reference.process, reference.context);
    assert_eq!(identity(first), identity(third));
    assert!(first.range.file != second.range.file && first.process != second.process);
    assert_ne!(first.context, second.context);
}

#[test]
fn text_saved_another_way_reads_like_the_clean_file() {
    for clean in [TABLE, "5\n6\n5\n", "block\n5\n6\n5\n"] {
        for (index, variant) in saved_otherwise(clean).into_iter().enumerate() {
            assert_eq!(references(variant), references(clean), "variant {index} of {clean}");
        }
    }
}

#[test]
fn quotes_may_hold_delimiters_quotes_and_line_breaks() {
    let read = references("file,block\n\"a,\"\"b\n\nc\",1\n\"a,\"\"b\n\nc\",2\na,3\n");
    assert_eq!(read.len(), 3);
    assert!(read[0].range.file == read[1].range.file && read[1].range.file != read[2].range.file);
}

#[test]
fn whatever_is_skipped_is_named() {
    let (_, warnings) = parse(&b"My trace\noffset,size,contxt\n0,0,a\n"[..]).unwrap();
    let expected = ["line 1: skipped \"My trace\"", "not used: \"contxt\"", "touch no block: 1"];
    assert!(expected.iter().zip(&warnings).all(|(part, warning)| warning.contains(part)));
    assert_eq!(warnings.len(), 3);
}

#[test]
fn malformed_or_ambiguous_text_is_refused_with_line_and_cause() {
    for (text, complaint) in [
        ("1\r\n\r\nx\r\n", "line 3: \"x\" in column \"1\" is not a number"),
        ("block,file\n1,a\n2,b\0\n", "line 3: it holds a NUL byte"),
        ("1\n1.0E+09\n", "line 2: \"1.0E+09\" in"),
        ("1\n-2\n", "line 2: \"-2\" in"),
        ("1\n1.000\n", "line 2: \"1.000\" in"),
        ("1\n1,000\n", "line 2: expected 1 fields, and found 2; a number may"),
        ("1\n18446744073709551616\n", "line 2"),
        ("1\n\x1b[2J\n", "line 2: \"\\x1b[2J\""),
        ("12 x\n1\n", "line 1: expected a block number"),
        ("oops\n1\n", "line 1: expected a block number"),
        ("1,2\n3,4\n", "line 1: expected a block number, or a header"),
        ("time,thing\n3,4\n", "line 1: expected a block number, or a header"),
        ("a,1\nfile,block\nb,2\n", "line 1: expected"),
        ("block,Page\n", "line 1: columns \"block\" and \"Page\" mean the same"),
        ("block,offset,size\n", "line 1: there is both"),
        ("offset\n0\n", "line 1: an offset column needs a size"),
        ("block,file\n1,a\n2\n", "line 3: column \"file\" is empty"),
        ("block,file\n1,a,b\n", "line 2: expected 2 fields, and found 3"),
        ("block,file\n1,\n", "line 2: column \"file\" is empty"),
        ("block,op\n1,trim\n", "line 2: the operation \"trim\""),
        ("block,file\n1,\"a\n2,b\n", "line 2: a quote is not closed"),
        ("offset,size\n0,99999999999999\n", "line 2: it spans 24414062500 blocks"),
        ("offset,size\n18446744073709551615,2\n", "line 2: offset plus size"),
    ] {
        let error = parse(text.as_bytes()).unwrap_err();
        assert!(error.starts_with(complaint), "{text:?}: {error}");
    }
}

#[test]
fn endless_input_is_refused_at_the_limit() {
    let refusal = |start: &'static [u8], byte| parse(start.chain(io::repeat(byte))).unwrap_err();
    assert!(
        refusal(b"1\n", b'7').starts_with("line 2: a quote is not closed, or the row is longer")
    );
    assert!(refusal(b"file,block\n\"", b'\n').starts_with("line 2: a quote is not closed"));
}

#[test]
fn what_has_no_signature_is_refused_until_its_flag_is_given_and_must_be_whole() {
    let list = |bytes| {
        [3_u64, 9, 3].iter().flat_map(|it| it.to_le_bytes().into_iter().take(bytes)).collect()
    };
    for (flags, bytes) in [
        ("--format oracle-general", oracle_general(&[3, 9, 3])),
        ("--format u32le", list(4)),
        ("--format u64le", list(8)),
        ("--encoding utf-16le", "3\n9\n3".encode_utf16().flat_map(u16::to_le_bytes).collect()),
        ("--skip-lines 2", b"block\n(4K)\n3\n9\n3\n".into()),
    ] {
        assert!(parse(Cursor::new(bytes.clone())).unwrap_err().contains(&flags[..8]), "{flags}");
        let (read, _) = parse_with(flags, Cursor::new(gzip(&bytes))).unwrap();
        assert_eq!(Vec::from_iter(read.iter().map(|it| it.range.first)), [3, 9, 3]);
    }
    let cut = parse_with("--format u64le", &[1; 11][..]);
    assert!(cut.unwrap_err().starts_with("record 2 has 3 of its 8"));
    let named = Format::of("w1.oracleGeneral.zst".as_ref(), &oracle_general(&[3]));
    assert_eq!(named, Format::OracleGeneral);
}

#[test]
fn a_cut_archive_is_an_error() {
    let text: String = (0..5000).map(|block| format!("{block}\n")).collect();
    for archive in [gzip, xz, bzip2, |bytes: &[u8]| zstd::encode_all(bytes, 1).unwrap()]
        .map(|pack| pack(text.as_bytes()))
    {
        for length in (4..archive.len()).step_by(97).chain([archive.len() - 1]) {
            assert!(parse(Cursor::new(archive[..length].to_vec())).is_err(), "{length}");
        }
    }
}

static SAMPLES: LazyLock<Vec<Vec<u8>>> = LazyLock::new(|| {
    let others = ["1\n2\n3\n", "7 2 0 0\n9 1 0 1\n", "0,16,512,r,0.5\n", "key,type\na,get\n"];
    [saved_otherwise(TABLE), vec![oracle_general(&[1, 2, 3])], others.map(Vec::from).into()]
        .concat()
});

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::with_cases(2000)
    })]

    #[test]
    fn damaged_bytes_give_references_or_one_line_of_complaint(
        sample in any::<proptest::sample::Index>(),
        changes in proptest::collection::vec(any::<(proptest::sample::Index, u8)>(), 1..5),
    ) {
        let mut bytes = sample.get(&SAMPLES).clone();
        for (index, byte) in changes {
            *index.get_mut(&mut bytes) = byte;
        }
        if let Err(error) = parse(Cursor::new(bytes)) {
            prop_assert!(!error.contains(char::is_control), "{error:?}");
        }
    }
}

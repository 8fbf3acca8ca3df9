use super::*;

fn list(blocks: &[u64], bytes: usize) -> Cursor<Vec<u8>> {
    Cursor::new(
        blocks.iter().flat_map(|block| block.to_le_bytes().into_iter().take(bytes)).collect(),
    )
}

#[test]
fn a_binary_list_is_refused_until_its_format_is_named() {
    let mut random = fastrand::Rng::with_seed(1);
    for (format, bytes, bases) in [("u32le", 4, [1, 900, 1 << 30]), ("u64le", 8, [1, 900, 1 << 35])]
    {
        for base in bases {
            for (length, period) in [(6, 3), (12, 12), (600, 7), (6000, 6000)] {
                let looping: Vec<u64> = (0..length).map(|step| base + step % period).collect();
                let scattered = (0..length).map(|_| random.u64(1..base + period)).collect();
                for blocks in [looping, scattered] {
                    assert!(parse(list(&blocks, bytes)).unwrap_err().contains("--format"));
                    let (read, _) =
                        parse_with(&format!("--format {format}"), list(&blocks, bytes)).unwrap();
                    assert!(read.iter().map(|reference| reference.range.first).eq(blocks));
                }
            }
        }
    }
}

#[test]
fn a_list_that_is_also_a_possible_oracle_general_record_gets_a_warning() {
    let (_, warnings) = parse(list(&[5, 4, 3, 2, 1, 0], 4)).unwrap();
    assert!(warnings[0].contains("name it with --format"));
}

#[test]
fn oracle_general_is_recognised_when_no_early_record_is_the_last_for_its_block() {
    let record = |position: u64| {
        let next = if position < 500 { position as i64 + 501 } else { -1 };
        let (time, block) = (position as u32 / 10, position % 500);
        [&time.to_le_bytes()[..], &block.to_le_bytes(), &[0, 16, 0, 0], &next.to_le_bytes()]
            .concat()
    };
    let (read, warnings) =
        parse(Cursor::new((0..1000).flat_map(record).collect::<Vec<_>>())).unwrap();
    assert_eq!((read.len(), read[999].range.first, warnings.len()), (1000, 499, 0));
}

#[test]
fn a_cut_list_and_an_archive_of_files_are_refused() {
    assert!(
        parse_with("--format u64le", &[1; 11][..])
            .unwrap_err()
            .starts_with("record 2 has 3 of its 8")
    );
    let tar = [&[0; 257][..], b"ustar", &[0; 250], b"1\n2\n"].concat();
    assert!(parse(Cursor::new(gzip(&tar))).unwrap_err().contains("unpack it"));
}

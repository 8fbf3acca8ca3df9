//! Generated programs on the model of the kernel. `cargo xtask bench generated` runs them for real.

use std::ops::Range;

use ampd_tests::generated::model::{Reads, compare};
use ampd_tests::generated::{describe, program};

/// A short program may not earn back a single lost bet, so a few may read over a tenth more.
#[track_caller]
fn expect_no_harm(seeds: Range<u64>, readahead: u64) {
    let all = Vec::from_iter(seeds.clone().map(|seed| compare(&program(seed), readahead)));
    let those = |is_wrong: fn(Reads) -> bool| {
        let wrong = seeds.clone().zip(&all).filter(|&(_, &reads)| is_wrong(reads));
        Vec::from_iter(
            wrong.map(|(seed, it)| format!("{seed}: {it:?}, {}", describe(&program(seed)))),
        )
    };
    let harmed = those(|it| it.ratio() > 1.10);
    assert!(harmed.len() <= all.len() / 40, "{harmed:#?}");
    assert_eq!(those(|it| it.ratio() > 1.25), [""; 0]);
    let overstated = those(Reads::is_overstated);
    assert!(overstated.len() <= all.len() / 40, "{overstated:#?}");
    assert_eq!(those(|it| it.claimed < 0 && it.advised < it.alone), [""; 0]);
    let total = Reads::total(&all).expect("there are programs");
    assert!(total.ratio() < 0.92 && total.claimed > 0 && !total.is_overstated(), "{total:?}");
}

#[test]
fn with_128_kibibytes_of_readahead() {
    expect_no_harm(1000..1120, 32);
}

#[test]
fn with_512_kibibytes_of_readahead() {
    expect_no_harm(2000..2120, 128);
}

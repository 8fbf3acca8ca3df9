//! The harness measures what it claims to, so that the other tests mean something. No ampd here.

use std::os::unix::fs::FileExt;
use std::process::Command;

use ampd_tests::{MIB, Result, Scratch, Trial, cached_bytes, live, run};

#[test]
fn the_kernel_rereads_a_loop_only_under_a_smaller_limit() -> Result {
    let _live = live!();
    let scratch = Scratch::new()?;
    let data = scratch.file("data", 96 * MIB)?;
    assert_eq!(cached_bytes(&data)?, 0);

    let unlimited = Trial::new(scratch.dd_loop("data", 3)).alone()?.bytes_read;
    assert!((96 * MIB..100 * MIB).contains(&unlimited), "{unlimited}");
    let limited = Trial::new(scratch.dd_loop("data", 3)).limit(64 * MIB).alone()?.bytes_read;
    assert!(limited >= (96 + 2 * 32) * MIB, "{limited}");
    Ok(())
}

#[test]
fn the_workload_notices_one_wrong_byte_by_every_route() -> Result {
    let _live = live!();
    let scratch = Scratch::new()?;
    scratch.file("good", MIB)?;
    let bad = std::fs::File::options().write(true).open(scratch.file("bad", MIB)?)?;
    let mut byte = [0];
    ampd_tests::content::fill(&mut byte, 700_001);
    bad.write_all_at(&[!byte[0]], 700_001)?;

    for via in "read pread readv sendfile splice copy-file-range mmap io-uring direct".split(' ') {
        run(&mut scratch.workload(&format!("loop good --passes 2 --via {via}")))?.succeeded()?;
        let refused = run(&mut scratch.workload(&format!("loop bad --via {via}")))?;
        assert!(!refused.status.success() && refused.stderr.contains("wrong data"), "{refused:?}");
    }
    Ok(())
}

#[test]
fn a_childs_peak_memory_leaves_out_what_its_parent_once_held() -> Result {
    drop(std::hint::black_box(vec![1u8; 256 * MIB as usize]));
    let child = run(&mut Command::new("true"))?;
    assert!(child.peak_resident < 128 * MIB, "{child:?}");
    Ok(())
}

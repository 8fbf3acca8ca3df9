//! Where there is nothing to win, ampd reads at most 1.03 of what the kernel alone does, or stays
//! within the kernel's own spread if that is wider.

use ampd_tests::{Ampd, MIB, Process, Result, Scratch, Trial, live};

const LIMIT: u64 = 96 * MIB;

/// `run` is told whether to use ampd, and returns the bytes read.
#[track_caller]
fn expect_no_harm(mut run: impl FnMut(bool) -> Result<u64>) -> Result {
    let (mut alone, mut advised) = ([0; 3], [0; 3]);
    for pair in 0..3 {
        (alone[pair], advised[pair]) = (run(false)?, run(true)?);
    }
    alone.sort();
    advised.sort();
    let allowance = (alone[1] * 3 / 100).max(alone[2] - alone[0]);
    let [alone_mib, advised_mib] = [alone, advised].map(|runs| runs.map(|bytes| bytes / MIB));
    let figures = format!("MiB read alone {alone_mib:?}, with ampd {advised_mib:?}");
    println!("{figures}");
    assert!(advised[1] <= alone[1] + allowance, "{figures}");
    Ok(())
}

#[track_caller]
fn is_not_harmed(bytes: u64, arguments: &str) -> Result {
    let scratch = Scratch::new()?;
    scratch.file("data", bytes)?;
    let trial = Trial::new(scratch.workload(arguments)).limit(LIMIT);
    expect_no_harm(|advised| {
        if !advised {
            return Ok(trial.alone()?.bytes_read);
        }
        let run = trial.traced(&[])?;
        assert!(run.report.references_to("data") > 0, "{}", run.report);
        Ok(run.bytes_read())
    })
}

#[test]
fn a_set_that_fits() -> Result {
    let _live = live!();
    is_not_harmed(80 * MIB, "loop data --passes 8")
}

#[test]
fn uniform_random() -> Result {
    let _live = live!();
    is_not_harmed(144 * MIB, "uniform data --block 32K --passes 4")
}

#[test]
fn skewed_random() -> Result {
    let _live = live!();
    is_not_harmed(288 * MIB, "skewed data --block 32K --passes 4")
}

#[test]
fn a_sliding_window() -> Result {
    let _live = live!();
    is_not_harmed(288 * MIB, "window data --block 64K")
}

#[test]
fn one_pass() -> Result {
    let _live = live!();
    is_not_harmed(384 * MIB, "loop data")
}

#[test]
fn heavy_writes() -> Result {
    let _live = live!();
    let reads = "uniform data --length 32M --block 64K --passes 4";
    is_not_harmed(112 * MIB, &format!("{reads} then loop data --offset 32M --via write --rounds 4"))
}

#[test]
fn a_loop_that_turns_random() -> Result {
    let _live = live!();
    is_not_harmed(
        144 * MIB,
        "loop data --passes 3 then uniform data --offset 72M --block 64K --passes 16",
    )
}

#[test]
fn a_scan_beside_an_untraced_process_that_uses_the_same_file() -> Result {
    let _live = live!();
    let scratch = Scratch::new()?;
    scratch.file("data", 144 * MIB)?;
    let scan = Trial::new(scratch.workload("loop data --passes 6")).limit(LIMIT);
    let hot =
        scratch.workload("uniform data --offset 120M --block 256K --delay 100 --passes 1000000");
    expect_no_harm(|advised| {
        let (cgroup, scanner) = scan.hold()?;
        let mut neighbour = Process::held(&hot, cgroup.as_ref())?;
        let ampd = advised.then(|| Ampd::attach(scanner.id(), &[])).transpose()?;
        neighbour.release()?;
        let both = scan.complete(scanner)?.bytes_read + neighbour.bytes_read()?;
        Ok(both + ampd.map(Ampd::finish).transpose()?.map_or(0, |(ampd, _)| ampd.bytes_read))
    })
}

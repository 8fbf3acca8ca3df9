//! Each cause of a stall, on a disk with latency. That sets a least time for each request, whatever
//! the speed of the machine.

use std::time::Duration;

use ampd_tests::mounts::Mount;
use ampd_tests::{GIB, KIB, MIB, Report, Result, Scratch, Trial, evict, live, run};

const LATENCY: Duration = Duration::from_millis(5);

struct SlowDisk {
    mount: Mount,
    scratch: Scratch,
}

impl SlowDisk {
    fn new() -> Result<Self> {
        let disk = Self::within(Scratch::new()?)?;
        disk.mount.root.file("data", 16 * MIB)?;
        Ok(disk)
    }

    fn within(scratch: Scratch) -> Result<Self> {
        Ok(Self { mount: Mount::with_latency(&scratch, GIB, 128 * KIB, LATENCY)?, scratch })
    }

    /// Its directories and inodes are then cold.
    fn remount(self) -> Result<Self> {
        drop(self.mount);
        Self::within(self.scratch)
    }

    fn trace(&self, script: &str) -> Result<Report> {
        evict(&self.mount.root.join("data"))?;
        Ok(Trial::new(self.mount.root.shell(script)).warm().traced(&["--observe"])?.report)
    }
}

fn stalled(report: &Report, cause: &str) -> f64 {
    report.json["totals"]["stalls"][cause].as_f64().unwrap_or(f64::NAN)
}

fn kinds(report: &Report) -> Vec<&str> {
    let findings = report.json["findings"].as_array().into_iter().flatten();
    findings.filter_map(|it| it["kind"].as_str()).collect()
}

/// The script makes this many requests, one after the other, from one stack.
#[track_caller]
fn expect_stalls(report: &Report, (cause, kind): (&str, &str), requests: u32) {
    let findings = &report.json["findings"];
    assert!(kinds(report).contains(&kind), "{findings:#}");
    // A thread runs for part of each request's time.
    let bounds = (LATENCY * requests).as_secs_f64() / 2.0
        ..report.json["capture"]["seconds"].as_f64().unwrap();
    assert!(bounds.contains(&stalled(report, cause)), "{:#} {bounds:?}", report.json["totals"]);
    let contexts = report.json["contexts"].as_array().unwrap().iter();
    let worst =
        contexts.max_by_key(|it| (it["stalls"][cause].as_f64().unwrap() * 1e6) as u64).unwrap();
    assert_eq!(worst["stack_complete"], true, "{worst:#}");
    assert!(worst["stall_p99_seconds"].as_f64() >= Some(LATENCY.as_secs_f64() / 2.0), "{worst:#}");
}

#[test]
fn syncs_and_direct_requests_are_stalls_but_no_waits_for_reads() -> Result {
    let _live = live!("mkfs.ext4", "losetup");
    let disk = SlowDisk::new()?;
    for (script, expected) in [
        ("dd if=/dev/zero of=log bs=4K count=60 oflag=dsync", ("sync", "sync")),
        ("for n in $(seq 60); do echo >> log; sync log; done", ("sync", "sync")),
        ("dd if=data of=/dev/null bs=4K count=60 iflag=direct", ("direct", "direct-io")),
        (
            "dd if=/dev/zero of=data bs=4K count=60 oflag=direct conv=notrunc",
            ("direct", "direct-io"),
        ),
    ] {
        let report = disk.trace(script)?;
        expect_stalls(&report, expected, 60);
        let files = report.json["files"].as_array().unwrap();
        let mut its = files
            .iter()
            .filter(|it| {
                ["/log\"", "/data\""].iter().any(|name| it["path"].to_string().ends_with(name))
            })
            .peekable();
        assert!(
            its.peek().is_some() && its.all(|it| it["seconds_waited"] == 0.0),
            "{script}: {files:#?}"
        );
    }
    Ok(())
}

#[test]
fn walking_a_cold_tree_is_metadata() -> Result {
    let _live = live!("mkfs.ext4", "losetup");
    let disk = SlowDisk::new()?;
    run(&mut disk.mount.root.shell("for n in $(seq 60); do mkdir -p tree/$n; done"))?
        .succeeded()?;
    let report = disk.remount()?.trace("du -s tree")?;
    expect_stalls(&report, ("metadata", "metadata"), 60);
    assert!(!kinds(&report).contains(&"cold-start"), "{:#}", report.json["findings"]);
    Ok(())
}

#[test]
fn one_needed_pass_is_slow_reads() -> Result {
    let _live = live!("mkfs.ext4", "losetup");
    // At most two windows of readahead are on their way at once.
    let report = SlowDisk::new()?.trace("dd if=data of=/dev/null bs=16K")?;
    expect_stalls(&report, ("read", "slow-reads"), 64);
    Ok(())
}

#[test]
fn reads_in_order_without_readahead_and_reads_before_writes_are_named_and_their_fixes_work()
-> Result {
    let _live = live!("mkfs.ext4", "losetup", "python3");
    let disk = SlowDisk::new()?;
    let in_order = |advice| {
        format!(
            "python3 -c \"import os; f = os.open('data', 0); {advice}\nfor _ in range(100): os.read(f, 4096)\""
        )
    };
    let overwrite = |size| format!("dd if=/dev/zero of=data bs={size} count=100 conv=notrunc");
    for (kind, script, fixed) in [
        (
            "readahead-off",
            in_order("os.posix_fadvise(f, 0, 0, os.POSIX_FADV_RANDOM)"),
            in_order(""),
        ),
        ("read-before-write", overwrite(4000), overwrite(4096)),
    ] {
        expect_stalls(&disk.trace(&script)?, ("read", kind), 90);
        assert!(!kinds(&disk.trace(&fixed)?).contains(&kind));
    }
    Ok(())
}

#[test]
fn a_writer_that_outruns_its_memory_has_slow_writes() -> Result {
    let _live = live!("mkfs.ext4", "losetup");
    let disk = SlowDisk::new()?;
    let write = disk.mount.root.shell("dd if=/dev/zero of=log bs=1M count=400");
    let report = Trial::new(write).warm().limit(16 * MIB).traced(&["--observe"])?.report;
    // Each limitful must be written out before the next.
    assert!(
        stalled(&report, "write") >= (LATENCY * 400 / 16).as_secs_f64() / 2.0,
        "{:#}",
        report.json["totals"]
    );
    Ok(())
}

#[test]
fn sleeping_by_choice_is_no_stall() -> Result {
    let _live = live!("python3");
    let scratch = Scratch::new()?;
    // Python waits uninterruptibly for its child to start.
    let script = "sleep 0.2; sleep 0.2 | cat; python3 -c 'import subprocess; subprocess.run([\"sleep\", \"0.2\"])'";
    run(&mut scratch.shell(script))?.succeeded()?;
    let report = Trial::new(scratch.shell(script)).warm().traced(&["--observe"])?.report;
    for cause in ["other", "direct", "sync", "write", "swap"] {
        assert_eq!(stalled(&report, cause), 0.0, "{:#}", report.json["totals"]);
    }
    Ok(())
}

#[test]
fn a_kill_for_memory_comes_first() -> Result {
    let _live = live!();
    let scratch = Scratch::new()?;
    let grow = scratch.shell("dd if=/dev/zero of=/dev/null bs=256M count=1 || true");
    let report = Trial::new(grow).limit(32 * MIB).traced(&["--observe"])?.report;
    assert_eq!(kinds(&report).first(), Some(&"out-of-memory"), "{report}");
    assert!(report.json["findings"][0]["summary"].to_string().contains("killed dd"));
    Ok(())
}

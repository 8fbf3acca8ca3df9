//! Reading ahead, on a disk with latency. That sets a least time for each request, whatever the speed
//! of the machine.

use std::fs;
use std::time::Duration;

use ampd_tests::mounts::Mount;
use ampd_tests::programs::{as_nobody, build};
use ampd_tests::{
    Disk, GIB, KIB, MIB, Process, ReadRate, Result, Running, Scratch, Signal, Throttle, Traced,
    Trial, cached_bytes, live, wait_until,
};
use rustix::process::{Pid, kill_process};

const LATENCY: Duration = Duration::from_millis(10);
const FILES: u64 = 400;
const SEARCH: &str = "grep -rqF needle-in-a-haystack tree || true";

struct SlowDisk {
    mount: Mount,
    scratch: Scratch,
}

impl SlowDisk {
    fn new() -> Result<Self> {
        let scratch = Scratch::new()?;
        Ok(Self { mount: Mount::with_latency(&scratch, GIB, 128 * KIB, LATENCY)?, scratch })
    }

    fn with_tree() -> Result<Self> {
        let disk = Self::new()?;
        (0..8).try_for_each(|it| {
            disk.mount.root.files(&format!("tree/{it}"), FILES / 8, 8 * KIB).map(drop)
        })?;
        Ok(disk)
    }

    fn trace(&self, script: &str, limit: u64, flags: &[&str]) -> Result<Traced> {
        Trial::new(self.mount.root.shell(script)).limit(limit).traced(flags)
    }
}

fn figure(run: &Traced, name: &str) -> f64 {
    run.report.json["prefetch"][name].as_f64().unwrap_or(f64::NAN)
}

fn bytes_fetched(run: &Traced) -> u64 {
    figure(run, "pages_fetched") as u64 * run.report.page_size
}

#[test]
fn what_can_be_foreseen_is_fetched_within_the_targets_limit_and_counted_as_its_own() -> Result {
    let _live = live!("mkfs.ext4", "losetup", "tac");
    const LIMIT: u64 = 24 * MIB;
    let disk = SlowDisk::new()?;
    let data = disk.mount.root.file("data", 64 * MIB)?;
    disk.mount.root.file("short", 16 * MIB)?;
    for (script, needed) in [
        ("$WORKLOAD loop data", 64 * MIB),
        ("$WORKLOAD loop data --via mmap", 64 * MIB),
        ("$WORKLOAD strided data --block 4K", 4 * MIB),
        ("tac short > /dev/null", 16 * MIB),
    ] {
        let run = disk.trace(script, LIMIT, &[])?;
        let (fetched, details) = (bytes_fetched(&run), &run.report.json["prefetch"]);
        assert!(fetched > needed / 2 && fetched < needed / 2 * 3, "{script}: {details}");
        assert!(
            figure(&run, "pages_used") > figure(&run, "pages_fetched") / 2.0,
            "{script}: {details}"
        );
        // For a reader that the kernel already helps, the estimate may be too cautious to show any.
        let is_stream = script.contains("loop");
        assert!(is_stream || figure(&run, "estimated_seconds_saved") > 0.0, "{script}: {details}");
        let costliest = run.report.contexts.iter().max_by_key(|it| it.pages_read).unwrap();
        assert!(costliest.references > 0, "{script}: {costliest}");
        assert!(cached_bytes(&data)? <= LIMIT, "{script}: the pages escaped the limit");
    }
    Ok(())
}

#[test]
fn scattered_reads_get_the_rest_of_their_file_only_if_it_fits() -> Result {
    let _live = live!("mkfs.ext4", "losetup");
    let disk = SlowDisk::new()?;
    let data = disk.mount.root.file("data", 24 * MIB)?;
    let run = disk.trace("$WORKLOAD uniform data --accesses 1500", GIB, &[])?;
    assert!(cached_bytes(&data)? > 20 * MIB, "{}", run.report.json["prefetch"]);
    let run = disk.trace("$WORKLOAD uniform data --accesses 250", 16 * MIB, &[])?;
    assert!(bytes_fetched(&run) < 2 * MIB, "{}", run.report.json["prefetch"]);
    Ok(())
}

#[test]
fn a_tree_is_fetched_without_a_trace_and_never_what_the_target_may_not_read() -> Result {
    let _live = live!("mkfs.ext4", "losetup", "setpriv");
    let disk = SlowDisk::with_tree()?;
    let root = &disk.mount.root;
    ampd_tests::evict(root.path())?;
    build(root, "chmod 600 tree/*/000007; find tree -type f -exec touch -a -d 2001-01-01 {} +")?;
    let search = root.shell("grep -rqsF needle-in-a-haystack tree --exclude 000009 || true");
    let mut search = as_nobody(&search);
    search.current_dir(root.path());
    let run = Trial::new(search).warm().limit(GIB).traced(&[])?;
    assert!(bytes_fetched(&run) > FILES * 4 * KIB, "{}", run.report.json["prefetch"]);

    let each = |name| (0..8).map(move |it| root.join(format!("tree/{it}/{name}")));
    for skipped in each("000009") {
        assert!(fs::metadata(&skipped)?.accessed()?.elapsed()? > Duration::from_secs(1 << 28));
    }
    assert!(each("000009").map(|it| cached_bytes(&it)).sum::<Result<u64>>()? > 0);
    assert_eq!(each("000007").map(|it| cached_bytes(&it)).sum::<Result<u64>>()?, 0);
    Ok(())
}

#[test]
fn a_lease_on_a_file_that_would_come_next_is_not_broken() -> Result {
    let _live = live!("mkfs.ext4", "losetup", "python3");
    let disk = SlowDisk::with_tree()?;
    let root = &disk.mount.root;
    ampd_tests::evict(root.path())?;
    // The signal for a broken lease ends it.
    let hold = "import fcntl, glob, os\n\
                for it in glob.glob('tree/*/000009'): fcntl.fcntl(os.open(it, 0), fcntl.F_SETLEASE, fcntl.F_WRLCK)\n\
                print('held', flush=True); input()";
    let holder = Process::spawn(root.command("python3").args(["-c", hold]))?;
    holder.wait_for("the leases", |it| it.stdout().contains("held"))?;
    let search = root.shell("grep -rqF needle-in-a-haystack tree --exclude 000009 || true");
    let run = Trial::new(search).warm().limit(GIB).traced(&[])?;
    assert!(figure(&run, "disk_latency_seconds") > 0.0 && !holder.has_exited()?);
    Ok(())
}

#[test]
fn rules_and_observing_fetch_nothing_and_a_finding_says_what_advice_would_gain() -> Result {
    let _live = live!("mkfs.ext4", "losetup");
    let disk = SlowDisk::with_tree()?;
    disk.mount.root.file("data", 8 * MIB)?;
    let rules = disk.scratch.join("rules.toml");
    let script = &format!("{SEARCH}; $WORKLOAD loop data");
    fs::write(
        &rules,
        "[[rule]]\npath = 'tree/'\nprefetch = 'off'\n[[rule]]\npath = 'data'\npolicy = 'none'",
    )?;
    assert_eq!(bytes_fetched(&disk.trace(script, GIB, &["--rules", &rules.to_string_lossy()])?), 0);

    let run = disk.trace(script, GIB, &["--observe"])?;
    assert!(figure(&run, "pages_fetched") == 0.0 && figure(&run, "seconds_avoidable") > 1.0);
    assert!(run.report.json["findings"][0]["fix"].to_string().contains("it would read ahead"));
    Ok(())
}

#[test]
fn a_prefetcher_that_is_killed_is_replaced() -> Result {
    let _live = live!("mkfs.ext4", "losetup");
    let disk = SlowDisk::new()?;
    disk.mount.root.file("data", 64 * MIB)?;
    let reader = disk.mount.root.workload("loop data --passes 1000000");
    let run = Trial::new(reader).limit(24 * MIB).start(&[])?;
    kill_helper(&run)?;
    kill_helper(&run)?;
    run.ampd.stop().map(drop)
}

#[test]
fn a_warm_start_goes_on_after_its_fetcher_is_killed() -> Result {
    let _live = live!("mkfs.ext4", "losetup");
    let scratch = Scratch::new()?;
    let disk = Mount::with_readahead(&scratch, 128 * MIB, 128 * KIB)?;
    let data = disk.root.file("data", 16 * MIB)?;
    let file = scratch.join("remembered");
    let flags = ["--remember", &file.to_string_lossy()];
    let trial = Trial::new(disk.root.workload("loop data --paced")).limit(256 * MIB);
    let mut first = trial.start(&flags)?;
    first.workload.passes(1)?;
    first.finish()?;

    // The target is idle, and the disk stands still, so the first fetcher cannot finish.
    ampd_tests::evict(&data)?;
    let still = ReadRate { reads: 100_000, bytes: 2 };
    let throttle = Throttle::enter(&Disk::holding(&data)?, still)?;
    let run = trial.warm().start(&flags)?;
    kill_helper(&run)?;
    throttle.set(ReadRate { bytes: GIB, ..still })?;
    run.ampd.snapshot_when("the warm start", |it| it.json["warm_start"]["state"] == "done")?;
    assert!(cached_bytes(&data)? >= 15 * MIB);
    run.finish().map(drop)
}

/// Waits for a helper to join the target's cgroup, kills it, and waits for it to leave.
fn kill_helper(run: &Running) -> Result {
    let (cgroup, mut helper) = (run.cgroup.as_ref().expect("it has a limit"), None);
    wait_until("a helper", || {
        helper = cgroup.members()?.into_iter().find(|&pid| pid != run.workload.id());
        Ok(helper.is_some())
    })?;
    let helper = helper.expect("it was found");
    kill_process(Pid::from_raw(helper as i32).expect("not zero"), Signal::KILL)?;
    wait_until("the helper to end", || Ok(!cgroup.members()?.contains(&helper)))
}

//! Advice reaches only the file that the target read, changes no data, and holds on to nothing.

use std::fs;

use ampd_tests::mounts::Mount;
use ampd_tests::programs::build;
use ampd_tests::{MIB, Report, Result, Running, Scratch, Trial, expect, live, run, wait_until};

const DATA: u64 = 144 * MIB;
const LIMIT: u64 = 96 * MIB;

/// Makes passes until ampd has dropped pages.
fn until_advised(run: &mut Running) -> Result {
    wait_until("advice", || {
        run.workload.passes(1)?;
        Ok(run.ampd.snapshot()?.pages_dropped() > 0)
    })
}

#[test]
fn a_path_that_changes_never_gets_another_file_advised_or_blocks_ampd() -> Result {
    let _live = live!();
    let bystanders = Scratch::new()?;
    let victim = bystanders.file("victim", DATA)?;
    let victim_path = victim.display();
    for change in [
        "rm data".to_owned(),
        "truncate -s 120M data".to_owned(),
        format!("mv data moved; ln {victim_path} data"),
        format!("rm data; ln -s {victim_path} data"),
        "rm data; mkfifo data".to_owned(),
        "rm data; mknod data c 1 5".to_owned(),
    ] {
        let scratch = Scratch::new()?;
        scratch.file("data", DATA)?;
        run(&mut bystanders.workload("loop victim"))?.succeeded()?;
        let mut traced =
            Trial::new(scratch.workload("loop data --paced")).limit(LIMIT).start(&[])?;
        traced.workload.passes(1)?;
        // Once idle, ampd knows the file and must open it anew to advise it.
        traced.ampd.snapshot_when("the file", |report| !report.on("data").is_empty())?;
        wait_until("ampd to close the file", || {
            Ok(!traced.ampd.process.descriptors()?.iter().any(|path| path.ends_with("/data")))
        })?;

        run(&mut scratch.shell(&change))?.succeeded()?;
        traced.workload.passes(4)?;
        traced.finish()?;
        println!("after `{change}`");
        expect::still_cached(&victim)?;
    }
    Ok(())
}

#[test]
fn descriptors_are_bounded_and_released_when_idle() -> Result {
    let _live = live!();
    let scratch = Scratch::new()?;
    let tree = scratch.files("tree", 3072, DATA / 3072)?;
    let mut run = Trial::new(scratch.workload("loop tree --paced")).limit(LIMIT).start(&[])?;
    until_advised(&mut run)?;
    run.workload.passes(2)?;

    let held = run.ampd.process.descriptors()?.len();
    assert!(held < 1024, "ampd holds {held} descriptors");
    let in_tree = |path: &String| path.starts_with(&*tree.to_string_lossy());
    wait_until("ampd to close the files", || {
        Ok(!run.ampd.process.descriptors()?.iter().any(in_tree))
    })?;
    run.finish().map(drop)
}

#[test]
fn a_filesystem_can_be_unmounted_once_the_target_has_closed_its_files() -> Result {
    let _live = live!("mkfs.ext4", "losetup");
    let scratch = Scratch::new()?;
    let disk = Mount::on_loop_device(&scratch, "ext4")?;
    disk.root.files("tree", 2, DATA / 2)?;
    let trial = Trial::new(scratch.workload("loop ext4/tree --paced")).warm().limit(LIMIT);
    let mut run = trial.start(&[])?;
    until_advised(&mut run)?;

    wait_until("ampd to let go of the filesystem", || Ok(disk.try_unmount()))?;
    assert!(!run.finish()?.report.on("tree").is_empty());
    Ok(())
}

#[test]
fn a_library_that_the_target_has_unloaded_is_closed() -> Result {
    let _live = live!("cc");
    let scratch = Scratch::new()?;
    scratch.file("data", 4 * MIB)?;
    build(
        &scratch,
        "cc -O2 -o host $SOURCES/plugin_host.c -ldl
         cc -O2 -shared -fPIC -DNAME=scan -o plugin.so $SOURCES/plugin.c",
    )?;
    let run = Trial::new(scratch.shell("exec ./host ./plugin.so data")).start(&[])?;
    let is_named = |report: &Report| report.on("data").iter().any(|context| context.calls("scan"));
    run.ampd.snapshot_when("the library's stack", is_named)?;

    wait_until("ampd to close the library", || {
        Ok(!run.ampd.process.descriptors()?.iter().any(|path| path.ends_with("/plugin.so")))
    })?;
    assert!(is_named(&run.finish()?.report));
    Ok(())
}

#[test]
fn pages_written_during_advice_reach_the_disk() -> Result {
    let _live = live!();
    let scratch = Scratch::new()?;
    fs::write(scratch.join("data"), vec![0; DATA as usize])?;
    let jobs = "loop data --unchecked --passes 4 then loop data --via write --caller b
                then loop data --passes 3";
    let report = Trial::new(scratch.workload(jobs)).limit(LIMIT).traced(&[])?.report;
    assert!(report.pages_dropped() > 0, "{report}");
    Trial::new(scratch.workload("loop data")).alone().map(drop)
}

#[test]
fn advice_leaves_no_state_in_the_target() -> Result {
    let _live = live!();
    let scratch = Scratch::new()?;
    scratch.file("data", DATA)?;
    let mut run =
        Trial::new(scratch.workload("loop data --via mmap --paced")).limit(LIMIT).start(&[])?;
    let pid = run.workload.id();
    let flags_of_mappings = || -> Result<Vec<String>> {
        let smaps = fs::read_to_string(format!("/proc/{pid}/smaps"))?;
        let flags =
            |rest: &str| rest.lines().find(|line| line.starts_with("VmFlags")).map(String::from);
        Ok(smaps.split("/data\n").skip(1).filter_map(flags).collect())
    };
    wait_until("the mapping", || Ok(!flags_of_mappings()?.is_empty()))?;
    let before = flags_of_mappings()?;

    until_advised(&mut run)?;
    run.ampd.stop()?;
    assert_eq!(flags_of_mappings()?, before);
    assert_eq!(run.cgroup.as_ref().expect("it has a limit").members()?, [pid]);
    Ok(())
}

#[test]
fn a_file_with_a_lease_is_never_opened() -> Result {
    let _live = live!();
    let scratch = Scratch::new()?;
    scratch.file("data", DATA)?;
    // Any other process's open would break the lease, and SIGIO would then end the holder.
    let holder = "import fcntl, os
data = os.open('data', os.O_RDONLY)
fcntl.fcntl(data, fcntl.F_SETLEASE, fcntl.F_WRLCK)
for _ in range(6):
    os.lseek(data, 0, 0)
    while os.read(data, 1 << 17): pass";
    fs::write(scratch.path().join("holder.py"), holder)?;
    let run = Trial::new(scratch.shell("exec python3 holder.py")).limit(LIMIT).start(&[])?;
    let report = run.finish()?.report;
    assert_eq!(report.busiest_on("data").pattern, "loop");
    Ok(())
}

//! Findings that depend on who else uses the cache, or on use that is hard to see.

use ampd_tests::programs::build;
use ampd_tests::report::cache_finding;
use ampd_tests::{Ampd, Cgroup, MIB, Process, Report, Result, Scratch, Trial, evict, live, wrap};
use serde_json::Value;

const PRELUDE: &str = "import mmap, os, random, time
def mapped(name): return mmap.mmap(os.open(name, 0), 0, prot=mmap.PROT_READ)
def one_pass(file):
    for offset in range(0, os.fstat(file).st_size, 1 << 16): os.pread(file, 1 << 16, offset)
";

fn python(scratch: &Scratch, code: &str) -> Trial {
    let mut command = scratch.command("/usr/bin/python3");
    command.args(["-c", &format!("{PRELUDE}{code}")]);
    Trial::new(command)
}

fn with_data(bytes: u64) -> Result<Scratch> {
    let scratch = Scratch::new()?;
    scratch.file("data", bytes).map(|_| scratch)
}

fn finding<'a>(report: &'a Report, kind: &str) -> &'a Value {
    let mut findings = report.json["findings"].as_array().into_iter().flatten();
    findings.find(|it| it["kind"] == kind).unwrap_or(&Value::Null)
}

fn memory_needed(report: &Report) -> Option<u64> {
    report.json["what_if"]["memory_to_end_rereading_bytes"].as_u64()
}

#[test]
fn a_program_that_drops_its_own_data_is_told_so_and_the_fix_works() -> Result {
    let _live = live!("python3");
    let scratch = with_data(32 * MIB)?;
    let passes = |between| {
        let code =
            format!("file = os.open('data', 0)\nfor _ in range(6): one_pass(file); {between}");
        python(&scratch, &code).limit(256 * MIB).traced(&["--observe"])
    };
    let run = passes("os.posix_fadvise(file, 0, 0, os.POSIX_FADV_DONTNEED)")?;
    let blamed = finding(&run.report, "self-eviction")["pages_read"].as_u64().unwrap_or(0);
    assert!(blamed > run.report.totals.pages_read / 2, "{:#}", run.report.json["findings"]);
    assert!(passes("")?.bytes_read() < run.bytes_read() / 3);
    Ok(())
}

#[test]
fn an_untraced_neighbour_is_named_and_a_limit_of_its_own_ends_the_rereading() -> Result {
    let _live = live!("dd");
    let scratch = with_data(48 * MIB)?;
    scratch.file("archive", 320 * MIB)?;
    for shares_limit in [true, false] {
        let trial =
            Trial::new(scratch.workload("shuffled data --block 16K --paced")).limit(96 * MIB);
        let (cgroup, mut server) = trial.hold()?;
        server.release()?;
        server.passes(1)?;
        let ampd = Ampd::attach(server.id(), &["--observe"])?;
        let own = Cgroup::new(96 * MIB)?;
        let backup = scratch.shell("exec dd if=archive of=/dev/null bs=1M");
        let mut backup =
            Process::held(&backup, if shares_limit { cgroup.as_ref() } else { Some(&own) })?;
        backup.release()?;
        backup.wait()?.succeeded()?;
        let read_again = server.passes(1)?;
        let (_, report) = ampd.stop()?;
        // The kernel may have kept it even so.
        let is_named =
            finding(&report, "pollution")["summary"].to_string().contains("which dd, with");
        assert!(is_named || read_again < 24 * MIB, "{:#}", report.json["findings"]);
        assert!(shares_limit || (!is_named && read_again < MIB));
    }
    Ok(())
}

#[test]
fn a_writer_is_named_and_advice_drops_its_pages_unless_they_are_read_back() -> Result {
    let _live = live!("python3");
    let scratch = with_data(64 * MIB)?;
    let trial = |after_each_piece| {
        let code = format!(
            "data = os.open('data', 0)
def write_snapshot():
    out = os.open('.', os.O_TMPFILE | os.O_RDWR)
    for piece in range(32): os.write(out, bytes(4 << 20)); os.fdatasync(out); time.sleep(0.01); {after_each_piece}
def look_up():
    for _ in range(8000): os.pread(data, 1 << 14, random.randrange(4096) << 14)
for _ in range(3): look_up(); write_snapshot()
look_up()"
        );
        python(&scratch, &code).limit(96 * MIB)
    };
    let report = trial("").traced(&["--observe"])?.report;
    assert!(
        finding(&report, "pollution")["summary"].to_string().contains("write_snapshot"),
        "{report}"
    );
    let dropped =
        |report: Report| report.through("write_snapshot").advice.pages_dropped * report.page_size;
    assert!(dropped(trial("").traced(&[])?.report) > 96 * MIB);
    assert!(dropped(trial("os.pread(out, 4 << 20, piece << 22)").traced(&[])?.report) < 16 * MIB);
    Ok(())
}

#[test]
fn reads_that_were_first_tried_without_waiting_are_no_hits() -> Result {
    let _live = live!("python3");
    let code = "file, buffer = os.open('data', 0), bytearray(1 << 15)
def for_real(offset): os.preadv(file, [buffer], offset)
for offset in random.sample(range(0, 64 << 20, 1 << 17), 512):
    try: os.preadv(file, [buffer], offset, os.RWF_NOWAIT)
    except BlockingIOError: for_real(offset)";
    let report = python(&with_data(64 * MIB)?, code).traced(&["--observe", "--exact"])?.report;
    // On a very fast disk, the first try may succeed.
    for context in report.on("data").iter().filter(|it| it.references > 256) {
        assert!(context.pages_read > context.references / 2, "{context}");
    }
    assert!(report.references_to("data") > 2048);
    Ok(())
}

#[test]
fn many_mappings_that_are_swept_side_by_side_waste_nothing() -> Result {
    let _live = live!("python3");
    let scratch = Scratch::new()?;
    scratch.files("blocks", 12, 24 * MIB)?;
    let code = "blocks = [mapped(it.path) for it in os.scandir('blocks')]
for offset in range(0, 24 << 20, 4096):
    for block in blocks: block[offset]";
    let report = python(&scratch, code).limit(512 * MIB).traced(&["--observe"])?.report;
    assert!(report.references_to("blocks") > 12 * 24 * 256 / 4 * 3, "{report}");
    assert!(cache_finding(&report.json).is_null(), "{:#}", report.json["findings"]);
    Ok(())
}

#[test]
fn the_memory_named_has_room_for_buffers_that_come_and_go() -> Result {
    let _live = live!("python3");
    let scratch = with_data(128 * MIB)?;
    let code = "for _ in range(4):\n    one_pass(os.open('data', 0)); buffer = b'x' * (48 << 20); del buffer";
    let needed =
        memory_needed(&python(&scratch, code).limit(96 * MIB).traced(&["--observe"])?.report);
    assert!((176 * MIB..240 * MIB).contains(&needed.unwrap_or(0)), "{needed:?}");
    Ok(())
}

#[test]
fn data_that_stays_mapped_is_never_said_to_be_spare() -> Result {
    let _live = live!();
    let scratch = with_data(96 * MIB)?;
    scratch.file("small", 4 * MIB)?;
    let jobs = "loop data --via mmap --paced and loop small --background --delay 100";
    let (_cgroup, mut server) = Trial::new(scratch.workload(jobs)).limit(256 * MIB).hold()?;
    server.release()?;
    server.passes(1)?;
    // A coarse sample of so small a file would predict nothing.
    let ampd = Ampd::attach(server.id(), &["--observe", "--exact"])?;
    let report = ampd.snapshot_when("a figure", |it| memory_needed(it).is_some())?;
    assert!(memory_needed(&report) > Some(96 * MIB), "{:#}", report.json["what_if"]);
    assert!(report.json["what_if"]["memory_to_spare_bytes"].as_u64() < Some(160 * MIB));
    ampd.stop().map(drop)
}

#[test]
fn a_small_write_counts_only_its_own_pages_of_a_large_folio() -> Result {
    let _live = live!("python3");
    let code = "file = os.open('data', os.O_RDWR); one_pass(file)
for offset in range(1 << 13, 64 << 20, 2 << 20): os.pwrite(file, bytes(1 << 13), offset)";
    let report = python(&with_data(64 * MIB)?, code).traced(&["--observe", "--exact"])?.report;
    assert_eq!(report.json["totals"]["pages_written"], 64);
    Ok(())
}

#[test]
fn one_pass_over_a_compressed_file_has_no_hits() -> Result {
    let _live = live!("mksquashfs", "unshare");
    let scratch = Scratch::new()?;
    build(&scratch, "mkdir in view; yes | head -c 32M > in/text; mksquashfs in image -quiet")?;
    evict(&scratch.join("image"))?;
    let read = scratch.shell("mount -o loop,ro image view; cksum view/text");
    let report = Trial::new(wrap(&["unshare", "--mount"], &read)).traced(&["--observe"])?.report;
    let files = report.json["files"].as_array().into_iter().flatten();
    let text = files.max_by_key(|it| it["references"].as_u64()).unwrap();
    assert!(text["hit_ratio"].as_f64().is_some_and(|it| it < 0.1), "{text:#}");
    Ok(())
}

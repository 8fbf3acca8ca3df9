//! `ampd simulate`, through its command line.

use std::collections::BTreeMap;
use std::fs;
use std::process::Command;

use ampd_tests::mounts::Mount;
use ampd_tests::sqlite::Mix;
use ampd_tests::{Finished, GIB, KIB, MIB, PAGE, Result, Scratch, Trial, live, locate, run};
use serde_json::Value;

const VERSION_1: &[u8] = include_bytes!("../../userspace/src/events/recording/version-1.ampd");

/// Runs a shell script in which `simulate` is the command, and `loop` holds five passes over 100.
fn shell(scratch: &Scratch, script: &str) -> Result<Finished> {
    let blocks: String = (0..500).map(|step| format!("{}\n", step % 100)).collect();
    fs::write(scratch.join("loop"), blocks)?;
    let script = format!("simulate() {{ \"$AMPD\" simulate \"$@\"; }}; {script}");
    run(scratch.shell(&script).env("AMPD", locate::ampd()))
}

fn json(scratch: &Scratch, script: &str) -> Result<Value> {
    Ok(serde_json::from_str(&shell(scratch, &format!("{script} --json"))?.succeeded()?.stdout)?)
}

fn column(json: &Value, name: &str) -> Vec<u64> {
    json["results"].as_array().unwrap().iter().map(|row| row[name].as_u64().unwrap()).collect()
}

#[test]
fn every_policy_runs_at_every_size() -> Result {
    let json = json(&Scratch::new()?, "simulate loop --policy lru,opt --cache 60,400K,50%")?;
    assert_eq!(column(&json, "cache_blocks"), [60, 100, 50, 60, 100, 50]);
    assert_eq!(column(&json, "references"), [500; 6]);
    assert_eq!(column(&json, "misses"), [500, 100, 500, 260, 100, 300]);
    assert_eq!(json["results"][3]["policy"], "opt");
    assert_eq!(json["sampled"], false);
    Ok(())
}

#[test]
fn pipes_archives_and_threads_change_nothing() -> Result {
    let scratch = Scratch::new()?;
    shell(&scratch, "for pass in $(seq 50); do cat loop; done > long; gzip -k long")?
        .succeeded()?;
    let flags = "--policy all --cache 30%,60";
    let expected = json(&scratch, &format!("simulate long --threads 1 {flags}"))?;
    for source in ["simulate long.gz", "< long simulate -", "cat long.gz | simulate -"] {
        assert_eq!(json(&scratch, &format!("{source} {flags}"))?, expected, "{source}");
    }
    Ok(())
}

#[test]
fn the_table_and_csv_hold_the_same_counts() -> Result {
    let scratch = Scratch::new()?;
    let table = shell(&scratch, "simulate loop --policy opt --cache 60")?.succeeded()?.stdout;
    let row: Vec<_> = table.lines().last().unwrap().split_whitespace().collect();
    assert_eq!(row, ["opt", "60", "240", "KiB", "260", "0.5200"]);
    let csv = shell(&scratch, "simulate loop --policy opt --cache 60 --csv")?.succeeded()?.stdout;
    assert!(csv.starts_with("policy,cache_blocks,references,misses,"), "{csv}");
    assert!(csv.contains("\nopt,60,500,260,0.52,"), "{csv}");
    Ok(())
}

#[test]
fn anemone_reports_its_prefetches() -> Result {
    let swap = "(echo block,op; seq -f %g,w 1000; seq -f %g,r 1000)";
    let json =
        json(&Scratch::new()?, &format!("{swap} | simulate - --policy anemone --cache 100"))?;
    assert_eq!(column(&json, "misses"), [1000]);
    assert!(column(&json, "prefetches_used")[0] > 850);
    assert_eq!(column(&json, "prefetches_wasted"), [1]);
    Ok(())
}

#[test]
fn bad_input_gets_its_cause_and_no_results() -> Result {
    let scratch = Scratch::new()?;
    for (script, status, cause) in [
        ("simulate loop --policy fifo", 2, "the policies are lru mru lfu opt arc car lirs"),
        ("simulate loop --cache lots", 2, "not a cache size"),
        ("simulate loop --cache 1K", 1, "holds no block"),
        ("simulate absent", 1, "ampd: absent: No such file"),
        ("true | simulate -", 1, "it holds no references"),
        ("simulate .", 1, "Is a directory"),
        ("echo x >> loop; simulate loop", 1, "ampd: loop: line 501: \"x\" in column \"1\" is not"),
        ("yes 1 | tr -d '\\n' | simulate -", 1, "standard input: line 1: it is longer than"),
        ("simulate \"$AMPD\"", 1, "name its --format"),
        ("simulate loop > /dev/full", 1, "cannot print the results"),
    ] {
        let finished = shell(&scratch, script)?;
        assert_eq!(finished.status.code(), Some(status), "{script}: {}", finished.stderr);
        assert!(
            finished.stderr.contains(cause) && finished.stdout.is_empty(),
            "{}",
            finished.stderr
        );
    }
    Ok(())
}

#[test]
fn a_sampled_recording_is_marked_a_cut_one_warns_and_a_damaged_one_fails() -> Result {
    let scratch = Scratch::new()?;
    fs::write(scratch.join("whole"), VERSION_1)?;
    let whole = json(&scratch, "cat whole | simulate - --policy lru --cache 4096")?;
    assert_eq!((&whole["sampled"], &whole["sampled_one_in"]), (&true.into(), &16.into()));
    assert_eq!(
        (column(&whole, "references"), &whole["recorded_pages_read"]),
        (vec![1024], &2048.into())
    );

    let cut = json(&scratch, "head -c -5 whole | simulate - --policy lru --cache 4096")?;
    assert_eq!(cut["results"], whole["results"]);
    assert!(cut["warnings"][0].as_str().unwrap().contains("cut short"));

    let mut damaged = VERSION_1.to_vec();
    damaged[50] ^= 1;
    fs::write(scratch.join("damaged"), damaged)?;
    let finished = shell(&scratch, "simulate damaged")?;
    assert!(finished.status.code() == Some(1) && finished.stderr.contains("damaged after byte 16"));
    Ok(())
}

/// Records a run in 256 MiB without advice. Returns the pages that it read, and the misses of each
/// policy in the cache that it had.
fn read_and_simulated(
    scratch: &Scratch,
    command: Command,
    sampling: &[&str],
    options: &str,
) -> Result<(u64, BTreeMap<String, u64>)> {
    let recording = scratch.join("run.ampd");
    let flags = [sampling, &["--observe", "--record", recording.to_str().unwrap()]].concat();
    let traced = Trial::new(command).limit(Mix::FULL.limit).traced(&flags)?;
    let other = traced.report.json["what_if"]["non_cache_bytes"].as_u64().unwrap();
    let cache = Mix::FULL.limit - other;
    let json = json(scratch, &format!("simulate run.ampd --cache {cache}B {options}"))?;
    let names = json["results"].as_array().unwrap().iter();
    let names = names.map(|row| row["policy"].as_str().unwrap().to_owned());
    let (read, misses) = (traced.bytes_read() / PAGE, names.zip(column(&json, "misses")).collect());
    println!("one page in {}: the kernel read {read}; {misses:#?}", json["sampled_one_in"]);
    Ok((read, misses))
}

#[track_caller]
fn expect_the_model_to_predict(readahead: u64, workloads: &[&str], with_sqlite: bool) -> Result {
    let outside = Scratch::new()?;
    let disk = Mount::with_readahead(&outside, 2 * GIB, readahead)?;
    let scratch = Scratch::under(disk.root.path())?;
    scratch.file("data", 384 * MIB)?;
    let mut commands = Vec::from_iter(workloads.iter().map(|it| scratch.workload(it)));
    if with_sqlite {
        Mix::FULL.create(&scratch)?;
        commands.push(Mix::FULL.command(&scratch));
    }
    for command in commands {
        let options = format!("--policy kernel --readahead {readahead}");
        let (read, misses) = read_and_simulated(&scratch, command, &["--exact"], &options)?;
        assert!(misses["kernel"].abs_diff(read) * 100 <= 15 * read, "at {readahead}");
    }
    Ok(())
}

const SHUFFLED: &str = "shuffled data --passes 3 --block 1M";

#[test]
fn the_model_predicts_the_kernels_reads() -> Result {
    let _live = live!("mkfs.ext4", "losetup");
    expect_the_model_to_predict(128 * KIB, &[SHUFFLED], false)
}

#[test]
#[ignore = "long: cargo xtask test-long"]
fn the_model_predicts_the_kernels_reads_at_length() -> Result {
    let _live = live!("sqlite3", "mkfs.ext4", "losetup");
    for readahead in [128 * KIB, 4 * MIB] {
        expect_the_model_to_predict(readahead, &["loop data --passes 3", SHUFFLED], true)?;
    }
    Ok(())
}

#[test]
#[ignore = "long: cargo xtask test-long"]
fn amp_leads_on_the_sqlite_mix_and_a_sample_gives_the_exact_misses_at_length() -> Result {
    let _live = live!("sqlite3");
    let scratch = Scratch::new()?;
    Mix::FULL.create(&scratch)?;
    let misses = |sampling: &[&str]| {
        read_and_simulated(&scratch, Mix::FULL.command(&scratch), sampling, "--policy all")
    };
    let ((_, exact), (_, sampled)) = (misses(&["--exact"])?, misses(&[])?);
    // A busy machine forces a sample too thin to rank policies that are close.
    for baseline in ["lru", "mru", "lfu", "arc", "car", "lirs", "ubm"] {
        assert!(exact["amp"] < exact[baseline], "{baseline}");
    }
    assert!(sampled["lru"].abs_diff(exact["lru"]) * 100 <= 15 * exact["lru"]);
    Ok(())
}

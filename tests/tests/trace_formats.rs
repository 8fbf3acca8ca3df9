//! The trace options of `ampd simulate`, and its limits, through the command line.

use ampd_tests::{Finished, Result, Scratch, locate, run};

fn shell(script: &str) -> Result<Finished> {
    run(Scratch::new()?.shell(script).env("AMPD", locate::ampd()))
}

#[test]
fn named_columns_and_units_hold_for_both_readings_of_a_pipe() -> Result {
    let script = "printf 'a 0 16\\nb 0 8\\na 8 8\\n' | \"$AMPD\" simulate - --cache 100% \
                  --columns file=1,offset=2,size=3 --offset-unit 512 --size-unit 512";
    let finished = shell(script)?.succeeded()?;
    assert!(
        finished.stdout.starts_with("4 references to 3 distinct blocks"),
        "{}",
        finished.stdout
    );
    assert_eq!(finished.stderr, "");
    Ok(())
}

#[test]
fn a_cache_of_10k_is_said_to_be_two_blocks() -> Result {
    let stderr = shell("seq 9 | \"$AMPD\" simulate - --cache 10K")?.succeeded()?.stderr;
    assert!(stderr.contains("is 2 blocks") && stderr.contains("--cache 10000"), "{stderr}");
    Ok(())
}

#[test]
fn running_out_of_memory_is_a_one_line_error() -> Result {
    for flags in ["--cache 10%", "--cache 100 --policy lru,opt"] {
        let finished = shell(&format!(
            "printf 'block,count\\n0,16000000\\n' > wide; ulimit -d 60000; \
             \"$AMPD\" simulate wide --threads 2 {flags}"
        ))?;
        assert_eq!(finished.status.code(), Some(1), "{}", finished.stderr);
        assert!(finished.stderr.starts_with("ampd: out of memory"), "{}", finished.stderr);
        assert_eq!((finished.stderr.lines().count(), finished.stdout.as_str()), (1, ""));
    }
    Ok(())
}

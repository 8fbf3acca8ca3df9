//! `--rules` pins or excludes a policy on a live target.

use std::fs;

use ampd_tests::programs::build;
use ampd_tests::{
    Ampd, MIB, Report, Result, Scratch, Trial, ampd, cached_bytes, expect, live, run, wrap,
};

const DATA: u64 = 144 * MIB;
const LIMIT: u64 = 96 * MIB;

fn under_rules(scratch: &Scratch, rules: &str, jobs: &str) -> Result<Report> {
    let path = scratch.join("rules.toml");
    fs::write(&path, rules)?;
    let trial = Trial::new(scratch.workload(jobs)).limit(LIMIT);
    Ok(trial.traced(&["--rules", &path.to_string_lossy()])?.report)
}

#[test]
fn a_loop_is_excluded_by_command_path_or_symbol_and_by_nothing_else() -> Result {
    let _live = live!();
    let scratch = Scratch::new()?;
    scratch.file("data", DATA)?;
    for (condition, matches) in [
        ("command = 'workload'", true),
        ("path = '/**/data'", true),
        ("symbol = '*caller_a'", true),
        ("command = 'postgres'", false),
        ("path = '*.log'", false),
        ("symbol = '*caller_b'", false),
    ] {
        let rules = format!("\u{feff}[[rule]]\r\n{condition}\r\npolicy = 'none'\r\n");
        // Advice waits for symbols, so the loop must outlast their reading.
        let report = under_rules(&scratch, &rules, "loop data --passes 24")?;
        expect::pattern(report.busiest_on("data"), "loop");
        assert_eq!(report.pages_dropped() == 0, matches, "{condition}\n{report}");
    }
    Ok(())
}

#[test]
fn a_directory_is_protected_by_its_own_path_or_through_a_link() -> Result {
    let _live = live!();
    let scratch = Scratch::new()?;
    build(&scratch, "mkdir -p disk/tables; ln -s disk link")?;
    scratch.file("disk/tables/data", DATA)?;
    let here = scratch.path().display();
    for (path, matches) in
        [("disk", true), ("link/", true), ("link/*/d*", true), ("disk/*", false), ("dis", false)]
    {
        let rules = format!("[[rule]]\npath = ['/absent', '{here}/{path}']\npolicy = 'none'");
        let report = under_rules(&scratch, &rules, "loop link/tables/data --passes 8")?;
        assert_eq!(report.pages_dropped() == 0, matches, "{path}\n{report}");
    }
    Ok(())
}

#[test]
fn a_directory_protects_what_is_linked_or_mounted_below_it() -> Result {
    let _live = live!("unshare");
    let scratch = Scratch::new()?;
    build(&scratch, "mkdir -p fast db/mounted db/a other; ln -s ../../fast db/a/linked")?;
    scratch.file("fast/data", DATA)?;
    let rules = scratch.join("rules.toml").display().to_string();
    for (directory, read, matches) in [
        ("db/a", "db/a/linked", true),
        ("db/mounted", "db/mounted", true),
        ("other", "db/mounted", false),
    ] {
        let path = scratch.join(directory);
        fs::write(&rules, format!("[[rule]]\npath = '{}'\npolicy = 'none'", path.display()))?;
        let script =
            format!("mount --bind fast db/mounted; exec $WORKLOAD loop {read}/data --passes 8");
        let trial = Trial::new(wrap(&["unshare", "--mount"], &scratch.shell(&script))).limit(LIMIT);
        let report = trial.traced(&["--rules", &rules])?.report;
        assert_eq!(report.pages_dropped() == 0, matches, "{directory}\n{report}");
    }
    Ok(())
}

#[test]
fn a_link_in_a_container_leads_where_it_does_inside() -> Result {
    let _live = live!("cc", "unshare");
    let scratch = Scratch::new()?;
    build(&scratch, "mkdir -p root/app; ln -s /app root/current")?;
    build(&scratch, "cc -O2 -static -o root/app/reader $SOURCES/reader.c")?;
    scratch.file("root/app/data", DATA)?;
    fs::write(scratch.join("rules.toml"), "[[rule]]\npath = '/current/da*'\npolicy = 'none'")?;
    let rules = scratch.join("rules.toml").display().to_string();
    let enter = "mount --bind root root; exec unshare --root=root --wd=/app /app/reader";
    let trial = Trial::new(wrap(&["unshare", "--mount"], &scratch.shell(enter))).limit(LIMIT);
    for flags in [&["--rules", &rules][..], &["--rules", &rules, "--observe"]] {
        let mut run = trial.start(flags)?;
        run.workload.passes(6)?;
        let (ampd, report) = run.ampd.stop()?;
        expect::pattern(report.through("scan_file"), "loop");
        assert_eq!(report.through("scan_file").files[0].path, "/app/data");
        assert_eq!(report.pages_dropped(), 0, "{report}");
        assert!(!ampd.stderr.contains("matched nothing"), "{}", ampd.stderr);
    }
    Ok(())
}

#[test]
fn exactly_the_rules_that_matched_nothing_are_named_at_exit() -> Result {
    let _live = live!();
    let scratch = Scratch::new()?;
    scratch.file("data", 4 * MIB)?;
    let conditions = [
        "path = 'data'",
        "path = '/absent'",
        "command = 'workload'",
        "command = 'postgres'",
        "symbol = '*caller_a'",
        "symbol = 'no_such_function'",
    ];
    let rules = conditions.map(|condition| format!("[[rule]]\n{condition}\npolicy = 'mru'\n"));
    fs::write(scratch.join("rules.toml"), rules.concat())?;
    for mode in ["--exact", "--plain", "--observe"] {
        let flags = ["--rules", "rules.toml", mode];
        let (ampd, _) = Ampd::launch(&flags, &scratch.workload("loop data"))?.finish()?;
        let named =
            ampd.stderr.lines().filter_map(|it| it.split_once(": this rule matched nothing"));
        let expected = [4, 10, 16].map(|line| format!("ampd: rules.toml, line {line}"));
        assert_eq!(Vec::from_iter(named.map(|(origin, _)| origin)), expected, "{mode}");
    }
    Ok(())
}

#[test]
fn a_pinned_policy_overrides_the_verdict() -> Result {
    let _live = live!();
    let scratch = Scratch::new()?;
    scratch.file("data", DATA)?;
    for policy in ["mru", "lfu", "drop-first"] {
        let rules = format!("[[rule]]\npath = 'data'\npolicy = '{policy}'");
        let report = under_rules(&scratch, &rules, "uniform data --block 2M --passes 6")?;
        let context = report.busiest_on("data");
        assert!(context.advice.rest["policy"] == policy, "expected {policy}: {context}");
        assert!(context.advice.pages_dropped > 0, "{context}");
    }
    Ok(())
}

#[test]
fn a_backup_that_drops_first_leaves_other_files_cached() -> Result {
    let _live = live!();
    let scratch = Scratch::new()?;
    let kept = scratch.file("kept", 32 * MIB)?;
    scratch.file("backup", 2 * DATA)?;
    let rules = "[[rule]]\npath = 'backup'\npolicy = 'drop-first'\n[[rule]]\npolicy = 'none'";
    let report = under_rules(&scratch, rules, "loop kept then loop backup --caller b --delay 250")?;
    assert!(
        cached_bytes(&kept)? >= 24 * MIB,
        "{} MiB are left\n{report}",
        cached_bytes(&kept)? / MIB
    );
    Ok(())
}

#[test]
fn a_mistake_is_refused_with_its_line_before_the_command_runs() -> Result {
    let _live = live!();
    let scratch = Scratch::new()?;
    for (rules, cause) in [
        ("[[rule]]\npolicy = 'mru'\ncolour = 'red'", "colour"),
        ("[[rule]]\npath = 'data'\npolicy = 'fastest'", "fastest"),
        ("[[rule]]\npolicy = 'mru'\npath = '[unclosed'", "[unclosed"),
    ] {
        fs::write(scratch.join("rules.toml"), rules)?;
        let arguments = ["--rules", "rules.toml", "--", "touch", "ran"];
        let refused = run(ampd().args(arguments).current_dir(scratch.path()))?;
        expect::refusal(&refused, 1, &["rules.toml", "line 3", cause]);
        assert!(!scratch.join("ran").exists());
    }
    Ok(())
}

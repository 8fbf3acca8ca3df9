//! What the package installs beside the binary.

use ampd_tests::{Result, Scratch, ampd, require, run};

#[test]
fn the_man_pages_render_cleanly_and_cover_every_flag() -> Result {
    require!("man", "groff");
    let scratch = Scratch::new()?;
    run(ampd().arg("manual").arg(scratch.path()))?.succeeded()?;
    for tool in [None, Some("report"), Some("replay"), Some("simulate"), Some("doctor")] {
        let page = tool.map_or("ampd".into(), |tool| format!("ampd-{tool}"));
        let man = format!("LC_ALL=C MANWIDTH=200 man --warnings -l man/man1/{page}.1");
        let page = run(&mut scratch.shell(&man))?.succeeded()?;
        assert_eq!(page.stderr, "");
        let help = run(ampd().args(tool).arg("--help"))?.succeeded()?.stdout;
        let words = help.split(|c: char| !c.is_ascii_alphanumeric() && c != '-');
        for flag in words.filter(|word| word.starts_with("--")) {
            assert!(page.stdout.contains(flag), "{flag} is not in\n{}", page.stdout);
        }
    }
    Ok(())
}

#[test]
fn bash_completes_a_flag() -> Result {
    require!("bash");
    let scratch = Scratch::new()?;
    run(ampd().arg("manual").arg(scratch.path()))?.succeeded()?;
    let script = ". bash-completion/completions/ampd
        COMP_WORDS=(ampd --mem) COMP_CWORD=1; _ampd ampd --mem ampd; echo ${COMPREPLY[@]}";
    let completed = run(scratch.command("bash").args(["-c", script]))?.succeeded()?;
    assert_eq!(completed.stdout, "--memory-limit\n");
    Ok(())
}

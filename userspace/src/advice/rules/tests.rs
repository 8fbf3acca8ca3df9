use proptest::prelude::*;

use super::*;
use crate::events::{Frame, StackFailure};

const SAMPLE: &str = r#"# The log is sacred.
[[rule]]
path = "/db/wal/**"
policy = "none"

[[rule]]
command = "{postgres,a-very-long-name}"
symbol = "heap::scan"
policy = "mru"

[[rule]]
command = "nightly-backup-job"
path = "*.tar"
policy = "Drop-First"
"#;

fn load(bytes: impl AsRef<[u8]>) -> Result<Rules> {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, bytes).unwrap();
    Rules::load(file.path())
}

fn subject<'a>(command: &'a str, path: &'a [u8], stack: Option<&'a SharedStack>) -> Subject<'a> {
    let path = Some(path).filter(|it| !it.is_empty());
    Subject { pid: std::process::id(), command: command.as_bytes(), cgroup: None, path, stack }
}

fn stack(symbols: &[&str]) -> SharedStack {
    let frame = |&symbol: &&str| Frame { symbol: Some(symbol.into()), ..Frame::default() }.into();
    SharedStack { frames: symbols.iter().map(frame).collect(), ..SharedStack::default() }
}

#[test]
fn rules_on_readahead_and_on_policy_do_not_hide_each_other() {
    let forced = "[[rule]]\npath = '/db/index'\nreadahead = 'Off'\n";
    let rules = load(format!("{forced}{SAMPLE}")).unwrap();
    let scan = stack(&["heap::scan"]);
    let readahead = |path: &[u8]| rules.readahead(subject("postgres", path, Some(&scan)));
    assert_eq!(readahead(b"/db/index"), Some(ReadaheadRule::Off));
    assert_eq!(readahead(b"/db/wal/1"), Some(ReadaheadRule::Keep));
    assert_eq!(readahead(b"/db/table"), None);
    assert_eq!(rules.pin(subject("postgres", b"/db/index", Some(&scan))), Some(Policy::Mru));
}

#[test]
fn the_first_rule_to_match_wins_in_any_encoding() {
    let windows = format!("\u{feff}{}", SAMPLE.replace('\n', "\r\n"));
    let utf16: Vec<u8> = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
    let (scan, other) = (stack(&["read", "heap::scan(int)", "main"]), stack(&["read", "main"]));
    for bytes in [SAMPLE.as_bytes(), windows.as_bytes(), &utf16] {
        let rules = load(bytes).unwrap();
        let pin = |command, path: &[u8], stack| rules.pin(subject(command, path, stack));
        assert_eq!(pin("postgres", b"/db/wal/a/\xff", Some(&scan)), Some(Policy::None));
        assert_eq!(pin("postgres", b"/db/table", Some(&scan)), Some(Policy::Mru));
        assert_eq!(pin("postgres", b"/db/table", Some(&other)), None);
        assert_eq!(pin("nightly-backup-", b"/a/b.tar", None), Some(Policy::DropFirst));
        assert_eq!(pin("nightly", b"/a/b.tar", None), None);
        assert_eq!(pin("nightly-backup-", b"/a.tar/b", None), None);
    }
    assert!(load("# Nothing yet.\n").unwrap().is_empty());
}

#[test]
fn any_pattern_of_a_list_meets_its_condition() {
    let text = "[[rule]]\ncommand = ['tar', 'nightly-backup-job']\npath = ['*.db', '/wal']\n\
                symbol = ['scan', 'walk']\npolicy = 'mru'";
    let rules = load(text).unwrap();
    let pin = |command: &str, path: &str, symbol| {
        rules.pin(subject(command, path.as_bytes(), Some(&stack(&[symbol]))))
    };
    assert_eq!(pin("tar", "/a.db", "scan"), Some(Policy::Mru));
    assert_eq!(pin("nightly-backup-", "/wal/1", "walk"), Some(Policy::Mru));
    assert_eq!(pin("cat", "/a.db", "scan"), None);
    assert_eq!(pin("tar", "/wall", "scan"), None);
    assert_eq!(pin("tar", "/a.db", "seek"), None);
}

fn covers(pattern: &str, path: &str) -> bool {
    let rules = load(format!("[[rule]]\npath = '{pattern}'\npolicy = 'mru'")).unwrap();
    rules.pin(subject("db", path.as_bytes(), None)).is_some()
}

#[test]
fn a_directory_covers_all_below_it_and_a_last_wildcard_does_not() {
    let path = "/db/15/wal/a/1";
    for pattern in
        ["/db", "/db/", "/", "/db/*/wal", "/db/*/", "**/wal", "wal/", "{/db,/x/*}", "/db//15/."]
    {
        assert!(covers(pattern, path), "{pattern}");
    }
    for pattern in ["/d", "/db/1", "/db/*", "/db/*/w?l", "wal", "1/", "{/db/*,/x}", "/wal/"] {
        assert!(!covers(pattern, path), "{pattern}");
    }
    let here = std::env::current_dir().unwrap();
    assert!(covers("src", &format!("{}/src/lib.rs", here.display())));
}

/// A directory with these links, and its real path. `TOP` in a destination stands for that.
fn with_links(links: &[(&str, &str)]) -> (tempfile::TempDir, String) {
    let directory = tempfile::tempdir().unwrap();
    let top = directory.path().canonicalize().unwrap().display().to_string();
    for (link, destination) in links {
        let link = Path::new(&top).join(link);
        std::fs::create_dir_all(link.parent().unwrap()).unwrap();
        std::os::unix::fs::symlink(destination.replace("TOP", &top), link).unwrap();
    }
    (directory, top)
}

#[test]
fn a_link_is_followed_wherever_it_is_in_a_pattern() {
    let (_directory, top) = with_links(&[
        ("db/15/main/wal", "../../../fast[1]"),
        ("link", "TOP/fast[1]"),
        ("chain", "link"),
        ("l[n]k", "link"),
        ("latest.log", "chain/1.seg"),
        ("circle", "circle"),
    ]);
    let covers = |pattern| covers(&format!("{top}/{pattern}"), &format!("{top}/fast[1]/1.seg"));
    for pattern in [
        "link",
        "chain/",
        "link/*.seg",
        "link/**",
        r"l\[n\]k",
        "latest.log",
        "*.log",
        "db/*/main/wal",
        "db/**/wal/*",
        "{absent,db/15/{x,main}/wal}/1.*",
        "db/../link/1.seg",
        "db",
        "db/**",
        "d*/",
    ] {
        assert!(covers(pattern), "{pattern}");
    }
    for pattern in ["link/*.idx", "link/*/*", "db/*", "db/*/main/*", "circle/*"] {
        assert!(!covers(pattern), "{pattern}");
    }
}

#[test]
fn a_directory_covers_links_below_its_links_but_not_one_back_up() {
    let (_directory, top) = with_links(&[
        ("db/a/b", "../../second"),
        ("second/c", "../file"),
        ("second/d", "../db"),
        ("db/up", ".."),
    ]);
    let covers = |file| covers(&format!("{top}/db"), &format!("{top}/{file}"));
    assert_eq!(["second/x", "file", "other"].map(covers), [true, true, false]);
}

#[test]
fn a_symbol_covers_the_compilers_copies_of_its_function() {
    let rules = load("[[rule]]\nsymbol = 'rd'\npolicy = 'none'").unwrap();
    let holds = |symbol| rules.pin(subject("db", b"", Some(&stack(&[symbol])))).is_some();
    for symbol in ["rd", "rd.cold", "rd.isra.0.cold", "rd.constprop.1", "rd(int) [clone .part.0]"] {
        assert!(holds(symbol), "{symbol}");
    }
    assert_eq!(["rd.run", "rd.colder", "rd.part.Reader.run"].map(holds), [false; 3]);
}

#[test]
fn what_is_not_yet_known_withholds_advice() {
    let rules = load(SAMPLE).unwrap();
    assert_eq!(rules.pin(subject("cat", b"", None)), Some(Policy::None));
    assert_eq!(rules.pin(subject("postgres", b"/db/table", None)), Some(Policy::None));
    assert_eq!(rules.pin(subject("cat", b"/db/table", None)), None);

    let cut_short = SharedStack { failure: Some(StackFailure::TooDeep), ..stack(&["read"]) };
    assert_eq!(rules.pin(subject("postgres", b"/db/table", Some(&cut_short))), None);
    let exclusion = load("[[rule]]\nsymbol = 'commit'\npolicy = 'none'").unwrap();
    assert_eq!(exclusion.pin(subject("db", b"", Some(&cut_short))), Some(Policy::None));
    assert_eq!(exclusion.pin(subject("db", b"", Some(&stack(&["read"])))), None);
}

#[test]
fn mistakes_are_refused_with_line_and_cause() {
    let nested = format!("path = '{}a{}'", "{".repeat(300), "}".repeat(300));
    for (line, cause) in [
        (&b"comand = 'x'"[..], "unknown key `comand`"),
        (b"path = '/db/[a'", "bad pattern"),
        (b"path = 'db/*'", "relative path"),
        (b"path = []", "list is empty"),
        (b"path = ['/db', 7]", "expected a string"),
        (b"command = '/usr/bin/dd'", "leave out its directory"),
        (b"cgroup = '/sys/fs/cgroup/batch'", "give a cgroup's name"),
        (b"cgroup = 'system.slice/cron.service'", "give a cgroup's name"),
        (b"symbol = ''", "empty"),
        (b"symbol = 7", "expected a string"),
        (b"path = '/caf\xe9'", "UTF-8"),
        (nested.as_bytes(), "split the rule"),
    ] {
        let error = load([b"[[rule]]\r\npolicy = 'mru'\r\n", line].concat()).unwrap_err();
        let error = error.to_string();
        assert!(error.contains("line 3: ") && error.contains(cause), "{error}");
    }
    let list = |patterns: &str| format!("[[rule]]\npolicy = 'mru'\npath = [{patterns}]");
    for (text, cause) in [
        ("[[rule]]\npolicy = 'lru'", "line 2: unknown policy \"lru\"; use mru"),
        ("[[rule]]\nreadahead = 'on'", "line 2: unknown readahead"),
        ("\n[[rule]]\npath = '*'", "line 2: missing key `policy`"),
        ("[rule]\npolicy = 'mru'", "line 1: start each rule with [[rule]]"),
        (&"[[rule]]\npolicy = 'mru'\n".repeat(257), "more than 256"),
        (&list("\n'/db',\n'db/*',\n"), "line 5: a relative path"),
        (&list(&"'a',".repeat(1025)), "more than 1024 patterns"),
        (&"#".repeat(300 << 10), "at most 256 KiB"),
    ] {
        assert!(load(text).unwrap_err().to_string().contains(cause), "{cause}");
    }
}

proptest! {
    #[test]
    fn any_pattern_loads_or_is_refused_in_one_line(pattern in r"[\[\]{},*?!^/\\a-cé-]{1,12}") {
        match load(format!("[[rule]]\npolicy = 'mru'\npath = '{pattern}'")) {
            Ok(rules) => prop_assert!(!rules.is_empty()),
            Err(error) => prop_assert!(error.to_string().contains("line 3")),
        }
    }
}

#[test]
fn a_rule_on_a_cgroup_or_a_pod_applies_there_alone_and_waits_for_the_name() {
    let rules = load(
        "[[rule]]\nnamespace = 'shop'\npod = 'db-*'\npolicy = 'mru'\n\
         [[rule]]\ncgroup = ['/batch/', 'backup@*.service']\npolicy = 'drop-first'\n",
    )
    .unwrap();
    let pin = |path: &str, pod: Option<[&str; 2]>| {
        let [namespace, pod] = [0, 1].map(|index| pod.map(|it| it[index].as_bytes().into()));
        let names =
            CgroupNames { path: path.as_bytes().into(), namespace, pod, ..Default::default() };
        rules.pin(Subject { cgroup: Some(&names), ..subject("db", b"", None) })
    };
    assert_eq!(pin("/kubepods/a", Some(["shop", "db-0"])), Some(Policy::Mru));
    assert_eq!(pin("/kubepods/a", Some(["test", "db-0"])), None);
    assert_eq!(pin("/kubepods/a", None), Some(Policy::None));
    assert_eq!(pin("/batch/nightly/1", None), Some(Policy::DropFirst));
    assert_eq!(pin("/system.slice/backup@home.service/tar", None), Some(Policy::DropFirst));
    assert_eq!(pin("/batches", None), None);
}

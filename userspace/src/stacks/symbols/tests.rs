use std::fs;
use std::io::Write;
use std::os::unix::fs::FileExt;
use std::process::Command;

use object::read::elf::SectionHeader;
use proptest::prelude::*;

use super::*;

const SOURCE: &str = "\
extern void sink(void);
static inline __attribute__((always_inline)) void helper(void) {
    sink();
}
void exported(void) { sink(); sink(); }
__attribute__((visibility(\"hidden\"))) void concealed(void) {
    helper();
    sink();
}
void mangled(void) __asm__(\"_ZN5table4scanEv\");
void mangled(void) { sink(); }
";

/// A shared library, built from the source above and then changed by a shell script.
struct Library {
    directory: tempfile::TempDir,
    /// The return address of the call in `helper`.
    offset: u64,
}

impl Library {
    fn build(flags: &str, script: &str) -> Self {
        Self::build_from(SOURCE, flags, script)
    }

    fn build_from(source: &str, flags: &str, script: &str) -> Self {
        let mut library = Self { directory: tempfile::tempdir().unwrap(), offset: 0 };
        fs::write(library.directory.path().join("lib.c"), source).unwrap();
        library
            .shell(&format!("cc -g -O1 -fPIC -shared {flags} lib.c -o lib.so && cp lib.so whole"));
        let listing = library.shell("objdump --disassemble=concealed lib.so");
        let after_call = listing.lines().skip_while(|line| !line.contains("call")).nth(1).unwrap();
        let (address, _) = after_call.trim().split_once(':').unwrap();
        library.offset = u64::from_str_radix(address, 16).unwrap();
        library.shell(script);
        library
    }

    fn shell(&self, script: &str) -> String {
        let mut shell = Command::new("sh");
        let output = shell.args(["-ec", script]).current_dir(&self.directory).output().unwrap();
        assert!(output.status.success(), "{script}: {output:?}");
        String::from_utf8(output.stdout).unwrap()
    }

    fn module(&self) -> Module {
        let path = self.directory.path().join("lib.so");
        let file = File::open(&path).unwrap();
        Module {
            path: path.as_os_str().as_encoded_bytes().into(),
            version: Version::of(&file).unwrap(),
            file: file.into(),
            build_id: None,
            view: View::of(std::process::id()).unwrap().into(),
        }
    }

    fn describe(&self) -> Vec<String> {
        let frames = Symbolizer::default().frames(&self.module(), self.offset, true);
        assert!(frames.iter().all(|frame| frame.offset == self.offset));
        assert!(frames.iter().rev().enumerate().all(|(depth, frame)| frame.inlined == (depth > 0)));
        let describe = |frame: &Frame| {
            assert!(frame.file.as_ref().is_none_or(|file| file.ends_with(b"/lib.c")));
            format!("{}:{}", frame.symbol.as_deref().unwrap_or("?"), frame.line.unwrap_or(0))
        };
        frames.iter().map(describe).collect()
    }

    fn name_at(&self, symbol: &str) -> Option<Arc<str>> {
        let line = self.shell(&format!("nm whole | grep {symbol}"));
        let offset = u64::from_str_radix(&line[..16], 16).unwrap();
        Symbolizer::default().frames(&self.module(), offset, false).pop().unwrap().symbol
    }
}

const WITH_LINES: [&str; 2] = ["helper:3", "concealed:7"];
const SPLIT: &str = "objcopy --only-keep-debug --compress-debug-sections lib.so lib.debug
    strip lib.so; objcopy --add-gnu-debuglink=lib.debug lib.so";

#[test]
fn inlined_functions_come_first_with_their_lines() {
    assert_eq!(Library::build("", "").describe(), WITH_LINES);
    assert_eq!(Library::build("-gdwarf-4 -gz", "").describe(), WITH_LINES);
    assert_eq!(Library::build("", "strip --strip-debug lib.so").describe(), ["concealed:0"]);
}

#[test]
fn a_stripped_binary_names_only_what_it_exports() {
    let library = Library::build("", "strip lib.so");
    assert_eq!(library.describe(), ["?:0"]);
    assert_eq!(library.name_at("exported").as_deref(), Some("exported"));
    assert_eq!(library.name_at("scan").as_deref(), Some("table::scan()"));
}

#[test]
fn a_c_name_is_not_taken_for_a_mangled_type() {
    for name in ["rd", "f", "Pi", "Ss"] {
        for script in ["", "strip lib.so"] {
            let library = Library::build(&format!("-Dexported={name}"), script);
            assert_eq!(library.name_at(&format!("-w {name}")).as_deref(), Some(name));
        }
    }
}

#[test]
fn a_binary_that_was_written_over_lends_no_names_and_a_deleted_one_keeps_its_own() {
    let other = "cc -g -O1 -fPIC -shared -Dconcealed=different lib.c -o other";
    for (change, name) in [
        ("cp other lib.so", None),
        ("touch -r lib.so other; truncate -r lib.so other; cp -p other lib.so", None),
        ("mv other lib.so", Some("concealed")),
    ] {
        let library = Library::build("-Wl,--build-id", &format!("{other}; touch -d @1 lib.so"));
        let mut module = library.module();
        module.build_id = Elf::parse(module.file.clone()).unwrap().build_id();
        library.shell(change);
        let frame = Symbolizer::default().frames(&module, library.offset, true).pop().unwrap();
        assert_eq!(frame.symbol.as_deref(), name, "{change}");
    }
}

#[test]
fn a_separate_debug_file_is_used_only_if_it_belongs() {
    for flags in ["-Wl,--build-id", "-Wl,--build-id=none"] {
        let library = Library::build(flags, SPLIT);
        assert_eq!(library.describe(), WITH_LINES);
        library.shell("mkdir .debug; mv lib.debug .debug");
        assert_eq!(library.describe(), WITH_LINES);
        library.shell(&format!("cc -g -O0 -fPIC -shared {flags} lib.c -o .debug/lib.debug"));
        assert_eq!(library.describe(), ["?:0"]);
    }
}

#[test]
fn symbols_that_are_packed_inside_a_stripped_binary_are_used_beside_those_that_it_exports() {
    let pack = "objcopy --only-keep-debug lib.so small; objcopy -S -K concealed small; xz small; strip lib.so";
    let add = "objcopy --add-section .gnu_debugdata=small.xz lib.so";
    let library = Library::build("", &format!("{pack}; {add}"));
    assert_eq!(library.describe(), ["concealed:0"]);
    assert_eq!(library.name_at("exported").as_deref(), Some("exported"));

    let cut = Library::build("", &format!("{pack}; truncate -s 200 small.xz; {add}"));
    let mut symbolizer = Symbolizer::default();
    assert_eq!(symbolizer.frames(&cut.module(), cut.offset, true)[0].symbol, None);
    assert_eq!(*symbolizer.failures.lock(), [(NameFailure::MalformedTable, 1)].into());
}

#[test]
fn a_damaged_go_table_gives_bounded_names_or_none() {
    if Command::new("go").arg("version").output().is_err() {
        return assert!(std::env::var_os("CI").is_none(), "this test needs go");
    }
    let source = concat!(env!("CARGO_MANIFEST_DIR"), "/../tests/programs/reader.go");
    let build =
        format!("GOCACHE=$PWD/cache GOPATH=$PWD/go go build -ldflags=-s -o reader {source}");
    let directory = Library::build("", &build).directory;
    let file = Arc::new(
        File::options().read(true).write(true).open(directory.path().join("reader")).unwrap(),
    );
    let elf = Elf::parse(file.clone()).unwrap();
    let code = GoTable::find(&elf).unwrap().code;
    let names = |table: &GoTable| {
        let frames =
            code.clone().step_by(1 << 13).filter_map(|address| table.frames(&file, address));
        Vec::from_iter(frames.flatten().map(|frame| frame.symbol.unwrap()))
    };
    assert!(names(&GoTable::find(&elf).unwrap()).iter().filter(|it| it.contains('.')).count() > 40);
    let mut rng = fastrand::Rng::with_seed(1);
    for section in [".gopclntab", ".noptrdata"].repeat(20) {
        let (start, size) = elf.section(section).unwrap().file_range(object::LittleEndian).unwrap();
        for _ in 0..size / 2000 {
            file.write_all_at(&[rng.u8(..)], start + rng.u64(..size)).unwrap();
        }
        let found = GoTable::find(&elf).as_ref().map(names).unwrap_or_default();
        assert!(found.iter().all(|name| (1..=MAX_NAME_BYTES).contains(&name.len())));
    }
}

#[test]
fn a_build_id_is_found_without_the_table_of_sections() {
    let library = Library::build("-Wl,--build-id=0x0a0b0c0d", "");
    for script in ["", "printf '\\0\\0' | dd of=lib.so bs=1 seek=60 conv=notrunc"] {
        library.shell(script);
        assert_eq!(
            *Elf::parse(library.module().file).unwrap().build_id().unwrap(),
            [10, 11, 12, 13]
        );
    }
}

#[test]
fn a_link_to_a_pipe_does_not_block() {
    let pipes = "rm lib.debug; mkfifo lib.debug lib.so.dwp";
    assert_eq!(Library::build("", &format!("{SPLIT}; {pipes}")).describe(), ["?:0"]);
    let links = "mkfifo pipe lib.so.dwp; printf '%s\\0%020d' $PWD/pipe 0 > link
        objcopy --add-section .gnu_debugaltlink=link --add-section .gnu_debuglink=link lib.so";
    assert_eq!(Library::build("", links).describe(), WITH_LINES);
}

#[test]
fn names_that_dwz_moved_to_a_shared_file_are_found() {
    if Command::new("dwz").arg("--version").output().is_err() {
        assert!(std::env::var_os("CI").is_none(), "this test needs dwz");
        return;
    }
    let library = Library::build("", "cp lib.so twin.so; dwz -m $PWD/shared lib.so twin.so");
    assert_eq!(library.describe(), WITH_LINES);
    library.shell("rm shared");
    assert!(library.describe().last().unwrap().starts_with("concealed:"));
}

#[test]
fn debug_information_too_large_to_copy_is_read_in_place_unless_others_can_change_it() {
    let pad = "objcopy --dump-section .debug_str=strings lib.so; truncate -s 40M strings
        objcopy --update-section .debug_str=strings lib.so";
    let library = Library::build("", pad);
    assert_eq!(library.describe(), WITH_LINES);
    library.shell("chmod a+w lib.so");
    assert_eq!(library.describe(), ["concealed:0"]);
}

#[test]
fn a_binary_truncated_while_in_use_raises_no_signal() {
    let library = Library::build("", "");
    let module = library.module();
    let mut binary = Binary::load(&module).unwrap();
    assert!(binary.frames(&module, library.offset, None).is_some());
    library.shell(": > lib.so");
    assert_eq!(binary.frames(&module, library.offset - 1, None).unwrap().len(), 2);
    assert_eq!(library.describe(), ["?:0"]);
}

#[test]
fn very_deep_inlining_is_not_parsed_in_a_file_that_others_can_change() {
    assert_eq!(Library::build("", "chmod a+w lib.so").describe(), WITH_LINES);
    let link = |n| {
        format!("static inline __attribute__((always_inline)) void f{n}() {{ f{}(); }}\n", n - 1)
    };
    let chain: String = (1..=210).map(link).collect();
    let source = format!("void f0();\n{chain}void concealed() {{ f210(); f0(); }}");
    let library = Library::build_from(&source, "", "");
    assert_eq!(library.describe().len(), 33);
    library.shell("chmod a+w lib.so");
    assert_eq!(library.describe(), ["concealed:0"]);
}

#[test]
fn damage_costs_only_the_names() {
    let library = Library::build("", "");
    let whole = fs::read(library.directory.path().join("whole")).unwrap();
    let place = prop_oneof![0..1024usize, whole.len() - 5000..whole.len()];
    proptest!(|(damage in prop::collection::vec((place, any::<u8>()), 1..30))| {
        let mut bytes = whole.clone();
        damage.into_iter().for_each(|(index, byte)| bytes[index] = byte);
        fs::write(library.directory.path().join("lib.so"), bytes).unwrap();
        let frames = Symbolizer::default().frames(&library.module(), library.offset, true);
        prop_assert_eq!(frames.last().unwrap().offset, library.offset);
    });
}

#[test]
fn generated_code_is_named_from_a_growing_perf_map() {
    let name = format!("perf-{}.map", std::process::id());
    let mut map = tempfile::Builder::new().prefix(&name).rand_bytes(0).tempfile_in("/tmp").unwrap();
    let view = View::of(std::process::id()).unwrap();
    let mut symbolizer = Symbolizer::default();
    let mut name_at = |address| {
        let frame = symbolizer.jit_frame(&view, address);
        format!("{}+{}", frame.symbol.as_deref().unwrap_or("?"), frame.offset)
    };
    map.write_all(b"1000 20 old\nnonsense\n0x2000 0x10 void Scan.next()\r\n1000 8 ne").unwrap();
    assert_eq!([0x1004, 0x2000, 0x2010].map(&mut name_at), ["old+4", "void Scan.next()+0", "?+0"]);
    map.write_all(b"w\n").unwrap();
    assert_eq!([0x1004, 0x1008].map(&mut name_at), ["new+4", "old+8"]);
}

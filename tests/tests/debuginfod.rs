//! A stripped program is named from a debuginfod server, and a bad server costs only the names.

use std::io::{BufRead, BufReader, Write};
use std::net::{TcpListener, TcpStream};

use ampd_tests::programs::build;
use ampd_tests::{Ampd, MIB, Process, Report, Result, Scratch, ampd, live, run, wait_until};

fn stripped() -> Result<Scratch> {
    let scratch = Scratch::new()?;
    scratch.file("data", 4 * MIB)?;
    let script = "mkdir served; cc -O2 -g -Wl,--build-id -o served/reader $SOURCES/reader.c
                  strip -o reader served/reader";
    build(&scratch, script).map(|()| scratch)
}

fn profile(scratch: &Scratch, server: &str) -> Result<Report> {
    let mut reader = Process::spawn(&mut scratch.command("./reader"))?;
    let mut command = ampd();
    command
        .args(["--pid", &reader.id().to_string()])
        .env("DEBUGINFOD_URLS", server)
        .env("NO_PROXY", "127.0.0.1");
    let ampd = Ampd::spawn(command, None)?;
    reader.passes(4)?;
    Ok(ampd.stop()?.1)
}

#[test]
fn a_real_server_gives_names_and_lines_and_a_note_says_so_without_one() -> Result {
    let _live = live!("cc", "debuginfod", "curl");
    let scratch = stripped()?;
    let report = profile(&scratch, "")?;
    assert!(
        !report.busiest_on("data").calls("scan_file") && report.notes("DEBUGINFOD_URLS"),
        "{report}"
    );

    // It listens on every address, so it gets a network of its own with only loopback.
    let network = || -> Result {
        // SAFETY: this changes only the network namespace of the calling thread, which ends with the test.
        unsafe { rustix::thread::unshare_unsafe(rustix::thread::UnshareFlags::NEWNET) }?;
        build(&scratch, "ip link set lo up")?;
        let _server = Process::spawn(
            scratch
                .command("debuginfod")
                .args(["-F", "-d", ":memory:", "served"])
                .env_remove("DEBUGINFOD_URLS"),
        )?;
        let ask = "curl -fs --noproxy '*' -o /dev/null 127.0.0.1:8002/buildid/$(readelf -n reader | sed -n 's/.*Build ID: //p')/debuginfo";
        wait_until("the server's index", || Ok(run(&mut scratch.shell(ask))?.status.success()))?;
        let report = profile(&scratch, "http://127.0.0.1:8002/")?;
        let is_inlined = |it: &ampd_tests::report::Frame| {
            it.symbol.as_deref() == Some("read_block") && it.line.is_some()
        };
        assert!(report.busiest_on("data").stack.iter().any(is_inlined), "{report}");
        assert!(!report.notes("DEBUGINFOD_URLS"));
        Ok(())
    };
    std::thread::scope(|scope| scope.spawn(network).join().unwrap())
}

#[test]
fn a_wrong_file_or_a_server_that_hangs_gives_offsets_and_a_reason() -> Result {
    let _live = live!("cc");
    let scratch = stripped()?;
    build(&scratch, "cc -O0 -g -Wl,--build-id -Dscan_file=impostor -o other $SOURCES/reader.c")?;
    let other = std::fs::read(scratch.join("other"))?;
    for (reply, reason) in [(Some(other), "wrong_build_id"), (None, "server_failed")] {
        let listener = TcpListener::bind("127.0.0.1:0")?;
        let url = format!("http://{}", listener.local_addr()?);
        let answer = move |mut client: TcpStream| {
            BufReader::new(&client).lines().map_while(|it| it.ok()).find(String::is_empty);
            if let Some(file) = &reply {
                let head = format!(
                    "HTTP/1.1 200 OK\r\nConnection: close\r\nContent-Length: {}\r\n\r\n",
                    file.len()
                );
                client.write_all(&[head.as_bytes(), file].concat()).ok();
            }
            client
        };
        std::thread::spawn(move || Vec::from_iter(listener.incoming().flatten().map(answer)));
        let report = profile(&scratch, &url)?;
        let mut own =
            report.busiest_on("data").stack.iter().filter(|it| it.module.ends_with("/reader"));
        assert!(
            own.all(|it| it.symbol.is_none()) && report.through("__libc_start_main").stack_complete
        );
        assert!(
            report.json["health"]["names_failed"][reason].as_u64() > Some(0),
            "{}",
            report.json["health"]
        );
    }
    Ok(())
}

//! Borrowing a thread to change its mapping's readahead never hurts the target.

use std::process::Command;

use ampd_tests::keeper::{Keeper, build_careful, mapping_has, outcomes, start_ready};
use ampd_tests::{Frozen, MIB, Process, Result, Scratch, Signal, live, programs, wait_until};

struct Bench {
    scratch: Scratch,
}

impl Bench {
    fn new() -> Result<Self> {
        let scratch = Scratch::new()?;
        scratch.file("data", 32 * MIB)?;
        build_careful(&scratch).map(|()| Self { scratch })
    }

    fn start(&self, program: &str, arguments: &str) -> Result<(Process, Keeper)> {
        let mut command = self.scratch.command(self.scratch.join(program));
        let target = start_ready(command.arg("data").args(arguments.split_whitespace()))?;
        let keeper = Keeper::of(target.id(), &self.scratch.join("data"))?;
        Ok((target, keeper))
    }
}

/// Ends a target, which must have found nothing amiss, and returns what it printed.
fn finish(target: Process) -> Result<String> {
    assert!(target.has_exited()? || !mapping_has(target.id(), "data", "rr")?);
    target.signal(Signal::TERM)?;
    Ok(target.wait()?.succeeded()?.stdout)
}

fn toggles(keeper: &Keeper, times: usize) -> Result {
    let outcomes = outcomes(&keeper.toggle(times, &[])?.succeeded()?);
    let held = outcomes.iter().filter(|it| it.as_ref().is_ok_and(|held| !held.is_zero()));
    assert_eq!(held.count(), 2 * times, "{outcomes:?}");
    Ok(())
}

fn refuses(keeper: &Keeper, wrapper: &[&str], why: &str) -> Result {
    let outcomes = outcomes(&keeper.toggle(1, wrapper)?.succeeded()?);
    assert!(outcomes[0].as_ref().is_err_and(|it| it.contains(why)), "{outcomes:?}");
    Ok(())
}

/// Kills a keeper before each of its requests to ptrace in turn, until one gets through them all.
fn kill_at_every_step(keeper: &Keeper) -> Result {
    for step in 1.. {
        let inject = format!("inject=ptrace:signal=KILL:when={step}");
        let strace = ["strace", "-f", "-o", "/dev/null", "-e", "trace=ptrace", "-e", &inject];
        let killed = keeper.toggle(1, &strace)?;
        let restored = outcomes(&keeper.restore()?.succeeded()?);
        assert!(restored[0].is_ok(), "after step {step}: {restored:?}");
        if killed.status.success() {
            assert!(step > 12, "only {step} steps: {}", killed.stdout);
            break;
        }
    }
    Ok(())
}

#[test]
fn registers_signals_and_calls_are_unchanged() -> Result {
    let _live = live!("gcc");
    let bench = Bench::new()?;
    for (arguments, times) in
        [("8 fault", 150), ("2 spin", 8), ("3 sleep", 50), ("1 poll", 5), ("1 recv", 2)]
    {
        let (target, keeper) = bench.start("careful", arguments)?;
        toggles(&keeper, times)?;
        assert!(finish(target)?.ends_with("\n0 interruptions\n"), "{arguments}");
    }
    Ok(())
}

#[test]
fn a_write_that_is_half_done_is_not_cut_short() -> Result {
    let _live = live!("gcc");
    let bench = Bench::new()?;
    let (target, keeper) = bench.start("careful", "1 write")?;
    let call = || std::fs::read_to_string(format!("/proc/{}/syscall", target.id()));
    wait_until("the write", || Ok(call()?.contains(&format!(" {:#x} ", 32 * MIB))))?;
    refuses(&keeper, &[], "stopped safely")?;
    finish(target).map(drop)
}

#[test]
fn a_programs_code_is_left_alone() -> Result {
    let _live = live!("gcc");
    let bench = Bench::new()?;
    let (target, _) = bench.start("careful", "1 sleep")?;
    refuses(&Keeper::of(target.id(), &bench.scratch.join("careful"))?, &[], "code")?;
    finish(target).map(drop)
}

#[test]
fn a_kill_at_any_step_leaves_the_target_running_correctly() -> Result {
    let _live = live!("gcc", "strace");
    let bench = Bench::new()?;
    for arguments in ["4 fault", "1 spin", "2 sleep", "1 poll", "2 sleep allow-madvise"] {
        let (target, keeper) = bench.start("careful", arguments)?;
        kill_at_every_step(&keeper)?;
        finish(target)?;
    }
    Ok(())
}

#[test]
fn the_stacks_of_goroutines_are_left_alone() -> Result {
    let _live = live!("gcc", "go", "strace");
    let bench = Bench::new()?;
    programs::build(
        &bench.scratch,
        "GOCACHE=$PWD/cache CGO_ENABLED=0 go build -o in-go $SOURCES/careful.go",
    )?;
    let (target, keeper) = bench.start("in-go", "")?;
    toggles(&keeper, 50)?;
    kill_at_every_step(&keeper)?;
    finish(target).map(drop)
}

#[test]
fn a_seccomp_filter_is_asked_first() -> Result {
    let _live = live!("gcc");
    let bench = Bench::new()?;
    let (target, keeper) = bench.start("careful", "1 sleep allow-madvise")?;
    toggles(&keeper, 2)?;
    finish(target)?;
    let (target, keeper) = bench.start("careful", "1 sleep forbid-madvise")?;
    refuses(&keeper, &[], "seccomp filter would not allow")?;
    finish(target).map(drop)
}

#[test]
fn a_target_that_is_stopped_frozen_traced_or_out_of_reach_is_left_alone() -> Result {
    let _live = live!("gcc", "strace", "setpriv");
    let bench = Bench::new()?;
    let (target, keeper) = bench.start("careful", "1 sleep")?;
    let pid = target.id().to_string();
    let status_has =
        |words: &str| Ok(std::fs::read_to_string(format!("/proc/{pid}/status"))?.contains(words));

    target.signal(Signal::STOP)?;
    wait_until("the stop", || status_has("(stopped)"))?;
    refuses(&keeper, &[], "it is stopped")?;
    target.signal(Signal::CONT)?;

    let freezer = Frozen::new(target.id())?;
    refuses(&keeper, &[], "it is frozen")?;
    drop(freezer);

    let tracer = Process::spawn(Command::new("strace").args(["-o", "/dev/null", "-p", &pid]))?;
    wait_until("strace", || status_has("TracerPid:\t0").map(|it| !it))?;
    refuses(&keeper, &[], "debugger")?;
    tracer.signal(Signal::INT)?;
    tracer.wait()?;

    refuses(&keeper, &["setpriv", "--bounding-set=-all", "--inh-caps=-all"], "may not")?;
    finish(target).map(drop)
}

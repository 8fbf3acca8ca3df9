//! The tuner and the count of unused pages, beside the model of the kernel.

use std::collections::BTreeSet;

use ampd_policies::kernel::{Change, Kernel, Settings};
use ampd_policies::tuner::{Space, Stream, Switch, Tuner};
use ampd_policies::usage::Usage;
use ampd_policies::{Access, ContextId, FileId, PageRange, ProcessId, Reference, Sampling};
use fastrand::Rng;

const CACHE: u64 = 16_384;
const STREAM: Stream = (ProcessId(1), FileId(0xd6e8_feb8_6659_fd93));

struct Machine {
    kernel: Kernel,
    window: u64,
    tuner: Tuner,
    usage: Usage<()>,
    unused: i64,
    again: u64,
    switches: Vec<Switch>,
    /// The files whose readahead is off.
    off: BTreeSet<FileId>,
    /// Whether turning readahead off has any effect.
    obeys: bool,
    rng: Rng,
}

impl Machine {
    fn new(window: u64) -> Self {
        let mut kernel = Kernel::new(CACHE, Settings::linux(window));
        kernel.extend_file(STREAM.1, 8 * CACHE);
        let (mut tuner, mut usage) = (Tuner::default(), Usage::default());
        tuner.expect(Sampling::from(4));
        usage.expect(Sampling::from(4));
        Self {
            kernel,
            window,
            tuner,
            usage,
            unused: 0,
            again: 0,
            switches: vec![],
            off: BTreeSet::new(),
            obeys: true,
            rng: Rng::with_seed(1),
        }
    }

    fn touch(&mut self, access: Access, first: u64) {
        self.use_pages(access, PageRange { file: STREAM.1, first, pages: 1 });
    }

    fn use_pages(&mut self, access: Access, range: PageRange) {
        let (stream, context) = ((STREAM.0, range.file), ContextId::default());
        let sampling = Sampling::from(4);
        let reference =
            Reference { process: STREAM.0, range, access, sampling, ..Reference::default() };
        // A fault is reported before its pages come in, and a read after.
        if access == Access::Mapped {
            self.report(&reference);
        }
        let before = self.kernel.pages_read;
        match self.obeys && self.off.contains(&range.file) {
            true => self.kernel.prefetch(range),
            false => drop(self.kernel.access(&reference)),
        }
        let capacity = self.kernel.capacity;
        let space = Space { capacity, free: capacity - self.kernel.resident() };
        let inserted = self.kernel.changes.drain(..).filter_map(|change| match change {
            Change::Inserted(range, _) => Some(range),
            _ => None,
        });
        // The probes report neighbouring folios as one run.
        let mut runs = Vec::from_iter(inserted);
        runs.dedup_by(|next, run| {
            let continues = run.end() == next.first;
            run.pages += if continues { next.pages } else { 0 };
            continues
        });
        for range in runs {
            self.tuner.read_in(STREAM.0, context, range, self.window, space);
            let arrival = self.usage.read_in(range, ());
            (self.unused, self.again) =
                (self.unused + arrival.unused as i64, self.again + arrival.again);
        }
        let read = self.kernel.pages_read - before;
        if read > 0
            && let Some(switch) = self.tuner.missed(stream, context, read, space)
        {
            match switch {
                Switch::Off => self.off.insert(range.file),
                Switch::On => self.off.remove(&range.file),
            };
            self.switches.push(switch);
            self.tuner.settle(stream, true);
        }
        if access == Access::Read {
            self.report(&reference);
        }
    }

    fn report(&mut self, reference: &Reference) {
        self.tuner.referenced(reference);
        self.usage.referenced(reference, |(), pages| self.unused -= pages as i64);
    }

    /// Reads `count` new files of `pages` pages in turns, four pages at a time.
    fn merge(&mut self, count: usize, pages: u64) {
        let files = Vec::from_iter((0..count).map(|_| FileId(self.rng.u64(..))));
        files.iter().for_each(|&file| self.kernel.extend_file(file, pages));
        for first in (0..pages).step_by(4) {
            for &file in &files {
                self.use_pages(Access::Read, PageRange { file, first, pages: 4 });
            }
        }
    }

    /// Uses `run` pages in a row at each of `count` random places.
    fn probe(&mut self, access: Access, within: u64, run: u64, count: u64) {
        for _ in 0..count {
            let first = self.rng.u64(..within - run);
            (first..first + run).for_each(|page| self.touch(access, page));
        }
    }
}

#[test]
fn random_faults_lose_their_readahead_before_the_cache_is_full_and_a_scan_gets_it_back() {
    for window in [32, 128] {
        let [mut machine, alone] =
            compare(window, |it| it.probe(Access::Mapped, 4 * CACHE, 1, 8000));
        assert_eq!(machine.switches, [Switch::Off]);
        assert!(machine.kernel.pages_read < CACHE, "{}", machine.kernel.pages_read);
        let (saved, alone) = (
            machine.tuner.saved(STREAM).unwrap(),
            alone.kernel.pages_read - machine.kernel.pages_read,
        );
        assert!(saved.abs_diff(alone) < alone / 4, "{saved}, against {alone}");
        (5 * CACHE..5 * CACHE + 64).for_each(|page| machine.touch(Access::Mapped, page));
        assert_eq!(machine.switches, [Switch::Off], "one record is no scan");
        (6 * CACHE..6 * CACHE + 512).for_each(|page| machine.touch(Access::Mapped, page));
        assert_eq!(machine.switches, [Switch::Off, Switch::On]);
    }
}

#[test]
fn readahead_stays_on_where_it_is_used_or_the_data_fits() {
    for access in [Access::Mapped, Access::Read] {
        for (within, run, count) in [(CACHE * 3 / 4, 1, 20_000), (8 * CACHE, 200, 400)] {
            let mut machine = Machine::new(128);
            machine.probe(access, within, run, count);
            assert_eq!(machine.switches, [], "{access:?} in runs of {run}");
        }
    }
}

#[test]
fn more_memory_brings_readahead_back() {
    let mut machine = Machine::new(128);
    machine.probe(Access::Mapped, 4 * CACHE, 1, 2000);
    machine.kernel.capacity = 8 * CACHE;
    machine.probe(Access::Mapped, 4 * CACHE, 1, 8000);
    assert_eq!(machine.switches, [Switch::Off, Switch::On]);
}

#[test]
fn reads_in_pairs_lose_their_readahead_and_a_scan_gets_it_back() {
    let mut machine = Machine::new(32);
    machine.probe(Access::Read, 6 * CACHE, 2, 8000);
    assert_eq!(machine.switches, [Switch::Off]);
    (7 * CACHE..8 * CACHE).for_each(|page| machine.touch(Access::Read, page));
    assert_eq!(machine.switches, [Switch::Off, Switch::On]);
}

/// The same work with the tuner, and with the kernel alone.
fn compare(window: u64, work: impl Fn(&mut Machine)) -> [Machine; 2] {
    [true, false].map(|obeys| {
        let mut machine = Machine { obeys, ..Machine::new(window) };
        work(&mut machine);
        machine
    })
}

#[test]
fn files_that_are_each_used_briefly_follow_their_context_off_and_on_again() {
    for (count, pages) in [(400, 200), (300, 1024)] {
        let [mut tuned, alone] = compare(128, |machine| machine.merge(count, pages));
        let [read, alone] = [&tuned, &alone].map(|it| it.kernel.pages_read);
        assert!(read < alone * 7 / 10, "{count} files: {read} against {alone}");
        assert!(!tuned.switches.contains(&Switch::On), "{count} files");

        (0..20).for_each(|_| tuned.merge(1, 256));
        tuned.switches.clear();
        (0..20).for_each(|_| tuned.merge(1, 256));
        assert_eq!(tuned.switches, [], "one file at a time");
    }
}

#[test]
fn a_merge_whose_readahead_fits_keeps_it() {
    let mut machine = Machine::new(32);
    (0..4).for_each(|_| machine.merge(100, 400));
    assert_eq!(machine.switches, []);
}

#[test]
fn the_saving_is_never_overstated() {
    for window in [32, 128, 2048] {
        for (tenths, skew) in [(11, 1), (15, 1), (20, 1), (40, 1), (20, 3), (70, 3), (70, 8)] {
            for scans in [false, true] {
                let within = CACHE * tenths / 10;
                let [tuned, alone] = compare(window, |machine| {
                    for _ in 0..(400_000 / window).max(2000) {
                        let page = (machine.rng.f64().powi(skew) * within as f64) as u64;
                        machine.touch(Access::Mapped, page);
                    }
                    (0..within)
                        .filter(|_| scans)
                        .for_each(|page| machine.touch(Access::Mapped, page));
                });
                let [claimed, unchanged] =
                    [&tuned, &alone].map(|it| it.tuner.saved(STREAM).unwrap());
                let (read, alone) = (tuned.kernel.pages_read, alone.kernel.pages_read);
                let case = format!("{window} {tenths} {skew} {scans}: {read} against {alone}");
                assert!(
                    claimed <= alone.saturating_sub(read) * 5 / 4 + alone / 20,
                    "{case}, {claimed} claimed"
                );
                assert!(unchanged <= alone / 20, "{case}, {unchanged} claimed for no change");
            }
        }
    }
}

#[test]
fn readahead_comes_back_when_hot_pages_are_evicted_for_want_of_it() {
    let mut machine = Machine::new(8);
    machine.probe(Access::Mapped, 4 * CACHE, 1, 4000);
    assert_eq!(machine.switches, [Switch::Off]);
    let other = FileId(7);
    machine.kernel.extend_file(other, 1 << 30);
    for first in (0..8 * CACHE).step_by(4) {
        machine.use_pages(Access::Read, PageRange { file: other, first, pages: 4 });
        (0..2).for_each(|_| {
            let page = machine.rng.u64(..CACHE / 64) * 64;
            machine.touch(Access::Mapped, page);
        });
    }
    assert_eq!(machine.switches[..2], [Switch::Off, Switch::On]);
}

#[test]
fn a_loop_leaves_nothing_unused_and_reads_all_but_its_first_pass_again() {
    for access in [Access::Mapped, Access::Read] {
        let mut machine = Machine::new(32);
        (0..3).flat_map(|_| 0..8 * CACHE).for_each(|page| machine.touch(access, page));
        assert!(
            machine.unused.unsigned_abs() < machine.kernel.pages_read / 200,
            "{}",
            machine.unused
        );
        assert!(machine.again.abs_diff(16 * CACHE) < CACHE / 2, "{}", machine.again);
        assert!(machine.usage.reused_pages().abs_diff(8 * CACHE) < CACHE / 16);
    }
}

#[test]
fn sparse_faults_leave_all_but_their_own_pages_unused() {
    let mut machine = Machine::new(32);
    (1..100).for_each(|step| machine.touch(Access::Mapped, step * 101));
    assert_eq!((machine.kernel.pages_read, machine.again), (99 * 32, 0));
    assert!(machine.unused.abs_diff(99 * 31) < 200, "{}", machine.unused);
}

//! The tuner and the count of unused pages, beside the model of the kernel.

use ampd_policies::kernel::{Change, Kernel, Settings};
use ampd_policies::tuner::{Space, Stream, Switch, Tuner};
use ampd_policies::usage::Usage;
use ampd_policies::{Access, FileId, PageRange, ProcessId, Reference, Sampling};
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
            rng: Rng::with_seed(1),
        }
    }

    fn touch(&mut self, access: Access, first: u64) {
        let range = PageRange { file: STREAM.1, first, pages: 1 };
        let sampling = Sampling::from(4);
        let reference =
            Reference { process: STREAM.0, range, access, sampling, ..Reference::default() };
        // A fault is reported before its pages come in, and a read after.
        if access == Access::Mapped {
            self.report(&reference);
        }
        match self.switches.last() {
            Some(Switch::Off) => self.kernel.prefetch(range),
            _ => drop(self.kernel.access(&reference)),
        }
        let capacity = self.kernel.capacity;
        let space = Space { capacity, free: capacity - self.kernel.resident() };
        let mut has_missed = false;
        for change in std::mem::take(&mut self.kernel.changes) {
            if let Change::Inserted(range, _) = change {
                self.tuner.read_in(STREAM.0, range, self.window, space);
                let arrival = self.usage.read_in(range, ());
                (self.unused, self.again) =
                    (self.unused + arrival.unused as i64, self.again + arrival.again);
                has_missed = true;
            }
        }
        if has_missed && let Some(switch) = self.tuner.missed(STREAM, space) {
            self.switches.push(switch);
            self.tuner.settle(STREAM, true);
        }
        if access == Access::Read {
            self.report(&reference);
        }
    }

    fn report(&mut self, reference: &Reference) {
        self.tuner.referenced(reference);
        self.usage.referenced(reference, |(), pages| self.unused -= pages as i64);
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
        let mut machine = Machine::new(window);
        machine.probe(Access::Mapped, 4 * CACHE, 1, 8000);
        assert_eq!(machine.switches, [Switch::Off]);
        assert!(machine.kernel.pages_read < CACHE, "{}", machine.kernel.pages_read);
        let (saved, alone) = (machine.tuner.saved(STREAM).unwrap(), 8000 * window * 3 / 4);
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

//! Reading ahead, against a disk that carries out every order before the reader's next step.

use std::collections::HashSet;

use ampd_policies::ahead::{
    Ahead, Conditions, Entry, Fetch, Files, Latency, Listing, Pacer, Path, Reader,
};
use ampd_policies::{Access, FileId, PageRange};
use fastrand::Rng;
use itertools::Itertools;

const LATENCY: f64 = 0.001;
const AMPLE: u64 = 1 << 20;

/// Each file's path and size. Its number is its ID.
struct Filesystem(Vec<(String, u64)>);

impl Files for Filesystem {
    fn pages(&self, file: FileId) -> u64 {
        self.0[file.0 as usize].1
    }

    fn path(&self, file: FileId) -> Option<Path> {
        Some(self.0[file.0 as usize].0.as_bytes().into())
    }
}

impl Filesystem {
    fn list(&self, directory: &[u8]) -> Listing {
        let prefix = format!("{}/", str::from_utf8(directory).unwrap());
        let entries = self.0.iter().filter_map(|(path, pages)| {
            let mut parts = path.strip_prefix(&prefix)?.split('/');
            let name = parts.next()?.as_bytes().into();
            Some(Entry { name, inode: 0, pages: parts.next().is_none().then_some(*pages) })
        });
        Listing::Entries(entries.unique_by(|it| it.name.clone()).collect())
    }
}

struct Machine {
    ahead: Ahead,
    files: Filesystem,
    conditions: Conditions,
    cached: HashSet<(u64, u64)>,
    waits: u64,
    fetched: u64,
}

impl Machine {
    fn new(files: Vec<(String, u64)>, free: u64) -> Self {
        let conditions = Conditions {
            now: 0.0,
            latency: LATENCY,
            slot_seconds: LATENCY / 12.0,
            capacity: AMPLE,
            free,
        };
        Self {
            ahead: Ahead::default(),
            files: Filesystem(files),
            conditions,
            cached: HashSet::new(),
            waits: 0,
            fetched: 0,
        }
    }

    fn with_file(pages: u64, free: u64) -> Self {
        Self::new(vec![("/data".into(), pages)], free)
    }

    fn with_tree(directories: u64, files_in_each: u64, pages: u64, free: u64) -> Self {
        let path = |it| format!("/tree/{}/{}/{it}", it / files_in_each / 8, it / files_in_each);
        Self::new((0..directories * files_in_each).map(|it| (path(it), pages)).collect(), free)
    }

    fn read(&mut self, file: u64, first: u64, pages: u64) {
        let (by, range) =
            (Reader::default(), PageRange { file: FileId(file), first, pages: pages as u32 });
        self.ahead.update(self.conditions);
        if (first..first + pages).filter(|&page| self.cached.insert((file, page))).count() > 0 {
            (self.waits, self.conditions.now) = (self.waits + 1, self.conditions.now + LATENCY);
            self.ahead.missed(by, range, &self.files);
            self.ahead.waited(by, range.file, LATENCY, &self.files);
        }
        self.ahead.used(by, range, Access::Read, &self.files);
        while let orders @ [_, ..] = &self.ahead.take_orders(0)[..] {
            orders.iter().for_each(|order| self.carry_out(&order.fetch));
        }
    }

    fn carry_out(&mut self, fetch: &Fetch) {
        let (file, pages) = match fetch {
            Fetch::Pages(range) => (range.file.0, range.first..range.end()),
            Fetch::File(path, pages) => (
                self.files.0.iter().position(|it| it.0.as_bytes() == &**path).unwrap() as u64,
                0..*pages,
            ),
            Fetch::Directory { path, .. } => return self.ahead.listed(path, self.files.list(path)),
        };
        self.fetched += pages.filter(|&page| self.cached.insert((file, page))).count() as u64;
    }

    #[track_caller]
    fn expect(&self, most_waits: u64, most_fetched: u64) {
        assert!(
            self.waits <= most_waits && self.fetched <= most_fetched,
            "{} {}",
            self.waits,
            self.fetched
        );
    }
}

fn shuffled(count: u64) -> Vec<u64> {
    let mut numbers = Vec::from_iter(0..count);
    Rng::with_seed(1).shuffle(&mut numbers);
    numbers
}

#[test]
fn a_reader_that_goes_either_way_or_by_a_stride_soon_stops_waiting_with_no_free_memory() {
    for (step, pages) in [(4, 4), (-4, 4), (32, 32), (16, 1), (-16, 1), (900, 2), (-900, 2)] {
        let mut machine = Machine::with_file(2_000_000, 0);
        (0..1000).for_each(|it| machine.read(0, 1_000_000_u64.strict_add_signed(it * step), pages));
        machine.expect(12, 1000 * pages + 1500);
    }
}

#[test]
fn long_records_in_no_order_are_fetched_to_their_usual_length_and_no_further() {
    let mut machine = Machine::with_file(AMPLE * 4, 0);
    for record in &shuffled(2048)[..100] {
        (0..512).step_by(32).for_each(|page| machine.read(0, record * 2048 + page, 32));
    }
    machine.expect(130, 100 * 512 + 3 * 1024);
}

#[test]
fn short_of_memory_it_fetches_less_and_less_of_what_goes_unused() {
    let [trusting, checked] = [false, true].map(|is_reviewed| {
        let (mut machine, mut lengths) = (Machine::with_file(AMPLE * 8, 0), Rng::with_seed(1));
        for record in &shuffled(2048)[..200] {
            (0..lengths.u64(100..400))
                .step_by(32)
                .for_each(|page| machine.read(0, record * 4096 + page, 32));
            if is_reviewed {
                machine.ahead.review(machine.fetched, machine.fetched / 2);
            }
        }
        machine.fetched
    });
    assert!(checked < trusting / 3, "{checked} {trusting}");
}

#[test]
fn a_route_is_followed_from_its_second_pass() {
    let mut machine = Machine::with_file(AMPLE * 4, 0);
    for _ in 0..2 {
        (machine.cached, machine.waits) = Default::default();
        shuffled(1000).iter().for_each(|place| machine.read(0, place * 4000, 3));
    }
    machine.expect(20, 3200);
}

#[test]
fn a_file_is_bought_once_waiting_has_cost_as_much_and_only_into_free_memory() {
    for (free, reads, most_waits, most_fetched) in
        [(AMPLE, 3000, 600, 50_000), (AMPLE, 400, 400, 200), (100_000, 3000, 3000, 500)]
    {
        let mut machine = Machine::with_file(50_000, free);
        shuffled(50_000)[..reads].iter().for_each(|&page| machine.read(0, page, 1));
        machine.expect(most_waits, most_fetched);
    }
}

#[test]
fn old_waits_buy_nothing() {
    let mut machine = Machine::with_file(50_000, AMPLE);
    for &page in &shuffled(50_000)[..1500] {
        machine.conditions.now += 1.0;
        machine.read(0, page, 1);
    }
    machine.expect(1500, 200);
}

#[test]
fn a_tree_is_followed_in_its_readers_order_with_no_free_memory() {
    let by_name =
        (0..1200_u64).sorted_by_key(|it| [it / 48, it / 6, *it].map(|part| part.to_string()));
    for order in [Vec::from_iter(0..1200), by_name.collect()] {
        let mut machine = Machine::with_tree(200, 6, 3, 0);
        order.iter().for_each(|&file| machine.read(file, 0, 3));
        machine.expect(30, 3600);
    }
}

#[test]
fn of_large_files_no_more_is_fetched_than_their_reader_takes() {
    let mut machine = Machine::with_tree(4, 200, 5000, AMPLE);
    (0..800).for_each(|file| machine.read(file, 0, 1));
    machine.expect(30, 800);
}

#[test]
fn directories_are_bought_by_a_reader_of_all_their_files_and_not_by_one_of_few() {
    for (directories, reads, most_waits, most_fetched) in
        [(40, 2000, 600, 20_000), (1000, 2000, 1300, 20_000), (40, 60, 60, 500)]
    {
        let mut machine = Machine::with_tree(directories, 2000 / directories, 10, AMPLE);
        shuffled(2000)[..reads].iter().for_each(|&file| machine.read(file, 0, 10));
        machine.expect(most_waits, most_fetched);
    }
}

#[test]
fn a_disk_is_slow_by_its_usual_latency_and_not_by_large_requests_or_rare_pauses() {
    let is_slow = |requests: &[(u64, f64)]| {
        let mut disk = Latency::default();
        requests.iter().cycle().take(20).for_each(|&(pages, seconds)| disk.note(pages, seconds));
        disk.if_slow().is_some()
    };
    assert!(is_slow(&[(1, 0.001)]));
    assert!(!is_slow(&[(2048, 0.005)]) && !is_slow(&[(1, 1e-5), (1, 1e-5), (1, 0.1)]));
}

#[test]
fn the_pacer_settles_near_what_the_disk_can_take_at_once() {
    for at_once in [8.0, 24.0, 100.0] {
        let (mut pacer, mut under_way) = (Pacer::default(), 0.0_f64);
        for _ in 0..6000 {
            while pacer.has_room() {
                pacer.start(1);
                under_way += 1.0;
            }
            pacer.finish(1, 1, LATENCY * (under_way / at_once).max(1.0));
            under_way -= 1.0;
        }
        assert!((at_once..at_once * 1.4).contains(&(under_way + 1.0)), "{at_once} {under_way}");
        assert!(pacer.pace().unwrap().is_slow);
    }
}

#[test]
fn the_pacer_finds_out_a_disk_that_is_fast() {
    let mut pacer = Pacer::default();
    while pacer.pace().is_none() {
        pacer.start(4);
        assert!(!pacer.has_room());
        pacer.finish(4, 32, 200e-6);
    }
    assert!(!pacer.pace().unwrap().is_slow);
}

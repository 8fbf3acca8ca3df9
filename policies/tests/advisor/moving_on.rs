//! Programs on which a bet on old pages is lost, or should never be made.

use ampd_policies::Access;
use ampd_policies::kernel::{Pace, Settings};

use crate::machine::{CACHE, LARGE, Machine, STEP, User, range, reader, steps};

const READER: User = reader(1, 1);
const MAPPER: User = User { access: Access::Mapped, ..READER };

/// Holds the reads to `most` of the kernel's own, and the claim to the saving.
#[track_caller]
fn assert_reads_at_most(most: f64, work: impl Fn(&mut Machine)) {
    let [alone, advised] = [Pace::never(), Pace::live()].map(|pace| {
        let mut machine = Machine::with(Settings::linux(32), pace);
        for file in [1, 2] {
            machine.cache.kernel.extend_file(range(file, 0, 0).file, 4 * CACHE);
        }
        work(&mut machine);
        machine
    });
    let claimed: i64 = advised.cache.advisor.statuses().map(|(_, it)| it.outcome.saved).sum();
    let [alone, advised] = [alone, advised].map(|machine| machine.counts.read as f64);
    let figures = format!("{advised} pages read against {alone}, and {claimed} claimed");
    assert!(advised <= most * alone, "{figures}");
    assert!(claimed as f64 <= (alone - advised).max(0.0) * 1.25 + alone / 20.0, "{figures}");
}

#[test]
fn a_loop_that_moves_on_to_data_that_fits_keeps_its_gain() {
    for user in [READER, MAPPER] {
        assert_reads_at_most(0.85, |machine| {
            machine.sweep(user, 0..LARGE, 3);
            machine.sweep(User { file: 2, ..user }, 0..CACHE * 3 / 4, 30);
        });
    }
}

/// Nothing here is new, and the pages that are no longer used stay mapped.
#[test]
fn a_mapped_loop_that_shrinks_until_it_fits_stops_reading() {
    let mut machine = Machine::linux(32, 9, LARGE);
    machine.sweep(MAPPER, 0..LARGE, 4);
    assert!(machine.take_counts().dropped > 0);
    machine.sweep(MAPPER, 0..CACHE * 3 / 4, 6);
    machine.take_counts();
    machine.sweep(MAPPER, 0..CACHE * 3 / 4, 6);
    assert_eq!(machine.counts.read, 0);
}

#[test]
fn readers_that_trail_one_another_by_sendfile_get_no_advice() {
    assert_reads_at_most(1.0, |machine| {
        machine.cache.kernel.is_splicing = true;
        for head in steps(0..4 * CACHE) {
            for first in (0..3).filter_map(|behind| head.checked_sub(behind * CACHE / 4)) {
                machine.touch(READER, first, STEP);
            }
        }
    });
}

/// Its middle stays mapped, so the ends that fault look like a loop once the first turn is past.
#[test]
fn a_mapping_that_is_swept_to_and_fro_loses_under_a_tenth() {
    assert_reads_at_most(1.10, |machine| {
        let mut order = Vec::from_iter(steps(0..LARGE));
        for _ in 0..6 {
            order.iter().for_each(|&first| _ = machine.touch(MAPPER, first, STEP));
            order.reverse();
        }
    });
}

#[test]
fn new_data_that_fits_is_not_dropped_for_old_data_that_is_out_of_use() {
    assert_reads_at_most(1.03, |machine| {
        machine.sweep(reader(2, 2), 0..CACHE / 2, 4);
        machine.sweep(READER, 0..CACHE * 3 / 4, 8);
    });
}

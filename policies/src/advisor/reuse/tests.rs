use super::*;

fn learnt(returns: impl Iterator<Item = u64>) -> Reuse {
    let mut reuse = Reuse::default();
    returns.for_each(|age| reuse.note_return(age));
    reuse.appraise();
    reuse
}

#[test]
fn each_age_lies_in_its_bucket() {
    for age in (0..5000).chain([1 << 20, (1 << 31) + 5]) {
        assert!((first_age(bucket(age))..first_age(bucket(age) + 1)).contains(&age), "{age}");
    }
}

#[test]
fn a_loops_newest_pages_are_worth_least_and_bring_one_hit_a_period() {
    let reuse = learnt(std::iter::repeat_n(50_000, 500));
    let cheapest = reuse.cheapest_age(50_000);
    assert!(cheapest < 1000, "{cheapest}");
    assert!((0.7..1.1).contains(&(reuse.worth(cheapest) * 50_000.0)));
    assert!(reuse.worth(65_000) > reuse.worth(cheapest));
    assert!(reuse.worth(400_000) < reuse.worth(cheapest));
}

#[test]
fn without_evidence_or_with_returns_at_every_scale_the_oldest_are_worth_least() {
    for reuse in [Reuse::default(), learnt((0..16).flat_map(|power| [1 << power; 30]))] {
        assert!(reuse.cheapest_age(20_000) > 8000);
    }
}

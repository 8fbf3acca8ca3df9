//! Each policy as its paper states it, on plain vectors, oldest first.

use std::collections::{BTreeMap, HashMap, HashSet};

use ampd_policies::detect::DearDetector;
use ampd_policies::simulate::{Block, PolicyName, Request};
use ampd_policies::{Access, Pattern};

type Model = fn(&[Request], usize) -> u64;

pub const MODELS: [(PolicyName, Model); 9] = [
    (PolicyName::Lru, |trace, size| by_victim(trace, size, |_, _| 0)),
    (PolicyName::Mru, |trace, size| by_victim(trace, size, |cache, _| cache.len() - 1)),
    (PolicyName::Lfu, |trace, size| {
        by_victim(trace, size, |cache, _| least(cache, |entry| entry.uses))
    }),
    (PolicyName::Opt, opt),
    (PolicyName::IoLite, iolite),
    (PolicyName::Dear, dear),
    (PolicyName::Arc, arc),
    (PolicyName::Car, car),
    (PolicyName::Lirs, lirs),
];

struct Entry {
    last: Request,
    uses: u64,
    mapped: bool,
}

fn least<K: Ord>(cache: &[Entry], key: impl Fn(&Entry) -> K) -> usize {
    (0..cache.len()).min_by_key(|&index| key(&cache[index])).unwrap()
}

/// A cache in order of recency, whose victim is a function of its contents and the time.
fn by_victim(
    trace: &[Request],
    size: usize,
    mut victim: impl FnMut(&[Entry], usize) -> usize,
) -> u64 {
    let (mut cache, mut misses) = (Vec::<Entry>::new(), 0);
    for (time, &last) in trace.iter().enumerate() {
        let mut entry = Entry { last, uses: 1, mapped: last.access == Access::Mapped };
        if let Some(index) = cache.iter().position(|entry| entry.last.block == last.block) {
            let old = cache.remove(index);
            (entry.uses, entry.mapped) = (old.uses + 1, old.mapped || entry.mapped);
        } else {
            misses += 1;
            if cache.len() == size {
                cache.remove(victim(&cache, time));
            }
        }
        cache.push(entry);
    }
    misses
}

fn opt(trace: &[Request], size: usize) -> u64 {
    by_victim(trace, size, |cache, time| {
        let wait = |block| trace[time..].iter().take_while(|later| later.block != block).count();
        least(cache, |entry| usize::MAX - wait(entry.last.block))
    })
}

fn iolite(trace: &[Request], size: usize) -> u64 {
    by_victim(trace, size, |cache, time| {
        let mut held: HashMap<_, _> =
            trace[..time].iter().map(|past| (past.process, past.block)).collect();
        held.remove(&trace[time].process);
        least(cache, |entry| entry.mapped || held.values().any(|&block| block == entry.last.block))
    })
}

fn dear(trace: &[Request], size: usize) -> u64 {
    let mut detectors = BTreeMap::<_, DearDetector>::new();
    let (mut frequency, mut seen) = (HashMap::<Block, u64>::new(), 0);
    by_victim(trace, size, |cache, time| {
        for past in &trace[std::mem::replace(&mut seen, time)..time] {
            detectors.entry(past.process).or_default().observe(past.block.into());
            *frequency.entry(past.block).or_default() += 1;
        }
        let holders = cache.iter().map(|entry| entry.last.process);
        let sequential =
            holders.filter(|process| detectors[process].pattern() == Pattern::Sequential);
        let process = sequential.min().unwrap_or(cache[0].last.process);
        let mut own = (0..cache.len()).filter(|&index| cache[index].last.process == process);
        let victim = match detectors[&process].pattern() {
            Pattern::Sequential | Pattern::Loop => own.next_back(),
            Pattern::Probabilistic => own.min_by_key(|&index| frequency[&cache[index].last.block]),
            _ => own.next(),
        };
        victim.unwrap()
    })
}

fn take(list: &mut Vec<Block>, block: Block) -> bool {
    list.iter().position(|&other| other == block).map(|index| list.remove(index)).is_some()
}

#[derive(Default)]
struct Adaptive {
    t1: Vec<Block>,
    t2: Vec<Block>,
    b1: Vec<Block>,
    b2: Vec<Block>,
    p: f64,
}

impl Adaptive {
    /// Adapts to a ghost hit, if this is one.
    fn ghost_hit(&mut self, block: Block, size: usize) -> bool {
        let (b1, b2) = (self.b1.len() as f64, self.b2.len() as f64);
        if take(&mut self.b1, block) {
            self.p = (self.p + (b2 / b1).max(1.0)).min(size as f64);
        } else if take(&mut self.b2, block) {
            self.p = (self.p - (b1 / b2).max(1.0)).max(0.0);
        } else {
            return false;
        }
        true
    }

    fn replace(&mut self, in_b2: bool) {
        let t1 = self.t1.len() as f64;
        if self.t2.is_empty() || (t1 >= 1.0 && (t1 > self.p || (in_b2 && t1 == self.p))) {
            self.b1.push(self.t1.remove(0));
        } else {
            self.b2.push(self.t2.remove(0));
        }
    }

    fn total(&self) -> usize {
        self.t1.len() + self.t2.len() + self.b1.len() + self.b2.len()
    }
}

fn arc(trace: &[Request], size: usize) -> u64 {
    let (mut arc, mut misses) = (Adaptive::default(), 0);
    for &Request { block, .. } in trace {
        if take(&mut arc.t1, block) || take(&mut arc.t2, block) {
            arc.t2.push(block);
            continue;
        }
        misses += 1;
        let in_b2 = arc.b2.contains(&block);
        if arc.ghost_hit(block, size) {
            arc.replace(in_b2);
            arc.t2.push(block);
            continue;
        }
        if arc.t1.len() == size {
            arc.t1.remove(0);
        } else if arc.t1.len() + arc.b1.len() == size {
            arc.b1.remove(0);
            arc.replace(false);
        } else if arc.total() >= size {
            if arc.total() == 2 * size {
                arc.b2.remove(0);
            }
            arc.replace(false);
        }
        arc.t1.push(block);
    }
    misses
}

fn car(trace: &[Request], size: usize) -> u64 {
    let (mut car, mut referenced, mut misses) = (Adaptive::default(), HashSet::new(), 0);
    for &Request { block, .. } in trace {
        if car.t1.contains(&block) || car.t2.contains(&block) {
            referenced.insert(block);
            continue;
        }
        misses += 1;
        while car.t1.len() + car.t2.len() == size {
            let from_t1 = car.t1.len() as f64 >= car.p.max(1.0);
            let head = if from_t1 { car.t1.remove(0) } else { car.t2.remove(0) };
            match (referenced.remove(&head), from_t1) {
                (true, _) => car.t2.push(head),
                (false, true) => car.b1.push(head),
                (false, false) => car.b2.push(head),
            }
        }
        if car.ghost_hit(block, size) {
            car.t2.push(block);
            continue;
        }
        if car.t1.len() + car.b1.len() == size {
            car.b1.remove(0);
        } else if car.total() == 2 * size {
            car.b2.remove(0);
        }
        car.t1.push(block);
    }
    misses
}

fn lirs(trace: &[Request], size: usize) -> u64 {
    let lir_size = size - (size / 100).max(1);
    let (mut stack, mut queue, mut lir, mut misses) = (Vec::new(), Vec::new(), HashSet::new(), 0);
    for &Request { block, .. } in trace {
        let was_in_stack = take(&mut stack, block);
        stack.push(block);
        if !lir.contains(&block) {
            if !take(&mut queue, block) {
                misses += 1;
                if lir.len() + queue.len() == size {
                    queue.remove(0);
                }
            }
            if lir.len() < lir_size {
                lir.insert(block);
            } else if was_in_stack {
                lir.insert(block);
                lir.remove(&stack[0]);
                queue.push(stack[0]);
            } else {
                queue.push(block);
            }
        }
        while !lir.contains(&stack[0]) {
            stack.remove(0);
        }
    }
    misses
}

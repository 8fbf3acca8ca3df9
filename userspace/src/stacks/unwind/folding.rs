//! Folding recursion, so that a call path is one context at any depth.

use super::place::Place;

/// The most frames that count, and the most shown beside them.
const MAX_FRAMES: usize = 256;
const MAX_SHOWN: usize = 192;
/// The longest cycle of frames that is folded.
const MAX_CYCLE: usize = 16;

/// Returns the frames that are kept, and whether some had to be left off.
pub fn fold(places: Vec<Place>) -> (Vec<Place>, bool) {
    // The identity of each frame that counts, and how many frames had been kept before it.
    let (mut kept, mut counted) = (Vec::new(), Vec::<(u64, usize)>::new());
    for place in places {
        match place.identity {
            Some(identity) => counted.push((identity, kept.len())),
            None if kept.len() < MAX_SHOWN => {}
            None => continue,
        }
        kept.push(place);
        if let Some(cycle) = repeat(&counted) {
            kept.truncate(counted[counted.len() - cycle - 1].1 + 1);
            counted.truncate(counted.len() - cycle);
        }
        if counted.len() >= MAX_FRAMES {
            return (kept, true);
        }
    }
    (kept, false)
}

/// The length of the run that `frames` ends in twice over, if any.
fn repeat(frames: &[(u64, usize)]) -> Option<usize> {
    let length = frames.len();
    let repeats =
        |cycle: &usize| (length - cycle..length).all(|at| frames[at].0 == frames[at - cycle].0);
    (1..=MAX_CYCLE.min(length / 2)).find(repeats)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::events::Frame;

    /// A dot stands for a frame that does not count.
    fn folded(stack: &str) -> String {
        let place = |name: char| {
            let frame = Frame { offset: name.into(), ..Frame::default() };
            Place::named(frame, (name != '.').then_some(name.into()))
        };
        let (kept, _) = fold(stack.chars().map(place).collect());
        kept.iter().map(|place| char::from(place.frame().unwrap().offset as u8)).collect()
    }

    #[test]
    fn recursion_folds_at_any_depth_and_shared_helpers_do_not() {
        assert_eq!(folded("raaaaam"), "ram");
        assert_eq!(folded("rabababm"), "rabm");
        assert_eq!(folded("rdbdm"), "rdbdm");
        assert_eq!(folded("r..a.aa...a.m"), "r..a.m");
    }
}

//! `/debug/pprof/`: the next few seconds, as Go's tools and profile stores ask for them.

use std::sync::Arc;
use std::time::Duration;

use hyper::{StatusCode, Uri};
use tokio::sync::{Semaphore, watch};

use crate::model::profile::Snapshot;
use crate::views::report::pprof::{self, Labelled};

pub const PATH: &str = "/debug/pprof/profile";
/// Stores take the first for processor time, and make a series of each set of labels.
pub const STORE_PATH: &str = "/debug/pprof/storage";
const DEFAULT_SECONDS: u64 = 30;
pub const MAX_SECONDS: u64 = 300;
/// Each holds on to a snapshot.
pub const MAX_AT_ONCE: usize = 4;

pub async fn take(
    uri: &Uri,
    mut snapshots: watch::Receiver<Arc<Snapshot>>,
    turns: &Semaphore,
) -> Result<Vec<u8>, (StatusCode, String)> {
    let refusal = || (StatusCode::BAD_REQUEST, format!("Give seconds from 1 to {MAX_SECONDS}.\n"));
    let length = length(uri.query().unwrap_or_default()).ok_or_else(refusal)?;
    let busy =
        |_| (StatusCode::TOO_MANY_REQUESTS, format!("{MAX_AT_ONCE} profiles are under way.\n"));
    let _turn = turns.try_acquire().map_err(busy)?;
    let earlier = Arc::clone(&snapshots.borrow_and_update());
    // If the capture ends first, its last snapshot stands.
    snapshots.wait_for(|later| later.elapsed >= earlier.elapsed + length).await.ok();
    let (later, mut bytes) = (Arc::clone(&snapshots.borrow()), Vec::new());
    let labels = if uri.path() == STORE_PATH { Labelled::Cgroups } else { Labelled::Contexts };
    let written = pprof::write(Some(&earlier), &later, labels, &mut bytes);
    written
        .map(|()| bytes)
        .map_err(|error| (StatusCode::INTERNAL_SERVER_ERROR, format!("{error}\n")))
}

fn length(query: &str) -> Option<Duration> {
    let given = query.split('&').find_map(|pair| pair.strip_prefix("seconds="));
    let seconds = given.map_or(Ok(DEFAULT_SECONDS), str::parse).ok()?;
    (1..=MAX_SECONDS).contains(&seconds).then(|| Duration::from_secs(seconds))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn length_and_concurrency_are_bounded() {
        let ((_publisher, snapshots), none_left) =
            (watch::channel(Arc::default()), Semaphore::new(0));
        for (query, status) in [
            ("seconds=0", 400),
            ("seconds=301", 400),
            ("seconds=x", 400),
            ("gc=1&seconds=300", 429),
            ("", 429),
        ] {
            let refusal =
                take(&format!("{PATH}?{query}").parse().unwrap(), snapshots.clone(), &none_left)
                    .await
                    .unwrap_err();
            assert_eq!(refusal.0, status, "{query}");
        }
    }
}

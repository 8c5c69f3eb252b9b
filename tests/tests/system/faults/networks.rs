//! Slow links and reverse proxies.

mod links;
mod proxies;

use std::time::Duration;

use pruw_client::Options;

fn timing_out_after(seconds: u64) -> Options {
    let mut options = Options::default();
    options.timeout = Duration::from_secs(seconds);
    options
}

//! Times the model, the dashboard and the reports: `cargo run --release --example bench_views`.

fn main() -> anyhow::Result<()> {
    ampd::bench::views(&mut std::io::stdout())
}

//! The benchmarks that need rowback's private modules; they are in `src/bench`.

fn main() -> anyhow::Result<()> {
    rowback::bench::run()
}

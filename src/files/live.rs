//! Values that follow their files.
//!
//! The files' contents are polled. That notices every way of replacing one, such as the swap of a directory's symbolic
//! link by which Kubernetes updates a secret.

use std::path::{Path, PathBuf};
use std::time::Duration;

use tokio::sync::watch::{Receiver, Sender, channel};

use super::text;

const LOOK_EVERY: Duration = Duration::from_millis(500);

/// A value that may be replaced while the process runs. It holds the last one that loaded.
pub type Live<T> = Receiver<T>;

/// Wraps a value that never changes.
pub fn fixed<T>(value: T) -> Live<T> {
    channel(value).1
}

/// Calls `load` now, and again whenever `paths` have changed. A later failure is logged, and changes nothing.
pub fn watch<T: Send + Sync + 'static>(
    flag: &'static str,
    paths: &[&Path],
    load: impl Fn() -> anyhow::Result<T> + Send + 'static,
) -> anyhow::Result<Live<T>> {
    // A pipe can be read only once.
    if !paths.iter().all(|path| path.is_file()) {
        return load().map(fixed);
    }
    let paths: Vec<PathBuf> = paths.iter().map(Into::into).collect();
    let loaded = digest(&paths);
    let (sender, live) = channel(load()?);
    std::thread::Builder::new().name("files".into()).spawn(move || follow(flag, &paths, loaded, load, &sender))?;
    Ok(live)
}

type Digest = Vec<Option<blake3::Hash>>;

fn digest(paths: &[PathBuf]) -> Digest {
    paths.iter().map(|path| text::read(path).ok().map(|text| blake3::hash(text.as_bytes()))).collect()
}

fn follow<T>(flag: &str, paths: &[PathBuf], mut loaded: Digest, load: impl Fn() -> anyhow::Result<T>, to: &Sender<T>) {
    let mut last = loaded.clone();
    while !to.is_closed() {
        std::thread::sleep(LOOK_EVERY);
        let now = digest(paths);
        // Two looks must agree, so that a file which is being written is not taken half-way.
        if now == last && now != loaded {
            match load() {
                Ok(value) => {
                    to.send_replace(value);
                    tracing::info!(flag, "a changed file is now in use");
                }
                Err(error) => {
                    let error = format!("{error:#}");
                    tracing::error!(flag, error, "a changed file cannot be used; its old contents stay in use");
                }
            }
            loaded.clone_from(&now);
        }
        last = now;
    }
}

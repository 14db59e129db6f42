//! What the binary serves of `src/coordinator/console/assets`.

use std::fs;
use std::path::{Path, PathBuf};

use crate::support::{Api, Process};

fn files_in(folder: &Path) -> Vec<PathBuf> {
    let paths = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    paths.flat_map(|path| if path.is_dir() { files_in(&path) } else { vec![path] }).collect()
}

#[tokio::test]
async fn every_file_of_the_console_is_in_the_binary() {
    let coordinator = Process::start(&["coordinator", "--data-dir", "data"]).await;
    let api = Api { url: format!("http://{}", coordinator.port.address()) };
    let assets = Path::new(env!("CARGO_MANIFEST_DIR")).join("src/coordinator/console/assets");
    for file in files_in(&assets) {
        let path = match file.strip_prefix(&assets).unwrap().to_str().unwrap() {
            "types.d.ts" => continue,
            "index.html" => "/".into(),
            name => format!("/console/{name}"),
        };
        assert_eq!(api.get(&path).await.text, fs::read_to_string(&file).unwrap(), "{path}");
    }
    assert_eq!(api.get("/console/../../Cargo.toml").await.status, 404);
}

//! Several coordinators on one etcd prefix.

use std::sync::Arc;

use super::{Api, Etcd, Process, eventually};

pub struct Cluster {
    pub coordinators: Vec<Process>,
    pub etcd: Arc<Etcd>,
    pub prefix: String,
}

impl Cluster {
    /// Returns once every coordinator is ready.
    pub async fn start(etcd: Arc<Etcd>, coordinators: usize, flags: &[&str]) -> Self {
        let urls = etcd.urls();
        let prefix = Etcd::fresh_prefix();
        let args = [&["coordinator", "--etcd", &urls, "--etcd-prefix", &prefix], flags].concat();
        let cluster = Self { coordinators: (0..coordinators).map(|_| Process::new(&args)).collect(), etcd, prefix };
        for (number, coordinator) in cluster.coordinators.iter().enumerate() {
            coordinator.restart().await;
            eventually("a coordinator is ready", async || cluster.role(number).await.is_some()).await;
        }
        cluster
    }

    pub fn api(&self, number: usize) -> Api {
        Api { url: format!("http://{}", self.coordinators[number].port.address()) }
    }

    /// As `--coordinator` takes them.
    pub fn urls(&self) -> String {
        (0..self.coordinators.len()).map(|number| self.api(number).url).collect::<Vec<_>>().join(",")
    }

    /// `ready` for the leader, `standby`, or `None`. Do not ask a paused coordinator.
    pub async fn role(&self, number: usize) -> Option<String> {
        Some(self.api(number).send("GET", "/readyz", "").await.ok()?.json["status"].as_str()?.to_owned())
    }

    /// Waits until one of `among` leads, and returns its number.
    pub async fn leader(&self, among: &[usize]) -> usize {
        let mut leader = None;
        eventually("a coordinator leads", async || {
            for &number in among {
                leader = leader.or((self.role(number).await.as_deref() == Some("ready")).then_some(number));
            }
            leader.is_some()
        })
        .await;
        leader.unwrap()
    }
}

//! Keeps what was loaded until DDL may have changed it.

use std::collections::HashMap;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Instant;

use tokio::sync::OnceCell;

use super::limiter::CheckLimiter;
use super::load::{Loader, Overview};
use super::watch::{Change, Watch};
use super::{Code, programs};
use crate::backend::{Error, Pool, READ_COMMITTED, Route};
use crate::schema::{Program, Programs, Table};
use crate::types::{TableName, lock};

const LOADERS: usize = 2;
/// Clients choose the names, so they may be any number.
const MAX_CODE_ENTRIES: usize = 10_000;

/// One server's table metadata and stored programs, cached until DDL may have changed them.
pub struct Catalog {
    pool: Pool,
    lower_case_table_names: u8,
    watch: tokio::sync::Mutex<Watch>,
    limiter: Mutex<CheckLimiter>,
    current: Mutex<Arc<Generation>>,
}

type CodeKey = (Code, TableName);

/// What was loaded in one epoch. A load that an epoch's end overtakes fills a generation that nobody reads any more.
#[derive(Default)]
struct Generation {
    epoch: u64,
    /// Holds only tables that exist, or are being loaded.
    tables: Mutex<HashMap<TableName, Arc<OnceCell<Arc<Table>>>>>,
    overview: OnceCell<Overview>,
    programs: OnceCell<Arc<Programs>>,
    code: Mutex<HashMap<CodeKey, Arc<[Program]>>>,
}

impl Generation {
    /// An empty one, whose epoch no catalog of this process has had, so that one server's is not taken for another's.
    fn next() -> Arc<Self> {
        static EPOCHS: AtomicU64 = AtomicU64::new(0);
        Arc::new(Self { epoch: EPOCHS.fetch_add(1, Ordering::Relaxed), ..Self::default() })
    }
}

impl Catalog {
    /// Makes an empty catalog. It connects when it is first asked.
    pub fn new(route: &Route, lower_case_table_names: u8) -> Arc<Self> {
        Arc::new(Self {
            pool: Pool::new(route, LOADERS, READ_COMMITTED),
            lower_case_table_names,
            watch: Watch::new(Pool::new(route, 1, READ_COMMITTED)).into(),
            limiter: Mutex::new(CheckLimiter::new(Instant::now())),
            current: Mutex::new(Generation::next()),
        })
    }

    /// Returns a table's metadata, from the cache if it is there. It is `None` if there is no such table, or the
    /// proxy's account cannot see it.
    pub async fn table(&self, name: &TableName) -> Result<Option<Arc<Table>>, Error> {
        let generation = self.generation();
        let key = name.folded(self.lower_case_table_names);
        let slot = lock(&generation.tables).entry(key.clone()).or_default().clone();
        let loading = slot.get_or_try_init(|| async {
            match self.load(&generation, name).await {
                // `rowback init` may yet give its schema an identity, which is not DDL.
                Ok(Some(table)) if table.database.is_some() => Ok(table),
                uncached => Err(uncached),
            }
        });
        loading.await.map(|table| Some(table.clone())).or_else(|uncached| {
            lock(&generation.tables).remove(&key);
            uncached
        })
    }

    /// Returns a table's metadata as `table` does, but always from the database.
    pub async fn reload(&self, name: &TableName) -> Result<Option<Arc<Table>>, Error> {
        // Incoming foreign keys are loaded once an epoch, so the epoch must be up to date.
        self.check_now().await?;
        lock(&self.generation().tables).remove(&name.folded(self.lower_case_table_names));
        self.table(name).await
    }

    /// Looks for DDL however lately that was done.
    pub async fn check_now(&self) -> Result<(), Error> {
        self.check(&mut *self.watch.lock().await).await
    }

    /// Returns the server's stored functions and views.
    pub async fn programs(&self) -> Result<Arc<Programs>, Error> {
        let load = || async { programs::load(&mut self.pool.get().await?).await.map(Arc::new) };
        self.generation().programs.get_or_try_init(load).await.cloned()
    }

    /// Returns the source of a table's triggers, of a procedure or of a view.
    pub async fn code(&self, kind: Code, name: &TableName) -> Result<Arc<[Program]>, Error> {
        let generation = self.generation();
        let key = (kind, name.clone());
        if let Some(known) = lock(&generation.code).get(&key) {
            return Ok(known.clone());
        }
        let loaded: Arc<[Program]> = programs::load_code(&mut self.pool.get().await?, kind, name).await?.into();
        let mut code = lock(&generation.code);
        if code.len() < MAX_CODE_ENTRIES {
            code.insert(key, loaded.clone());
        }
        Ok(loaded)
    }

    /// Looks for DDL, and returns the epoch. It changes, and the caches empty, whenever DDL may have happened.
    pub async fn refresh(self: &Arc<Self>) -> Result<u64, Error> {
        let asked = Instant::now();
        let shared = || lock(&self.limiter).answer_for(asked, Instant::now());
        if let Some(outcome) = shared() {
            outcome?;
        } else {
            let mut watch = self.watch.lock().await;
            match shared() {
                Some(outcome) => outcome?,
                None => self.check(&mut watch).await?,
            }
        }
        if let Some(due) = lock(&self.limiter).take_renewal() {
            tokio::spawn(self.clone().renew(due));
        }
        Ok(self.epoch())
    }

    async fn renew(self: Arc<Self>, due: Instant) {
        tokio::time::sleep_until(due.into()).await;
        let mut watch = self.watch.lock().await;
        if !lock(&self.limiter).has_check_since(due) {
            // The next caller meets a failure for itself.
            self.check(&mut watch).await.ok();
        }
    }

    /// Returns the epoch as of the last `refresh`.
    pub fn epoch(&self) -> u64 {
        lock(&self.current).epoch
    }

    async fn check(&self, watch: &mut Watch) -> Result<(), Error> {
        let began = Instant::now();
        let outcome = watch.check().await.map(|change| {
            if change == Change::Sessions {
                self.pool.renew();
            }
            if change != Change::None {
                *lock(&self.current) = Generation::next();
            }
        });
        lock(&self.limiter).note_check(began, Instant::now(), outcome.clone());
        outcome
    }

    fn generation(&self) -> Arc<Generation> {
        lock(&self.current).clone()
    }

    async fn load(&self, generation: &Generation, name: &TableName) -> Result<Option<Arc<Table>>, Error> {
        let mut loader = Loader::new(self.pool.get().await?, self.lower_case_table_names);
        let overview = generation.overview.get_or_try_init(|| loader.overview()).await?;
        Ok(loader.table(name, overview).await?.map(Arc::new))
    }
}

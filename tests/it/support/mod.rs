//! Throwaway deployments for the tests: a real database, real `rowback` processes, and ways to talk to them.
//!
//! ```ignore
//! let stack = Stack::start().await;
//! stack.setup("CREATE TABLE t (id INT PRIMARY KEY, n INT); INSERT INTO t VALUES (1, 100)").await;
//! let before = stack.dump().await;
//!
//! let mut app = stack.connect(0).await;
//! let xid = app.begin_and_join().await;
//! app.run("UPDATE t SET n = 0").await;
//! app.roll_back(&xid).await;
//!
//! assert_eq!(stack.dump().await, before);
//! stack.settle().await;
//! ```
//!
//! Tests share one database server and a loaded machine. So they change no global variable of the shared server (see
//! [`Server::private`]), and wait with [`eventually`] and [`finishes`] rather than against a clock.

mod checks;
mod cluster;
mod fault_proxy;
mod http;
mod process;
mod stack;
pub mod stock;

pub use cluster::*;
pub use fault_proxy::*;
pub use http::*;
pub use process::*;
pub use stack::*;
pub use test_support::*;

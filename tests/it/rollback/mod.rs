//! Rollback through real processes. `src/proxy/phase_two/tests` has the exactness of each type and record, which needs
//! the private worker, and `repair` has what an operator does with a blocked rollback.

mod conflicts;
mod dangling;
mod faults;
mod outcomes;

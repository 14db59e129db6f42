//! How much one branch may hold.

use super::error::{Cause, Refused};

/// The limits of one branch.
#[derive(Clone, Copy, Debug)]
pub struct Limits {
    /// `--max-branch-rows`
    pub rows: usize,
    /// `--max-branch-bytes`
    pub bytes: usize,
    /// `--max-nesting`, which here bounds the depth of a cascade.
    pub nesting: usize,
}

impl Limits {
    /// Refuses more rows or bytes than a branch may hold.
    pub fn check(&self, rows: usize, bytes: usize) -> Result<(), Refused> {
        if rows > self.rows {
            let cause = format!("its local transaction would touch more than {} rows", self.rows);
            let remedy = "write in smaller local transactions, or raise --max-branch-rows";
            return Err(Refused::new(cause, remedy).of(Cause::Limit));
        }
        if bytes > self.bytes { Err(self.too_many_bytes()) } else { Ok(()) }
    }

    /// Makes the refusal of images that are too large.
    pub fn too_many_bytes(&self) -> Refused {
        let cause = format!("the images of its local transaction would take more than {} bytes", self.bytes);
        Refused::new(cause, "write in smaller local transactions, or raise --max-branch-bytes").of(Cause::Limit)
    }
}

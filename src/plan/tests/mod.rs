//! Tests of planning and binding, over the metadata in `fixtures`.

mod affected_rows;
mod binding;
mod golden;
mod refusals;
mod render;

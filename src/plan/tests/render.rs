//! Renders a plan for people.

use crate::plan::assignments::KeyUpdate;
use crate::plan::insert::Keys;
use crate::plan::key_predicate::KeyPredicate;
use crate::plan::{
    Access, BlockPlan, ChangePlan, Effect, Error, Input, InsertPlan, Layout, LockingReadPlan, Plan, Proof, Tables,
    Target,
};
use crate::sql::{Parsed, Source, Span};

/// Plans a statement, and describes its plan or its refusal.
pub fn render(input: &Input, tables: &Tables) -> String {
    let mut page = Page { input, text: String::new() };
    if let Parsed::Read { .. } = input.parsed {
        LockingReadPlan::new(input, tables, true).blocks.iter().for_each(|block| page.block(block));
        return page.text;
    }
    match Plan::of_write(input, tables) {
        Ok(Plan::Change(plan)) => page.change(&plan),
        Ok(Plan::Insert(plan)) => page.insert(&plan),
        Ok(Plan::UndoOff(plan)) => {
            page.line(1, format!("undo off: {}", list(plan.tables.iter().map(|table| table.name.to_string()))));
        }
        Err(Error::Refused(refused)) => page.line(1, format!("refused ({:?}): {refused}", refused.kind)),
        Err(Error::Retry(refused)) => page.line(1, format!("retry with fresh metadata: {refused}")),
    }
    page.text
}

struct Page<'a> {
    input: &'a Input<'a>,
    text: String,
}

impl Page<'_> {
    fn line(&mut self, depth: usize, text: impl AsRef<str>) {
        self.text += &format!("{}{}\n", "  ".repeat(depth), text.as_ref());
    }

    fn line_if(&mut self, condition: bool, depth: usize, text: impl AsRef<str>) {
        if condition {
            self.line(depth, text);
        }
    }

    fn change(&mut self, plan: &ChangePlan) {
        match plan.access {
            Access::ByKey { may_lock_optimistically: true } => self.line(1, "by key, may lock optimistically"),
            Access::ByKey { may_lock_optimistically: false } => self.line(1, "by key"),
            Access::ByScan => self.line(1, "by scan"),
        }
        plan.targets.iter().for_each(|target| self.target(target));
        let label = if plan.access == Access::ByScan { "proof" } else { "proof, if the values call for a scan" };
        match &plan.scan.proof {
            Ok(Proof::AffectedRows) => self.line(1, format!("{label}: affected rows")),
            Ok(Proof::Pinned) => self.line(1, format!("{label}: pinned")),
            Err(refused) => self.line(1, format!("{label}: none, because {}", refused.cause)),
        }
        self.line_if(!plan.scan.stops_at_limit, 1, "the scan goes past the LIMIT");
        self.line_if(plan.scan.must_affect_all, 1, "it must affect every row that the scan finds");
    }

    fn target(&mut self, target: &Target) {
        let layout = &target.layout;
        self.line(1, format!("writes {}", layout.label));
        self.effect(layout, &target.effect, &target.key_update);
        self.point_keys(layout, &target.predicate);
        let constants = self.pairs(layout, &target.keyed_constants, ", ");
        self.line_if(!constants.is_empty(), 2, format!("also locks early: {constants}"));
    }

    fn effect(&mut self, layout: &Layout, effect: &Effect, key_update: &KeyUpdate) {
        match effect {
            Effect::Delete => self.line(2, "deletes"),
            Effect::Update(places) => {
                self.line(2, format!("updates: {}", list(places.iter().map(|&at| layout.column(at).name.clone()))));
            }
        }
        self.line_if(!key_update.is_empty(), 2, format!("key update: {}", self.pairs(layout, &key_update.0, ", ")));
        for (key, action) in effect.cascades(layout) {
            self.line(2, format!("cascades to {} ({action:?})", key.child));
        }
    }

    fn insert(&mut self, plan: &InsertPlan) {
        let layout = &plan.layout;
        let name = |column: &usize| layout.table.columns[*column].name.clone();
        let kind = if plan.overwrite.is_some() { "upsert" } else { "insert" };
        let source = match plan.insert.source {
            Source::Rows(_) => "rows",
            Source::Query(_) if plan.materializes_query => "a query, materialized",
            Source::Query(_) => "a query",
        };
        self.line(1, format!("{kind} into {} ({}) from {source}", layout.label, list(plan.columns.iter().map(name))));
        let predicted = list(plan.key_columns.stored.iter().chain(&plan.key_columns.generated).map(name));
        let keys = match plan.keys {
            Keys::Generated => "generated".into(),
            Keys::Given => format!("predicted from {predicted}"),
            Keys::GivenOrGenerated(_) => format!("predicted from {predicted}, or generated if the values ask for that"),
        };
        self.line(1, format!("keys: {keys}"));
        self.line(1, format!("locks: {:?}", plan.lock_roles()));
        if let Some(overwrite) = &plan.overwrite {
            self.line(1, "on a duplicate key");
            self.effect(layout, &overwrite.effect, &overwrite.key_update);
        }
        self.line(1, if plan.reads_back { "new rows: read back by key" } else { "new rows: searched for" });
    }

    fn block(&mut self, plan: &BlockPlan) {
        let mode = if plan.block.shared { "shared" } else { "exclusive" };
        self.line(1, format!("locking read, {mode}, on a locked row: {:?}", plan.block.on_locked));
        plan.undo_off.iter().for_each(|table| self.line(1, format!("undo off: {table}")));
        match &plan.tables {
            Err(refused) => self.line(1, format!("refused ({:?}): {refused}", refused.kind)),
            Ok(tables) => {
                for table in tables {
                    self.line(1, format!("locks {}", table.layout.label));
                    self.point_keys(&table.layout, &table.predicate);
                }
                self.line_if(!tables.is_empty() && plan.may_pre_scan, 1, "without keys: a lock pre-scan first");
                self.line_if(!tables.is_empty() && plan.pins_scan, 1, "after a scan: pinned");
            }
        }
    }

    fn point_keys(&mut self, layout: &Layout, predicate: &KeyPredicate) {
        self.line(2, format!("keys in the predicate: {}", self.predicate(layout, predicate)));
    }

    fn predicate(&self, layout: &Layout, predicate: &KeyPredicate) -> String {
        let group = |parts: Vec<String>, operator| match &parts[..] {
            [only] => only.clone(),
            _ => format!("({})", parts.join(operator)),
        };
        let each = |parts: &[KeyPredicate]| parts.iter().map(|part| self.predicate(layout, part)).collect();
        match predicate {
            KeyPredicate::Any(parts) => group(each(parts), " OR "),
            KeyPredicate::All(parts) => group(each(parts), " AND "),
            KeyPredicate::OneOf(rows) => {
                group(rows.iter().map(|row| self.pairs(layout, row, " AND ")).collect(), " OR ")
            }
            KeyPredicate::Other => "…".into(),
        }
    }

    /// Renders columns with their values.
    fn pairs(&self, layout: &Layout, pairs: &[(usize, Span)], separator: &str) -> String {
        let statement = self.input.statement;
        let pair = |(place, span): &(usize, Span)| {
            let value = String::from_utf8_lossy(&statement.text[statement.offsets(span)]);
            format!("{} = {value}", layout.column(*place).name)
        };
        pairs.iter().map(pair).collect::<Vec<_>>().join(separator)
    }
}

fn list(items: impl Iterator<Item = String>) -> String {
    items.collect::<Vec<_>>().join(", ")
}

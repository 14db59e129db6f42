//! Renders a plan for people.

use crate::plan::key_predicate::KeyPredicate;
use crate::plan::{
    Access, BlockPlan, ChangePlan, Effect, Error, Input, InsertPlan, Layout, LockingReadPlan, Plan, Tables, Target,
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
        self.line_if(!plan.scan.may_evaluate, 1, "no scan may evaluate its predicate");
        self.line_if(!plan.scan.may_pin, 1, "cannot be pinned");
        self.line_if(plan.scan.is_random, 1, "chooses anew each time");
        self.line_if(plan.scan.skips_past_limit, 1, "may skip rows past its LIMIT");
    }

    fn target(&mut self, target: &Target) {
        let layout = &target.layout;
        self.line(1, format!("writes {}{}", layout.label, if layout.is_keyless { ", which has no key" } else { "" }));
        self.effect(layout, &target.effect);
        let key_update = self.pairs(layout, &target.key_update.0, ", ");
        self.line_if(!key_update.is_empty(), 2, format!("key update: {key_update}"));
        self.point_keys(layout, &target.predicate);
        let constants = self.pairs(layout, &target.keyed_constants, ", ");
        self.line_if(!constants.is_empty(), 2, format!("also locks early: {constants}"));
    }

    fn effect(&mut self, layout: &Layout, effect: &Effect) {
        match effect {
            Effect::Delete => self.line(2, "deletes"),
            Effect::Update(places) => {
                self.line(2, format!("updates: {}", list(places.iter().map(|&at| layout.column(at).name.clone()))));
            }
        }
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
            Source::Query(_) => "a query",
        };
        self.line(1, format!("{kind} into {} ({}) from {source}", layout.label, list(plan.columns.iter().map(name))));
        let predicted = list(plan.key_columns.stored.iter().chain(&plan.key_columns.generated).map(name));
        self.line_if(!predicted.is_empty(), 1, format!("keys: predicted from {predicted}"));
        self.line(1, format!("locks: {:?}", plan.lock_roles()));
        if let Some(overwrite) = &plan.overwrite {
            self.line(1, "on a duplicate key");
            self.effect(layout, overwrite);
        }
        plan.carrier.iter().for_each(|column| self.line(2, format!("a witness would assign: {}", name(column))));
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

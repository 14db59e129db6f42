//! The query of `INSERT … SELECT` is read as a derived table, which alters some values that the statement would store
//! as they are: text that is not valid, which is how drivers send bytes, and the number that `0x10` or `b'1'` also is.

use std::collections::BTreeMap;

use super::context::Step;
use super::layout::Layout;
use super::text::Casts;
use super::{Argument, Capture, Io};
use crate::schema::Kind;
use crate::sql::{Span, TokenKind};

/// Strings per query.
const BATCH: usize = 200;

pub struct Passage {
    /// With these, the items that go straight into a column come through as it would take them.
    pub casts: Casts,
    /// Some other text would be spoilt.
    pub spoils: bool,
    /// Some other literal may lose its number.
    pub hybrid: bool,
}

impl<I: Io> Capture<'_, I> {
    pub(super) async fn passage(&mut self, layout: &Layout, columns: &[usize], query: &Span) -> Step<Passage, I> {
        let statement = self.text.statement;
        let tokens = statement.text_tokens(query.clone());
        let mut spoilt = self.spoilt(tokens.iter().filter_map(|&at| self.doubtful_text(at)).collect()).await?;
        let mut casts = Casts::new();
        for (place, item) in statement.lone_items(query.clone(), columns.len()) {
            let target = match layout.table.columns[columns[place]].kind {
                Kind::Bytes { .. } | Kind::Bit if spoilt.get(&item.start) == Some(&item.end) => "BINARY",
                Kind::Integer { .. } | Kind::Decimal { .. } | Kind::Float { .. } | Kind::Year
                    if item.len() == 1 && self.is_also_a_number(item.start) =>
                {
                    "UNSIGNED"
                }
                _ => continue,
            };
            spoilt.remove(&item.start);
            casts.insert(item.start, (item.end, target));
        }
        let hybrid = tokens.iter().any(|at| self.is_also_a_number(*at) && !casts.contains_key(at));
        Ok(Passage { casts, spoils: !spoilt.is_empty(), hybrid })
    }

    /// MariaDB's `x'10'` is only a string.
    fn is_also_a_number(&self, at: usize) -> bool {
        let statement = self.text.statement;
        statement.kind(at) == Some(TokenKind::Bits)
            && !statement.introduces(at - 1)
            && !(statement.dialect.server.mariadb && matches!(statement.token(at), [b'x' | b'X', ..]))
    }

    /// The string or variable that ends with this token, unless it is plainly valid.
    fn doubtful_text(&self, at: usize) -> Option<Span> {
        let statement = self.text.statement;
        let introduced = statement.introduces(at - 1);
        let doubtful = match (statement.kind(at)?, self.text.argument(at)) {
            _ if introduced => !statement.is(at - 1, "_binary"),
            (TokenKind::String, _) => !statement.token(at).is_ascii(),
            (TokenKind::Variable, _) => !statement.token(at).starts_with(b"@@"),
            (_, Some(Argument::Text(bytes))) => !bytes.is_ascii(),
            _ => false,
        };
        doubtful.then(|| at - usize::from(introduced)..at + 1)
    }

    /// Where those values start and end that change in a derived table. Only the server knows its character sets.
    async fn spoilt(&mut self, values: Vec<Span>) -> Step<BTreeMap<usize, usize>, I> {
        if values.is_empty() {
            return Ok(BTreeMap::new());
        }
        let text = self.text;
        let direct = |batch: &[Span]| {
            let mut sql = text.sql();
            sql.push("SELECT ").join(batch, ",", |sql, value| _ = sql.wrap("CRC32(\0)", &text.fragment(value.clone())));
            sql.push(" LIMIT 1");
            sql
        };
        let derived = |batch: &[Span]| {
            let mut sql = text.sql();
            sql.push("SELECT ").join(0..batch.len(), ",", |sql, n| {
                _ = sql.push(&format!("IF(CHARSET(c{n})='binary',NULL,CRC32(c{n}))"))
            });
            sql.push(" FROM (SELECT ").join(batch.iter().enumerate(), ",", |sql, (n, value)| {
                sql.append(&text.fragment(value.clone())).push(&format!("AS c{n}"));
            });
            sql.push(" LIMIT 1) AS given LIMIT 1");
            sql
        };
        let queries = values.chunks(BATCH).map(direct).chain(values.chunks(BATCH).map(derived)).collect();
        let sums = self.io.evaluate(queries).await?.concat().concat();
        let changed = sums.iter().zip(sums.iter().skip(values.len())).map(|(was, is)| is.is_some() && is != was);
        Ok(values
            .iter()
            .zip(changed)
            .filter(|(_, changed)| *changed)
            .map(|(value, _)| (value.start, value.end))
            .collect())
    }
}

//! Runs the samples in `cases/`. Rollback must restore every byte, and commit must give the replies and the data that
//! the bare database gives.
//!
//! A sample is `## title [flags]`, set-up lines, and lines that start with `> `, which run under an xid. `«value»` is a
//! parameter when the line is prepared. A line that starts with `! word ` must be refused with that word in the message.
//!
//! | Flag | Meaning |
//! |---|---|
//! | `mariadb`, `mysql` | Only that server has the syntax |
//! | `varies` | Two runs differ, so commit is not compared |
//! | `fails` | The database fails some lines on purpose |
//! | `local` | Makes sense only within one local transaction |

use mysql_async::Conn;

use crate::differential::reply::{Reply, send};
use crate::support::*;

/// What samples call a sequence, which no rollback winds back. It must be `NOCACHE`, or it would skip values whenever
/// other tests push it out of the server's table cache.
const SEQUENCE: &str = "numbers";

struct Sample {
    title: String,
    flags: Vec<String>,
    setup: Vec<String>,
    /// Each line, and the word that its refusal must mention.
    script: Vec<(String, Option<String>)>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Style {
    Autocommit,
    Transaction,
    Prepared,
}

fn parse(file: &str) -> Vec<Sample> {
    let sample = |block: &str| {
        let mut lines = block.lines().filter(|line| !line.is_empty());
        let head = lines.next().unwrap();
        let (title, flags) = head.split_once(" [").unwrap_or((head, ""));
        let flags = flags.trim_end_matches(']').split_whitespace().map(String::from).collect();
        let mut sample = Sample { title: title.into(), flags, setup: Vec::new(), script: Vec::new() };
        for line in lines {
            match line.split_once(' ') {
                Some((">", sql)) => sample.script.push((sql.into(), None)),
                Some(("!", rest)) => {
                    sample.script.extend(rest.split_once(' ').map(|(word, sql)| (sql.into(), Some(word.into()))));
                }
                _ => sample.setup.push(line.into()),
            }
        }
        sample
    };
    file.split("## ").skip(1).map(sample).collect()
}

impl Sample {
    fn has(&self, flag: &str) -> bool {
        self.flags.iter().any(|own| own == flag)
    }

    /// Replaces whatever the last run left.
    async fn set_up(&self, stack: &Stack) {
        let mut db = stack.admin().await;
        db.run("SET foreign_key_checks = 0").await;
        let ours = format!("IN ('{}', '{}')", stack.main, stack.other);
        let tables = format!(
            "SELECT CONCAT(IF(table_type = 'VIEW', 'VIEW', 'TABLE'), ' `', table_schema, '`.`', \
             REPLACE(table_name, '`', '``'), '`') FROM information_schema.tables WHERE table_schema {ours} \
             AND table_name <> 'undo_log' AND table_name NOT LIKE 'rowback%'"
        );
        let routines = format!(
            "SELECT CONCAT(routine_type, ' ', routine_schema, '.', routine_name) FROM information_schema.routines \
             WHERE routine_schema {ours}"
        );
        for object in [db.column(&tables).await, db.column(&routines).await].concat() {
            db.run(&format!("DROP {object}")).await;
        }
        db.run("SET foreign_key_checks = 1").await;
        for sql in &self.setup {
            db.run(&sql.replace("$other", &stack.other).replace("$user", &stack.user)).await;
        }
    }

    /// The replies to the lines that are not refused. The bare database is not sent those.
    async fn play(
        &self,
        stack: &Stack,
        conn: &mut Conn,
        style: Style,
        proxied: bool,
    ) -> Result<Vec<Vec<Reply>>, String> {
        let mut seen = Vec::new();
        if style == Style::Transaction {
            conn.run("BEGIN").await;
        }
        for (sql, refusal) in self.script.iter().filter(|(_, refusal)| proxied || refusal.is_none()) {
            let sql = sql.replace("$other", &stack.other).replace("$main", &stack.main);
            let prepared = style == Style::Prepared && sql.contains('«');
            let replies =
                finishes(&sql, send(conn, &sql, prepared, "\0")).await.map_err(|error| format!("{sql}: {error}"))?;
            match (replies.last(), refusal) {
                (Some(Reply::Error { code: 1235, message, .. }), Some(word)) if message.contains(word.as_str()) => {}
                (last, Some(word)) => return Err(format!("{sql}: wanted a refusal about {word}, got {last:?}")),
                (Some(error @ Reply::Error { code, .. }), None) if *code == 1235 || !self.has("fails") => {
                    return Err(format!("{sql}: {error:?}"));
                }
                _ => seen.push(replies),
            }
        }
        if style == Style::Transaction {
            conn.run("COMMIT").await;
        }
        Ok(seen)
    }

    async fn check(&self, stack: &Stack, style: Style) -> Result<(), String> {
        let found_rows = style == Style::Prepared;
        let mut caller = stack.connect(0).await;
        let mut under_xid = async |decision: &str| {
            let mut conn = connect(stack.opts(0).client_found_rows(found_rows)).await;
            let xid = caller.begin().await;
            conn.join(&xid).await;
            let played = self.play(stack, &mut conn, style, true).await;
            conn.disconnect().await.ok();
            let decided = caller.try_rows(&format!("SELECT global_{decision}('{xid}')")).await;
            played.and_then(|replies| decided.map(|_| replies).map_err(|error| error.to_string()))
        };
        self.set_up(stack).await;
        let seed = stack.dump().await;
        under_xid("rollback").await?;
        let mut restored = stack.dump().await;
        restored.extend(seed.get_key_value(SEQUENCE).map(|(name, state)| (name.clone(), state.clone())));
        same("the rollback's data", &restored, &seed)?;
        if self.has("varies") {
            return Ok(());
        }
        self.set_up(stack).await;
        let replies = under_xid("commit").await?;
        let data = stack.dump().await;
        self.set_up(stack).await;
        let mut bare = connect(stack.direct_opts().client_found_rows(found_rows)).await;
        let wanted = self.play(stack, &mut bare, style, false).await?;
        replies.iter().zip(&wanted).try_for_each(|(got, wanted)| same("a reply", got, wanted))?;
        same("the commit's data", &data, &stack.dump().await)
    }
}

fn same<T: PartialEq + std::fmt::Debug>(what: &str, got: &T, wanted: &T) -> Result<(), String> {
    if got == wanted { Ok(()) } else { Err(format!("{what} differs\n     got {got:?}\n  wanted {wanted:?}")) }
}

async fn hold(file: &str, stack: Stack) {
    let other_server = if stack.server.is_mariadb() { "mysql" } else { "mariadb" };
    let mut faults = Vec::new();
    for sample in parse(file).iter().filter(|sample| !sample.has(other_server)) {
        let has_parameters = sample.script.iter().any(|(sql, _)| sql.contains('«'));
        let styles =
            [(Style::Transaction, true), (Style::Autocommit, !sample.has("local")), (Style::Prepared, has_parameters)];
        for (style, _) in styles.into_iter().filter(|(_, applies)| *applies) {
            if let Err(fault) = sample.check(&stack, style).await {
                faults.push(format!("{} ({style:?}): {fault}", sample.title));
                break;
            }
        }
    }
    assert!(faults.is_empty(), "{}", faults.join("\n"));
    stack.settle().await;
}

macro_rules! files {
    ($($name:ident),*) => {$(
        #[tokio::test]
        async fn $name() {
            hold(include_str!(concat!("cases/", stringify!($name), ".txt")), Stack::start().await).await;
        }
    )*};
}

files!(
    inserts,
    upserts,
    unpredicted,
    keyless,
    changes,
    references,
    spelling,
    reads,
    refusals,
    temporary,
    settings,
    parentheses
);

/// What applications commonly send must not rest on comparing a whole table. These have more rows than may be compared.
#[tokio::test]
async fn large() {
    hold(include_str!("cases/large.txt"), Stack::plan().proxy_flags(&["--max-branch-rows", "40"]).start().await).await;
}

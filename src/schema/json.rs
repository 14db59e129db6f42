//! MySQL's binary JSON as cells.
//!
//! SQL cannot read the stored bytes, and a document's text does not show its types: a decimal, a date and an unsigned
//! integer all parse as something else, and some doubles parse as their neighbour. So a cell is the text and, only if
//! there are such scalars, a line break and a list of them:
//!
//! ```text
//! {"at": ["2024-02-29"], "price": 9.90}
//! [[2, null, "DECIMAL"], [null, 1, "DATE"]]
//! ```
//!
//! The numbers count the matches of the paths `$**.*` and `$**[*]`. The whole document has neither.

use std::fmt::Write;

use base64::Engine;

use super::BadCell;

/// Starts a cell whose text lacks types that it does not list. Version 1 of the undo record knew no list.
const INEXACT: u8 = b'!';
/// Ends a cell, as capture reads it, if the document has gaps from an update in place. Proxies that know only version 1
/// take such a document for an inexact one. Records never hold this mark.
const HAS_GAPS: u8 = b' ';
/// The SQL for a document's scalars must fit one statement, at any usual `max_allowed_packet`.
const MAX_SCALARS_SQL_BYTES: usize = 3 << 20;
/// A scalar that needs a `JSON_TABLE` costs the server a temporary table, and counts as this much SQL.
const JSON_TABLE_BYTES: usize = 3 << 10;

/// Returns the SQL that reads the cell of `column`, and then the bytes of `suffix`.
fn read_with(column: &str, suffix: &str) -> String {
    let text = |json: &str| format!("CAST({json} AS CHAR CHARACTER SET utf8mb4)");
    let path = "JSON PATH _utf8mb4'$'";
    let nodes = format!(
        "JSON_TABLE(COALESCE({column}),_utf8mb4'$' COLUMNS(NESTED PATH _utf8mb4'$' COLUMNS(r {path}),\
         NESTED PATH _utf8mb4'$**.*' COLUMNS(m FOR ORDINALITY,mv {path}),\
         NESTED PATH _utf8mb4'$**[*]' COLUMNS(e FOR ORDINALITY,ev {path}))) rowback_json"
    );
    let node = "COALESCE(mv,ev,r)";
    let parsed = format!("CAST({} AS JSON)", text(node));
    let differs = format!(
        "IF(JSON_TYPE({node}) IN (_utf8mb4'OBJECT',_utf8mb4'ARRAY',_utf8mb4'STRING'),0,\
         JSON_TYPE({node})<>JSON_TYPE({parsed}) OR {node}<>{parsed})"
    );
    let list = text(&format!("JSON_ARRAYAGG(JSON_ARRAY(m,e,JSON_TYPE({node})))"));
    let types =
        format!("(SELECT IF(COUNT(*)=0,X'',CONCAT(X'0A',CAST({list} AS BINARY))) FROM {nodes} WHERE {differs})");
    // What is longer than max_allowed_packet gives NULL.
    let cell = format!("IFNULL(CONCAT(CAST({} AS BINARY),{types}{suffix}),X'{INEXACT:X}')", text(column));
    format!("IF({column} IS NULL,NULL,{cell})")
}

/// Returns the SQL that reads the cell of `column` for capture.
pub(super) fn read(column: &str) -> String {
    read_with(column, &format!(",IF(JSON_STORAGE_FREE({column})>0,X'{HAS_GAPS:X}',X'')"))
}

/// Returns the SQL that reads the cell of `column` as a record holds it.
pub(super) fn read_as_recorded(column: &str) -> String {
    read_with(column, "")
}

/// Returns a cell as a record holds it.
pub fn recorded(cell: &[u8]) -> &[u8] {
    cell.strip_suffix(&[HAS_GAPS]).unwrap_or(cell)
}

/// Splits a cell into the document's text and its list of types.
fn split(cell: &[u8]) -> (&[u8], Option<&[u8]>) {
    let mut lines = recorded(cell).splitn(2, |&byte| byte == b'\n');
    (lines.next().unwrap_or_default(), lines.next())
}

/// Returns the document's text.
pub fn text(cell: &[u8]) -> &[u8] {
    split(cell.strip_prefix(&[INEXACT]).unwrap_or(cell)).0
}

/// Returns whether parsing the cell's text gives the same document.
pub fn is_plain(cell: &[u8]) -> bool {
    cell.first() != Some(&INEXACT) && split(cell).1.is_none()
}

/// Returns whether a `recorded` cell may stand for the `current` one. A proxy that knows only version 1 lists no types:
/// it marks the cell as inexact, or overlooks them if they are those of numbers.
pub fn stands_for(recorded: &[u8], current: &[u8]) -> bool {
    let is_number = |(_, _, name): &Listed| matches!(*name, "DECIMAL" | "INTEGER" | "UNSIGNED INTEGER");
    let overlooked = || is_plain(recorded) && listed(current).is_ok_and(|scalars| scalars.iter().all(is_number));
    recorded == current || (text(recorded) == text(current) && (recorded.first() == Some(&INEXACT) || overlooked()))
}

/// A scalar's number among the members, or among the elements, and its `JSON_TYPE`.
type Listed<'c> = (Option<usize>, Option<usize>, &'c str);

fn listed(cell: &[u8]) -> Result<Vec<Listed<'_>>, BadCell> {
    match split(cell).1 {
        _ if cell.first().is_none_or(|&first| first == INEXACT) => Err(BadCell),
        Some(list) => serde_json::from_slice(list).map_err(|_| BadCell),
        None => Ok(Vec::new()),
    }
}

/// Returns the SQL for the document of `cell`, given the SQL for its `text`.
pub fn with_types(text_sql: String, cell: &[u8]) -> Result<String, BadCell> {
    let listed = listed(cell)?;
    if listed.is_empty() {
        return Ok(text_sql);
    }
    let nodes = nodes(str::from_utf8(text(cell)).map_err(|_| BadCell)?).ok_or(BadCell)?;
    // The server visits each container before those inside it, and lists all its children at once.
    let mut children: Vec<_> = (1..nodes.len()).collect();
    children.sort_by_key(|&node| nodes[node].parent);
    let (members, elements): (Vec<_>, Vec<_>) =
        children.into_iter().partition(|&node| matches!(nodes[node].leg, Leg::Member(_)));
    let mut scalars = String::new();
    let mut tables = 0;
    for (member, element, name) in listed {
        let nth = |nodes: &[usize], number: usize| nodes.get(number.checked_sub(1)?).copied();
        let node = match (member, element) {
            (Some(number), _) => nth(&members, number).ok_or(BadCell)?,
            (None, Some(number)) => nth(&elements, number).ok_or(BadCell)?,
            (None, None) => 0,
        };
        let value = scalar(name, nodes[node].text).ok_or(BadCell)?;
        tables += usize::from(value.starts_with("(SELECT"));
        write!(scalars, ",_utf8mb4 X'{}',{value}", hex::encode(path(&nodes, node))).map_err(|_| BadCell)?;
        if scalars.len() + tables * JSON_TABLE_BYTES > MAX_SCALARS_SQL_BYTES {
            return Err(BadCell);
        }
    }
    Ok(format!("JSON_REPLACE({text_sql}{scalars})"))
}

/// Returns the SQL for a scalar of the type `name` that prints as `text`. It has no quote that `text` chose.
fn scalar(name: &str, text: &str) -> Option<String> {
    let only = |text: &str, others: &str| {
        !text.is_empty() && !text.contains("--") && text.chars().all(|c| c.is_ascii_digit() || others.contains(c))
    };
    let string = text.strip_prefix('"').and_then(|text| text.strip_suffix('"'));
    let moment = string.filter(|text| only(text, "-:. "));
    Some(match name {
        "INTEGER" => format!("CAST({} AS SIGNED)", text.parse::<i64>().ok()?),
        "UNSIGNED INTEGER" => format!("CAST({} AS UNSIGNED)", text.parse::<u64>().ok()?),
        "DOUBLE" if only(text, "-+.e") => format!("{text}{}", if text.contains('e') { "" } else { "e0" }),
        "DECIMAL" if only(text, "-.") => {
            let digits = text.trim_start_matches(['-', '0']).bytes().filter(u8::is_ascii_digit).count();
            let scale = text.split_once('.').map_or(0, |(_, fraction)| fraction.len());
            (digits <= 65 && scale <= 30).then(|| format!("CAST({text} AS DECIMAL({},{scale}))", digits.max(1)))?
        }
        "DATE" => format!("CAST('{}' AS DATE)", moment?),
        "DATETIME" => format!("CAST('{}' AS DATETIME(6))", moment?),
        // MySQL garbles a longer time whenever it puts one into a document.
        "TIME" if moment?.split(':').next()?.parse::<i32>().ok()?.unsigned_abs() < 32 => {
            format!("CAST('{}' AS TIME(6))", moment?)
        }
        // It is the time of day in the zone of whoever stored it, which may lie outside the type's range in UTC.
        "TIMESTAMP"
            if moment?.starts_with("0000") || ("1970-01-01 00:00:01".."2038-01-19 03:14:08").contains(&moment?) =>
        {
            through_column("TIMESTAMP(6)", &format!("'{}'", moment?))
        }
        "BLOB" | "BIT" => binary(string?)?,
        _ => return None,
    })
}

/// Returns the SQL for a binary scalar, which prints with the protocol's number for the type that it came from.
fn binary(printed: &str) -> Option<String> {
    let (number, encoded) = printed.strip_prefix("base64:type")?.split_once(':')?;
    let bytes = base64::engine::general_purpose::STANDARD.decode(encoded.replace("\\n", "")).ok()?;
    let literal = format!("_binary X'{}'", hex::encode(&bytes));
    Some(match number {
        "15" => literal,
        "16" if (1..=8).contains(&bytes.len()) => {
            let bits = bytes.iter().fold(0, |bits, &byte| bits << 8 | u64::from(byte));
            through_column(&format!("BIT({})", 8 * bytes.len()), &bits.to_string())
        }
        "249" => through_column("TINYBLOB", &literal),
        "250" => through_column("MEDIUMBLOB", &literal),
        "251" => through_column("LONGBLOB", &literal),
        "252" => through_column("BLOB", &literal),
        "254" if bytes.len() <= 255 => through_column(&format!("BINARY({})", bytes.len()), &literal),
        _ => return None,
    })
}

/// Returns the SQL for `value` as a scalar of a type that only a column can have.
fn through_column(column_type: &str, value: &str) -> String {
    format!("(SELECT CAST(v AS JSON) FROM JSON_TABLE(JSON_ARRAY({value}),'$[0]' COLUMNS(v {column_type} PATH '$')) j)")
}

/// One value of a document.
struct Node<'t> {
    /// The place of its container among the nodes.
    parent: usize,
    leg: Leg<'t>,
    /// A scalar's text, or a container's opening bracket.
    text: &'t str,
}

/// How a container reaches one of its values.
enum Leg<'t> {
    /// With its quotes and escapes.
    Member(&'t str),
    Element(usize),
}

/// Lists the values of a document's text, each container before its contents. The first is the whole document.
fn nodes(mut rest: &str) -> Option<Vec<Node<'_>>> {
    /// MySQL allows 100 levels.
    const MAX_DEPTH: usize = 128;
    let mut nodes: Vec<Node> = Vec::new();
    // Each open container, and how many values it has had.
    let mut open: Vec<(usize, usize)> = Vec::new();
    let mut name = None;
    while let Some(text) = next_token(&mut rest) {
        let in_object = open.last().is_some_and(|&(container, _)| nodes[container].text == "{");
        if text == "}" || text == "]" {
            open.pop()?;
        } else if in_object && name.is_none() {
            name = Some(text);
        } else {
            let (parent, index) = open.last().copied().unwrap_or_default();
            open.last_mut().into_iter().for_each(|(_, values)| *values += 1);
            if text == "{" || text == "[" {
                open.push((nodes.len(), 0));
            }
            nodes.push(Node { parent, leg: name.take().map_or(Leg::Element(index), Leg::Member), text });
        }
        if open.len() > MAX_DEPTH {
            return None;
        }
    }
    (open.is_empty() && !nodes.is_empty()).then_some(nodes)
}

/// Takes the next bracket, string or other scalar from `rest`.
fn next_token<'t>(rest: &mut &'t str) -> Option<&'t str> {
    let text = rest.trim_start_matches([' ', ',', ':']);
    let length = match text.as_bytes().first()? {
        b'{' | b'}' | b'[' | b']' => 1,
        b'"' => {
            let mut escaped = true;
            let is_end = |byte| {
                let ends = !escaped && byte == b'"';
                escaped = !escaped && byte == b'\\';
                ends
            };
            text.bytes().position(is_end)? + 1
        }
        _ => text.find([',', '}', ']']).unwrap_or(text.len()),
    };
    let token;
    (token, *rest) = text.split_at(length);
    Some(token)
}

fn path(nodes: &[Node], node: usize) -> String {
    let Node { parent, leg, .. } = &nodes[node];
    match leg {
        _ if node == 0 => "$".into(),
        Leg::Member(name) => format!("{}.{name}", path(nodes, *parent)),
        Leg::Element(index) => format!("{}[{index}]", path(nodes, *parent)),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_listed_scalar_is_replaced_at_its_path() {
        let cell = br#"{"a\"}": [{"b": 1}, "2024-02-29"], "c": 9.90}
[[2, null, "DECIMAL"], [null, 2, "DATE"]] "#;
        let [price, day] = [r#"$."c""#, r#"$."a\"}"[1]"#].map(hex::encode);
        let replaced = format!(
            "JSON_REPLACE(t,_utf8mb4 X'{price}',CAST(9.90 AS DECIMAL(3,2)),_utf8mb4 X'{day}',CAST('2024-02-29' AS DATE))"
        );
        assert_eq!(with_types("t".into(), cell), Ok(replaced));
    }

    #[test]
    fn a_cell_is_never_taken_for_sql() {
        for cell in [
            "\"1') --\"\n[[null, null, \"DATE\"]]",
            "1--1\n[[null, null, \"DECIMAL\"]]",
            "[1]\n[[null, 2, \"DECIMAL\"]]",
            "[1]\n[[0, null, \"DECIMAL\"]]",
            "[[1]\n[[null, 1, \"DECIMAL\"]]",
            "\n[[null, null, \"DECIMAL\"]]",
            "1\n[",
            "!1",
        ] {
            assert_eq!(with_types("t".into(), cell.as_bytes()), Err(BadCell), "{cell}");
        }
    }

    #[test]
    fn a_cell_of_version_1_stands_for_what_it_could_not_show() {
        let decimal = b"1.5\n[[null, null, \"DECIMAL\"]]";
        let date = b"\"2024-02-29\"\n[[null, null, \"DATE\"]]";
        assert!(stands_for(b"1.5", decimal) && stands_for(b"!1.5", decimal) && stands_for(b"!1.5", b"1.5"));
        assert!(!stands_for(decimal, b"1.5") && !stands_for(b"\"2024-02-29\"", date) && !stands_for(b"!1.6", decimal));
    }
}

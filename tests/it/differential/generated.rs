//! Generated columns, and the unique keys on them.

use super::random::RandomSource;
use super::schema::{Column, Table};
use super::types::Dialect;

/// A generated column: how its source's type starts, its own type, and its expression. In that, `@` is the source and
/// `#` an INT column.
type Recipe = (&'static str, &'static str, &'static str);

/// These give the same value in every session.
const STABLE: &[Recipe] = &[
    ("INT", "BIGINT", "@ * 2"),
    ("INT", "INT", "@ % 7"),
    ("INT", "VARCHAR(12)", "CAST(@ AS CHAR(12))"),
    ("DECIMAL", "DECIMAL(30)", "FLOOR(@)"),
    ("DOUBLE", "INT", "SIGN(@)"),
    ("ENUM", "INT", "IF(@ = 'a', #, NULL)"),
    ("ENUM", "INT", "@ + 0"),
    ("SET", "INT", "@ + 0"),
    ("BIT", "BIGINT UNSIGNED", "@ + 0"),
    ("DATE", "DECIMAL(20, 6)", "@ + 0"),
    ("VARCHAR", "VARCHAR(40)", "LOWER(@)"),
    ("VARCHAR", "VARCHAR(4)", "LEFT(@, 1)"),
    ("VARCHAR", "INT", "LENGTH(@) + #"),
    ("VARBINARY", "VARCHAR(30)", "HEX(@)"),
];

/// These depend on `sql_mode` or the time zone. They are only ever stored, as an index on a virtual one would go corrupt.
const SESSION_DEPENDENT: &[Recipe] = &[
    ("VARCHAR(20)", "DATE", "CAST(@ AS DATE)"),
    ("VARCHAR(20)", "BIGINT", "CAST(@ AS SIGNED)"),
    ("DATE", "INT", "TO_DAYS(@)"),
    ("DATE", "DATE", "CAST(@ AS DATE)"),
    ("TIMESTAMP", "INT", "HOUR(@)"),
];

const SESSION_DEPENDENT_ON_MARIADB: &[Recipe] = &[("DATETIME", "BIGINT", "UNIX_TIMESTAMP(@)")];

/// What a table gains from one generated column, or from one of MySQL's functional keys.
pub struct Generated {
    pub definition: String,
    pub unique: bool,
}

/// Generates a column from `source`, if its type has a recipe.
pub fn generate(
    random: &RandomSource,
    dialect: Dialect,
    table: &Table,
    source: &Column,
    counter: &str,
) -> Option<Generated> {
    let own = if dialect.mariadb { SESSION_DEPENDENT_ON_MARIADB } else { &[] };
    let fitting = STABLE.iter().chain(SESSION_DEPENDENT).chain(own).filter(|it| source.kind.sql.starts_with(it.0));
    let recipe = random.any(fitting)?;
    let stable = STABLE.contains(recipe);
    let (_, column_type, expression) = recipe;
    let expression = expression.replace('@', &source.name).replace('#', counter);
    let name: String = source.name.chars().filter(char::is_ascii_alphanumeric).collect();
    let column = |options: &str| format!("g_{name} {column_type} AS ({expression}) {options}");
    // MySQL 8.4 crashes when a cascade changes a row that has an index on a virtual column or an expression.
    let may_index_virtual = dialect.mariadb || table.reference.is_none();
    if stable && dialect.has_functional_keys() && random.percent(30) {
        let definition = if may_index_virtual { format!("UNIQUE (({expression}))") } else { column("STORED UNIQUE") };
        return Some(Generated { definition, unique: true });
    }
    let storage = if stable { random.pick(&["VIRTUAL", "STORED"]) } else { "STORED" };
    let unique = random.percent(if stable { 60 } else { 25 });
    let definition = match unique {
        true if may_index_virtual => column(&format!("{storage} UNIQUE")),
        true => column("STORED UNIQUE"),
        false => column(storage),
    };
    Some(Generated { definition, unique })
}

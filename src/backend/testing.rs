//! An opened database and sample values, for the unit tests that need a server.

use std::ops::Deref;
use std::sync::Arc;

pub use test_support::*;

use super::{Backend, Database};
use crate::schema::Table;
use crate::types::TableName;

/// Fresh [`Schemas`], to which it dereferences, with the main one opened by the administrator.
pub struct Fixture {
    pub database: Arc<Database>,
    schemas: Schemas,
}

impl Fixture {
    pub async fn new(setup: &str) -> Self {
        Self::on(Server::shared(), setup).await
    }

    pub async fn on(server: Arc<Server>, setup: &str) -> Self {
        let schemas = Schemas::create(server).await;
        schemas.setup(&setup.replace("$other", &schemas.other).replace("$main", &schemas.main)).await;
        Self { database: Database::open(admin_backend(&schemas, &schemas.main)).await.unwrap(), schemas }
    }

    pub fn name(&self, table: &str) -> TableName {
        let (schema, table) = table.strip_prefix("other.").map_or((&self.main, table), |table| (&self.other, table));
        TableName { schema: schema.clone(), table: table.into() }
    }

    /// As capture gets it: after a look for DDL, and from the cache if there was none.
    pub async fn table(&self, table: &str) -> Arc<Table> {
        self.database.latest_instance().catalog().refresh().await.unwrap();
        self.database.latest_instance().catalog().table(&self.name(table)).await.unwrap().expect("the table exists")
    }

    /// Opens the main schema with the application's account, which is left with only `privileges` there.
    pub async fn open_with(&self, privileges: &str) -> Arc<Database> {
        let Schemas { main, other, user, .. } = &self.schemas;
        self.setup(&format!(
            "REVOKE ALL ON {main}.* FROM {user}; REVOKE ALL ON {other}.* FROM {user}; \
             GRANT {privileges} ON {main}.* TO {user}"
        ))
        .await;
        Database::open(user_backend(self)).await.unwrap()
    }
}

impl Deref for Fixture {
    type Target = Schemas;

    fn deref(&self) -> &Schemas {
        &self.schemas
    }
}

pub fn admin_backend(schemas: &Schemas, schema: &str) -> Backend {
    schemas.server.url(schema).parse().unwrap()
}

pub fn user_backend(Schemas { server, main, user, password, .. }: &Schemas) -> Backend {
    format!("mysql://{user}:{password}@{}:{}/{main}", server.host(), server.port()).parse().unwrap()
}

/// Every column type of a server, each with awkward values, which are distinct as keys.
pub fn samples(mariadb: bool) -> Vec<(String, Vec<&'static str>)> {
    let members: Vec<_> = (0..64).map(|n| format!("'m{n}'")).collect();
    let wide_set = format!("SET({})", members.join(","));
    let small = "0.000000000000000000000000000001";
    let large = "-99999999999999999999999999999999999.999999999999999999999999999999";
    let mut samples: Vec<(&str, &[&str])> = vec![
        ("TINYINT(1)", &["-128", "0", "5"]),
        ("MEDIUMINT(9) ZEROFILL", &["0", "42", "16777215"]),
        ("BIGINT", &["-9223372036854775808", "9007199254740993", "9007199254740992"]),
        ("BIGINT UNSIGNED", &["18446744073709551615", "18446744073709551614", "1"]),
        ("DECIMAL(8,2) ZEROFILL", &["0", "1.5", "999999.99"]),
        ("DECIMAL(65,0)", &["REPEAT('9',65)", "CONCAT(REPEAT('9',64),'8')", "-1"]),
        ("FLOAT", &["1.2345678", "16777215", "3.402823466e38", "1e-45", "-0e0"]),
        ("FLOAT(7,2)", &["12345.67", "0.01", "-99999.99"]),
        ("FLOAT ZEROFILL", &["0.1", "0", "7"]),
        ("DOUBLE", &["0.1e0+0.2e0", "1e-320", "1.7976931348623157e308", "-0e0", "1e15", "-1.2345678901234567e-5"]),
        ("DOUBLE(30,20)", &["0.1", "1234567.123456789", "-1e-20"]),
        ("BIT(1)", &["0", "1"]),
        ("BIT(64)", &["0xFF00000000000001", "0", "0xFFFFFFFFFFFFFFFF", "49"]),
        ("YEAR", &["0", "1901", "2000", "2155"]),
        ("DATE", &["'0000-00-00'", "'2020-00-15'", "'2021-02-31'", "'0001-01-01'", "'9999-12-31'"]),
        ("TIME(6)", &["'-838:59:59'", "'-00:00:00.000001'", "'00:00:00'"]),
        ("DATETIME(6)", &["'0000-00-00'", "'2021-02-31 01:02:03.456789'", "'2020-00-00 10:00:00'"]),
        ("TIMESTAMP", &["'0000-00-00'", "'1970-01-01 00:00:01'", "'2038-01-19 03:14:07'"]),
        ("TIMESTAMP(6)", &["'0000-00-00'", "'2024-06-01 00:00:00.000001'", "'2024-06-01'"]),
        ("ENUM('2','1','','x')", &["'no such label'", "1", "2", "3"]),
        (&wide_set, &["''", "'m63'", "'m0,m63'", "'m0,m53,m62'", "'m1'"]),
        ("CHAR(5) CHARSET utf8mb4", &["''", "'a  '", "' b'", "_utf8mb4 X'F09F8C8D'", "_utf8mb4 X'6109'"]),
        ("CHAR(5) CHARSET utf16", &["''", "'a '", "_utf16 X'2020'", "_utf16 X'D83CDF0D'"]),
        ("CHAR(5) CHARSET utf32", &["''", "'a '", "_utf32 X'00002020'"]),
        ("VARCHAR(9) CHARSET utf16le", &["''", "'a '", "'é'"]),
        ("VARCHAR(9) CHARSET latin1", &["''", "'trail  '", "_latin1 X'E981FF'", "_latin1 X'275C00'"]),
        ("VARCHAR(9) CHARSET gbk", &["_gbk X'955C'", "_gbk X'D6D0'"]),
        ("VARCHAR(9) CHARSET cp932", &["_cp932 X'ED40'", "_cp932 X'8790'"]),
        ("VARCHAR(9) CHARSET utf8 COLLATE utf8_bin", &["'a'", "'A'", "'é'"]),
        ("BINARY(4)", &["''", "X'00FF27'", "X'20202020'"]),
        ("VARBINARY(9)", &["''", "X'00'", "X'5C20'"]),
        ("TEXT", &["''", "'a '", "REPEAT('é',30000)"]),
        ("LONGBLOB", &["''", "REPEAT(X'00FF275C',200000)"]),
        ("GEOMETRY", &["ST_GeomFromText('POINT(3.1 4)',4326)", "ST_GeomFromText('LINESTRING(0 0,1e-7 1)')"]),
        ("JSON", &["'null'", r#"'{"k": [1, 2.50, "é", 1e300, 18446744073709551615], "a": "\\u0000"}'"#, "'\"!\"'"]),
    ];
    if !mariadb {
        samples.push((
            "JSON",
            &["JSON_OBJECT('a', 2.50, 'b', JSON_ARRAY(DATE '2020-01-01', X'00FF'))", "CAST(1.0 AS JSON)"],
        ));
    }
    let decimals = [small, large, "0"];
    samples.push(("DECIMAL(65,30)", &decimals));
    if mariadb {
        samples.extend::<[(_, &[_]); 4]>([
            ("CHAR(5) COLLATE utf8mb4_nopad_bin", &["''", "'a '"]),
            ("UUID", &["'123e4567-e89b-12d3-a456-426655440000'", "'00000000-0000-0000-0000-000000000000'"]),
            ("INET6", &["'::'", "'::ffff:127.0.0.1'", "'::1'"]),
            ("INET4", &["'0.0.0.0'", "'127.0.0.1'"]),
        ]);
    }
    samples.into_iter().map(|(kind, values)| (kind.to_owned(), values.to_vec())).collect()
}

/// Whether a type of `samples` can be a whole primary key.
pub fn can_be_key(kind: &str) -> bool {
    !["TEXT", "LONGBLOB", "GEOMETRY", "JSON"].contains(&kind)
}

/// Lets a session store every value of `samples`.
pub const PERMISSIVE: &str = "SET sql_mode='ALLOW_INVALID_DATES,NO_AUTO_VALUE_ON_ZERO', time_zone='+00:00'";

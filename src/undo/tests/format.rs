use proptest::collection::vec;
use proptest::prelude::*;

use super::*;
use crate::types::{BranchId, Xid};
use crate::undo::format::{Digest, from_bytes, seal};
use crate::undo::{Encoder, Part, TooLarge, Unreadable, decode, encode};

const BRANCH: BranchId = BranchId(4096);

fn xid() -> Xid {
    "x-1".parse().unwrap()
}

fn to_bytes(xid: &Xid, branch: BranchId, record: &Record) -> Result<(Vec<u8>, Digest), TooLarge> {
    Encoder::of(record).to_bytes(xid, branch)
}

/// The rows that the statements would store.
fn stored(statements: &[String]) -> Vec<Part> {
    let part = |statement: &String| {
        let quoted: Vec<_> = statement.split('\'').collect();
        Part { context: quoted[3].into(), bytes: hex::decode(quoted[5]).unwrap().into() }
    };
    statements.iter().map(part).collect()
}

fn blobs(rows: Vec<RowChange>) -> Record {
    let blob = Kind::Bytes { length: 1 << 20, fixed: false };
    record(&[("k", blob.clone()), ("a", blob.clone()), ("b", blob)], rows)
}

fn any_record() -> impl Strategy<Value = Record> {
    let bytes = prop_oneof![vec(any::<u8>(), 0..40), (any::<u8>(), 0..3000_usize).prop_map(|(byte, n)| vec![byte; n])];
    let image = vec(proptest::option::of(bytes.prop_map(bytes::Bytes::from)), 3);
    let row = (image.clone(), image, 0..3).prop_map(|(before, after, kind)| RowChange {
        before: (kind != 0).then_some(before),
        after: (kind != 1).then_some(after),
    });
    vec(row, 0..8).prop_map(blobs)
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn a_record_survives_any_statement_size(record in any_record(), limit in 300..3000_usize) {
        let (reference, statements) = encode(&xid(), BRANCH, &record, limit, "shop").unwrap();
        prop_assert!(statements.iter().all(|statement| statement.len() < limit && statement.is_ascii()));
        prop_assert_eq!(reference.parts as usize, statements.len());
        let parts = stored(&statements);
        prop_assert_eq!(decode(&xid(), BRANCH, &parts, Some(reference.digest)), Ok(record));
        prop_assert!(decode(&xid(), BRANCH, &parts[..parts.len() - 1], None).is_err());
    }

    #[test]
    fn any_damage_is_noticed(record in any_record(), at: prop::sample::Index, flip in 1..=255_u8) {
        let (mut bytes, _) = to_bytes(&xid(), BRANCH, &record).unwrap();
        let at = at.index(bytes.len());
        prop_assert!(from_bytes(&xid(), BRANCH, &bytes[..at].to_vec().into(), None).is_err());
        bytes[at] ^= flip;
        prop_assert!(from_bytes(&xid(), BRANCH, &bytes.into(), None).is_err());
    }

    /// Whoever can write to `undo_log` can also compute a checksum.
    #[test]
    fn a_malformed_body_under_a_right_checksum_gives_an_error_or_a_whole_record(
        record in any_record(),
        edits in vec(any::<(prop::sample::Index, u8)>(), 1..4),
    ) {
        let (bytes, _) = to_bytes(&xid(), BRANCH, &record).unwrap();
        let mut body = bytes[18..].to_vec();
        for (at, byte) in edits {
            let at = at.index(body.len().min(80));
            body[at] = byte;
        }
        if let Ok(record) = from_bytes(&xid(), BRANCH, &seal(&xid(), BRANCH, bytes[0], bytes[17], &body).0.into(), None) {
            let rows: usize = record.tables.iter().map(|table| table.rows.len()).sum();
            prop_assert_eq!(record.to_string().lines().count(), rows);
        }
    }
}

#[test]
fn a_record_does_not_pass_for_another_branch_s() {
    let bytes = to_bytes(&xid(), BRANCH, &blobs(Vec::new())).unwrap().0.into();
    let wrong = Err(Unreadable::Damaged("its checksum is wrong"));
    assert_eq!(from_bytes(&"x-2".parse().unwrap(), BRANCH, &bytes, None), wrong);
    assert_eq!(from_bytes(&xid(), BranchId(0), &bytes, None), wrong);
}

#[test]
fn an_update_stores_unchanged_cells_once_and_a_long_record_is_compressed() {
    let size = |blob: Vec<u8>| {
        let image = |n: &'static str| Some(vec![Some("1".into()), Some(blob.clone().into()), Some(n.into())]);
        let record = blobs(vec![RowChange { before: image("1"), after: image("2") }]);
        (to_bytes(&xid(), BRANCH, &record).unwrap().0.len(), encode(&xid(), BRANCH, &record, 230, "shop").err())
    };
    let mut noise = vec![0; 100_000];
    blake3::Hasher::new().finalize_xof().fill(&mut noise);
    assert!(matches!(size(noise), (100_000..100_200, Some(TooLarge))));
    assert!(matches!(size(vec![0; 100_000]), (0..1000, None)));
}

fn of_every_kind(copies: usize) -> Record {
    let labels = || vec!["a".into(), "b".into()];
    let text =
        Kind::Text { charset: "latin1".into(), collation: "latin1_bin".into(), length: 9, fixed: false, pads: true };
    let columns = [
        ("id", Kind::Integer { bits: 64, unsigned: true }),
        ("decimal", Kind::Decimal { precision: 9, scale: 2 }),
        ("float", Kind::Float { double: true, scale: Some(3) }),
        ("bit", Kind::Bit),
        ("year", Kind::Year),
        ("date", Kind::Date),
        ("time", Kind::Time { digits: 1 }),
        ("datetime", Kind::DateTime { digits: 2 }),
        ("timestamp", Kind::Timestamp { digits: 3 }),
        ("enum", Kind::Enum { labels: labels() }),
        ("set", Kind::Set { labels: labels() }),
        ("text", text),
        ("bytes", Kind::Bytes { length: 300, fixed: true }),
        ("json", Kind::Json),
        ("address", Kind::Address("uuid".into())),
    ];
    let old = image(&[1; 15]);
    let mut new = image(&[1; 15]);
    new[1] = None;
    new[11] = Some("".into());
    let rows = [(Some(old), Some(new)), (None, Some(image(&[2; 15]))), (Some(image(&[3; 15])), None)];
    let rows = rows.map(|(before, after)| RowChange { before, after });
    let mut record = record(&columns, rows.iter().cycle().take(3 * copies).cloned().collect());
    record.unchecked_references = true;
    record.tables[0].columns[2].generated = true;
    record
}

/// The file holds a plain and a compressed record as version 1 wrote them. It must never be regenerated.
#[test]
fn version_1_always_decodes_and_is_still_written() {
    let lines: Vec<_> = include_str!("version-1.hex").lines().collect();
    for (line, copies) in [(lines[0], 1), (lines[1], 20)] {
        let part = Part { context: "rowback/1".into(), bytes: hex::decode(line).unwrap().into() };
        assert_eq!(decode(&xid(), BRANCH, &[part], None), Ok(of_every_kind(copies)));
        assert_eq!(hex::encode(to_bytes(&xid(), BRANCH, &of_every_kind(copies)).unwrap().0), line);
    }
}

#[test]
fn a_table_without_a_key_takes_version_2() {
    let added = RowChange { before: None, after: Some(image(&[1, 2])) };
    let mut record = record(&[("post", INT), ("tag", INT)], vec![added; 200]);
    record.tables[0].key.clear();
    record.tables = vec![record.tables[0].clone(); 130];
    let parts = stored(&encode(&xid(), BRANCH, &record, 1 << 20, "shop").unwrap().1);
    assert_eq!((&*parts[0].context, parts[0].bytes[0]), ("rowback/2", 2));
    assert_eq!(record.to_string().lines().next(), Some("inserted shop.t (post=1, tag=2)"));
    assert_eq!(decode(&xid(), BRANCH, &parts, None), Ok(record));
}

#[test]
fn a_record_reads_as_one_line_for_each_row() {
    let rows = vec![
        RowChange { before: Some(image(&[1, 100, 5])), after: Some(image(&[1, 70, 5])) },
        RowChange { before: None, after: Some(image(&[2, 0, 5])) },
        RowChange { before: Some(image(&[3, 9, 5])), after: None },
    ];
    assert_eq!(
        record(&[("id", INT), ("n", INT), ("m", INT)], rows).to_string(),
        "updated shop.t (id=1): n 100 -> 70\ninserted shop.t (id=2): n=0, m=5\ndeleted shop.t (id=3): n=9, m=5\n"
    );
}

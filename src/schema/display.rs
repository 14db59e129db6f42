//! Values as people would write them.

use super::{Cell, Kind, json, members};

/// Of a longer value, only this much and its length are shown.
const SHOWN_BYTES: usize = 120;

impl Kind {
    /// Returns a value as one short line with no control characters. It is for reading: only `literal` is exact.
    pub fn display(&self, cell: &Cell) -> String {
        let Some(bytes) = cell else { return "NULL".into() };
        let bytes = if *self == Self::Json { json::text(bytes) } else { bytes };
        let shown = &bytes[..bytes.len().min(SHOWN_BYTES)];
        let plain = String::from_utf8_lossy(shown);
        let number = plain.parse::<u64>().ok();
        let text = match self {
            Self::Float { double: false, .. } => plain.parse::<f64>().ok().map(|wide| format!("{:?}", wide as f32)),
            Self::Integer { .. } | Self::Decimal { .. } | Self::Float { .. } | Self::Year => {
                Some(plain.escape_debug().to_string())
            }
            Self::Bit => number.map(|bits| format!("b'{bits:b}'")),
            Self::Date | Self::Time { .. } | Self::DateTime { .. } | Self::Address(_) => Some(quoted(&plain)),
            Self::Timestamp { .. } => timestamp(&plain),
            Self::Enum { labels } => number.and_then(|number| match usize::try_from(number).ok()?.checked_sub(1) {
                Some(place) => labels.get(place).map(|label| quoted(label)),
                None => Some(quoted("")),
            }),
            Self::Set { labels } => number.map(|bits| quoted(&members(labels, bits))),
            Self::Text { charset, .. } => decode(charset, shown).map(|text| quoted(&text)),
            Self::Json => Some(quoted(&plain)),
            Self::Bytes { .. } => shown.iter().all(|byte| (b' '..=b'~').contains(byte)).then(|| quoted(&plain)),
        };
        let text = text.unwrap_or_else(|| format!("0x{}", hex::encode_upper(shown)));
        if shown.len() < bytes.len() { format!("{text}... ({} bytes)", bytes.len()) } else { text }
    }
}

fn quoted(text: &str) -> String {
    format!("'{}'", text.escape_debug().to_string().replace("\\\"", "\""))
}

fn decode(charset: &str, bytes: &[u8]) -> Option<String> {
    let label = match charset {
        "utf8" | "utf8mb3" | "utf8mb4" => "utf-8",
        "ucs2" | "utf16" => "utf-16be",
        "utf16le" => "utf-16le",
        "cp932" => "sjis",
        "ujis" | "eucjpms" => "euc-jp",
        "euckr" => "euc-kr",
        "koi8r" => "koi8-r",
        "utf32" => {
            return bytes.as_chunks().0.iter().map(|unit| char::from_u32(u32::from_be_bytes(*unit))).collect();
        }
        other => other,
    };
    let encoding = encoding_rs::Encoding::for_label(label.as_bytes());
    Some(encoding.or(bytes.is_ascii().then_some(encoding_rs::UTF_8))?.decode_without_bom_handling(bytes).0.into())
}

/// Seconds since 1970 as a date and time.
fn timestamp(seconds: &str) -> Option<String> {
    let (whole, fraction) = seconds.split_at(seconds.find('.').unwrap_or(seconds.len()));
    let whole: u32 = whole.parse().ok()?;
    if whole == 0 && fraction.bytes().all(|byte| matches!(byte, b'.' | b'0')) {
        return Some(quoted("0000-00-00 00:00:00"));
    }
    let mut year = 1970;
    let mut month = 1;
    let mut day = whole / 86_400;
    loop {
        let days = match month {
            2 => 28 + u32::from(year % 4 == 0 && year != 2100),
            4 | 6 | 9 | 11 => 30,
            _ => 31,
        };
        if day < days {
            break;
        }
        year += month / 12;
        month = month % 12 + 1;
        day -= days;
    }
    let day = day + 1;
    let hour = whole / 3600 % 24;
    let minute = whole / 60 % 60;
    let second = whole % 60;
    Some(quoted(&format!("{year}-{month:02}-{day:02} {hour:02}:{minute:02}:{second:02}{fraction} UTC")))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn text(charset: &str) -> Kind {
        Kind::Text { charset: charset.into(), collation: String::new(), length: 9, fixed: false, pads: true }
    }

    #[test]
    fn values_read_as_people_write_them() {
        let labels = || vec!["a".into(), "b".into(), "c".into()];
        let blob = Kind::Bytes { length: 999, fixed: false };
        let cases: [(Kind, &[u8], &str); 12] = [
            (Kind::Integer { bits: 32, unsigned: false }, b"-7", "-7"),
            (Kind::Float { double: false, scale: None }, b"0.10000000149011612", "0.1"),
            (Kind::Bit, b"5", "b'101'"),
            (Kind::Timestamp { digits: 3 }, b"1709168523.125", "'2024-02-29 01:02:03.125 UTC'"),
            (Kind::Timestamp { digits: 0 }, b"0", "'0000-00-00 00:00:00'"),
            (Kind::Enum { labels: labels() }, b"2", "'b'"),
            (Kind::Set { labels: labels() }, b"5", "'a,c'"),
            (text("latin1"), b"caf\xe9", "'café'"),
            (text("utf16"), b"\0h\0i", "'hi'"),
            (text("utf8mb4"), b"it's\n\x1b", r"'it\'s\n\u{1b}'"),
            (blob.clone(), b"\0\xff", "0x00FF"),
            (Kind::Json, br#"!{"a": 1}"#, r#"'{"a": 1}'"#),
        ];
        for (kind, bytes, expected) in cases {
            assert_eq!(kind.display(&Some(bytes.into())), expected);
        }
        assert_eq!(blob.display(&None), "NULL");
        assert_eq!(blob.display(&Some(vec![b'x'; 500].into())), format!("'{}'... (500 bytes)", "x".repeat(120)));
    }
}

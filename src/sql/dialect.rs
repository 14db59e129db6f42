//! The server and session settings that change how SQL text is read.

use std::borrow::Cow;

use encoding_rs::Encoding;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Server {
    pub mariadb: bool,
    /// As executable comments write it: 8.0.15 is 80015.
    pub version: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Dialect {
    pub server: Server,
    pub charset: Charset,
    pub ansi_quotes: bool,
    pub backslash_escapes: bool,
    pub bracket_names: bool,
    pub oracle: bool,
}

impl Dialect {
    pub fn new(server: Server, sql_mode: &str, charset: Charset) -> Self {
        let has = |mode| sql_mode.split(',').any(|set| set == mode);
        Self {
            server,
            charset,
            ansi_quotes: has("ANSI_QUOTES"),
            backslash_escapes: !has("NO_BACKSLASH_ESCAPES"),
            bracket_names: has("MSSQL"),
            oracle: has("ORACLE"),
        }
    }
}

/// A client character set. All of them are supersets of ASCII.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Charset(Option<&'static Encoding>);

impl Charset {
    pub const UTF8: Self = Self(Some(encoding_rs::UTF_8));

    /// One that is not known here still works for names that are ASCII.
    pub fn named(name: &str) -> Self {
        let label = match name {
            "utf8" | "utf8mb3" | "utf8mb4" | "binary" => "utf-8",
            "cp932" => "sjis",
            "ujis" | "eucjpms" => "euc-jp",
            "euckr" => "euc-kr",
            "koi8r" => "koi8-r",
            "koi8u" => "koi8-u",
            "latin7" => "iso-8859-13",
            "tis620" => "tis-620",
            "macroman" => "macintosh",
            other => other,
        };
        Self(Encoding::for_label(label.as_bytes()))
    }

    /// Whether `text` starts with a two-byte character. Its second byte may look like a backslash or a backtick.
    pub fn starts_with_pair(self, text: &[u8]) -> bool {
        let (&[lead @ 0x81..=0xFE, trail, ..], Some(encoding)) = (text, self.0) else { return false };
        if encoding == encoding_rs::GBK || encoding == encoding_rs::GB18030 {
            matches!(trail, 0x40..=0x7E | 0x80..=0xFE)
        } else if encoding == encoding_rs::BIG5 {
            matches!((lead, trail), (0xA1..=0xF9, 0x40..=0x7E | 0xA1..=0xFE))
        } else if encoding == encoding_rs::SHIFT_JIS {
            matches!((lead, trail), (0x81..=0x9F | 0xE0..=0xFC, 0x40..=0x7E | 0x80..=0xFC))
        } else {
            false
        }
    }

    pub fn decode(self, bytes: &[u8]) -> Option<Cow<'_, str>> {
        let encoding = if bytes.is_ascii() { encoding_rs::UTF_8 } else { self.0? };
        encoding.decode_without_bom_handling_and_without_replacement(bytes)
    }

    pub fn encode(self, text: &str) -> Option<Cow<'_, [u8]>> {
        if text.is_ascii() {
            return Some(text.as_bytes().into());
        }
        let (bytes, _, lossy) = self.0?.encode(text);
        (!lossy).then_some(bytes)
    }
}

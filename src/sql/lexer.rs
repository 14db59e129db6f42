//! Cuts SQL into tokens where the server would.

use super::Dialect;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TokenKind {
    /// A keyword or an unquoted name.
    Word,
    /// Certainly a name: it is quoted, or joined to another by a dot.
    Name,
    String,
    Number,
    /// `0xFF`, `X'FF'` or their binary twins.
    Bits,
    Parameter,
    /// `@name` or `@@name`.
    Variable,
    Symbol,
    Comment,
    /// The start or end of an executable comment whose content the server runs.
    Marker,
    /// A quote or comment that never closes.
    Unclosed,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Token {
    pub kind: TokenKind,
    pub start: usize,
    pub end: usize,
}

#[derive(Clone)]
pub struct Lexer<'a> {
    text: &'a [u8],
    dialect: Dialect,
    at: usize,
    in_executable_comment: bool,
    /// Where the last word or name ended, if it did; a dot there starts a qualified name, not a number.
    name_end: Option<usize>,
    name_follows: bool,
}

fn is_word_byte(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || matches!(byte, b'_' | b'$' | 0x80..)
}

impl<'a> Lexer<'a> {
    pub fn new(text: &'a [u8], dialect: Dialect) -> Self {
        Self { text, dialect, at: 0, in_executable_comment: false, name_end: None, name_follows: false }
    }

    pub fn in_executable_comment(&self) -> bool {
        self.in_executable_comment
    }

    fn rest(&self) -> &'a [u8] {
        &self.text[self.at..]
    }

    fn skip(&mut self, wanted: impl Fn(u8) -> bool) {
        self.at += self.rest().iter().take_while(|&&byte| wanted(byte)).count();
    }

    fn skip_character(&mut self) {
        self.at += if self.dialect.charset.starts_with_pair(self.rest()) { 2 } else { 1 };
    }

    fn skip_word(&mut self) {
        while self.rest().first().is_some_and(|&byte| is_word_byte(byte)) {
            self.skip_character();
        }
    }

    fn word(&mut self) -> TokenKind {
        self.skip_word();
        let qualifies = matches!(self.rest(), [b'.', next, ..] if is_word_byte(*next));
        if qualifies { TokenKind::Name } else { TokenKind::Word }
    }

    fn quoted(&mut self, close: u8, kind: TokenKind) -> TokenKind {
        let escapes = kind == TokenKind::String && self.dialect.backslash_escapes;
        self.at += 1;
        loop {
            match *self.rest() {
                [] => return TokenKind::Unclosed,
                [b'\\', _, ..] if escapes => self.at += 2,
                [first, second, ..] if first == close && second == close => self.at += 2,
                [first, ..] if first == close => {
                    self.at += 1;
                    return kind;
                }
                _ => self.skip_character(),
            }
        }
    }

    fn exponent(&mut self) -> bool {
        let length = match self.rest() {
            [b'e' | b'E', b'0'..=b'9', ..] => 1,
            [b'e' | b'E', b'+' | b'-', b'0'..=b'9', ..] => 2,
            _ => return false,
        };
        self.at += length;
        self.skip(|byte| byte.is_ascii_digit());
        true
    }

    /// A name may start with digits: `1st` and `0xZ` are names.
    fn number(&mut self) -> TokenKind {
        let start = self.at;
        self.skip(|byte| byte.is_ascii_digit());
        if self.rest().first() == Some(&b'.') {
            self.at += 1;
            self.skip(|byte| byte.is_ascii_digit());
            self.exponent();
            return TokenKind::Number;
        }
        if self.exponent() || !self.rest().first().is_some_and(|&byte| is_word_byte(byte)) {
            return TokenKind::Number;
        }
        let kind = self.word();
        match &self.text[start..self.at] {
            [b'0', b'x', digits @ ..] if !digits.is_empty() && digits.iter().all(u8::is_ascii_hexdigit) => {
                TokenKind::Bits
            }
            [b'0', b'b', digits @ ..] if !digits.is_empty() && digits.iter().all(|bit| b"01".contains(bit)) => {
                TokenKind::Bits
            }
            _ => kind,
        }
    }

    fn variable(&mut self) -> TokenKind {
        self.skip(|byte| byte == b'@');
        match self.rest().first() {
            Some(b'\'') => return self.quoted_variable(b'\'', TokenKind::String),
            Some(b'"') if !self.dialect.ansi_quotes => return self.quoted_variable(b'"', TokenKind::String),
            _ => {}
        }
        loop {
            self.skip_word();
            match self.rest().first() {
                Some(b'.') => self.at += 1,
                Some(&quote @ (b'`' | b'"')) if matches!(self.text[self.at - 1], b'@' | b'.') => {
                    if quote == b'"' && !self.dialect.ansi_quotes {
                        return TokenKind::Variable;
                    }
                    return self.quoted_variable(quote, TokenKind::Name);
                }
                _ => return TokenKind::Variable,
            }
        }
    }

    fn quoted_variable(&mut self, quote: u8, like: TokenKind) -> TokenKind {
        if self.quoted(quote, like) == like { TokenKind::Variable } else { TokenKind::Unclosed }
    }

    fn comment(&mut self) -> TokenKind {
        let server = self.dialect.server;
        let (opening, for_mariadb) = match self.rest() {
            [_, _, b'!', ..] => (3, false),
            [_, _, b'M', b'!', ..] if server.mariadb => (4, true),
            _ => return self.comment_body(2, false),
        };
        let digits = &self.rest()[opening..];
        let count = digits.iter().take(6).take_while(|byte| byte.is_ascii_digit()).count();
        let six = server.mariadb || (server.version >= 80034 && digits.get(6).is_some_and(u8::is_ascii_whitespace));
        let count = if count < 5 { 0 } else { count.min(if six { 6 } else { 5 }) };
        let version = digits[..count].iter().fold(0, |number, digit| number * 10 + u32::from(digit - b'0'));
        // MariaDB leaves the versions of MySQL 5.7 and later to MySQL.
        let for_mysql = server.mariadb && !for_mariadb && (50700..=99999).contains(&version);
        if version > server.version || for_mysql {
            return self.comment_body(opening, true);
        }
        self.at += opening + count;
        self.in_executable_comment = true;
        TokenKind::Marker
    }

    /// A versioned comment that the server skips may hold comments, one level deep.
    fn comment_body(&mut self, opening: usize, nests: bool) -> TokenKind {
        self.at += opening;
        loop {
            match self.rest() {
                [] => return TokenKind::Unclosed,
                [b'*', b'/', ..] => {
                    self.at += 2;
                    return TokenKind::Comment;
                }
                [b'/', b'*', ..] if nests => _ = self.comment_body(2, false),
                _ => self.at += 1,
            }
        }
    }

    fn line_comment(&mut self) -> TokenKind {
        self.skip(|byte| byte != b'\n' && byte != 0);
        TokenKind::Comment
    }

    fn symbol(&mut self, length: usize) -> TokenKind {
        self.at += length;
        TokenKind::Symbol
    }

    fn kind(&mut self) -> TokenKind {
        if std::mem::take(&mut self.name_follows) {
            self.skip_word();
            return TokenKind::Name;
        }
        match *self.rest() {
            [b'/', b'*', ..] => self.comment(),
            [b'*', b'/', ..] if self.in_executable_comment => {
                self.at += 2;
                self.in_executable_comment = false;
                TokenKind::Marker
            }
            [b'#', ..] | [b'-', b'-'] | [b'-', b'-', 0..=b' ' | 0x7F, ..] => self.line_comment(),
            [b'\'', ..] => self.quoted(b'\'', TokenKind::String),
            [b'"', ..] => self.quoted(b'"', if self.dialect.ansi_quotes { TokenKind::Name } else { TokenKind::String }),
            [b'`', ..] => self.quoted(b'`', TokenKind::Name),
            [b'[', ..] if self.dialect.bracket_names => self.quoted(b']', TokenKind::Name),
            [b'x' | b'X' | b'b' | b'B', b'\'', ..] => {
                self.at += 1;
                self.quoted(b'\'', TokenKind::Bits)
            }
            [b'.', b'0'..=b'9', ..] if self.name_end != Some(self.at) => self.number(),
            [b'.', next, ..] => {
                self.name_follows = is_word_byte(next);
                self.symbol(1)
            }
            [b'0'..=b'9', ..] => self.number(),
            [b'@', ..] => self.variable(),
            [b'?', ..] => {
                self.at += 1;
                TokenKind::Parameter
            }
            [b'<', b'=', b'>', ..] => self.symbol(3),
            [b'<' | b'>' | b'!' | b':', b'=', ..] | [b'&', b'&', ..] | [b'|', b'|', ..] | [b'\\', b'N', ..] => {
                self.symbol(2)
            }
            [first, ..] if is_word_byte(first) => self.word(),
            _ => self.symbol(1),
        }
    }
}

impl Iterator for Lexer<'_> {
    type Item = Token;

    fn next(&mut self) -> Option<Token> {
        self.skip(|byte| byte.is_ascii_whitespace() || byte == 0x0B);
        let start = self.at;
        if start == self.text.len() {
            return None;
        }
        let kind = self.kind();
        self.name_end = matches!(kind, TokenKind::Word | TokenKind::Name).then_some(self.at);
        Some(Token { kind, start, end: self.at })
    }
}

//! A token in eight bytes, since a large `INSERT` has millions.

use super::TokenKind;
use super::lexer::Token;

const FIELD_BITS: u32 = 30;

/// The longest text whose offsets fit, which is also the longest that a packet can carry.
pub const MAX_TEXT_BYTES: usize = (1 << FIELD_BITS) - 1;

/// The kinds by their numbers. The number after the last stands for a `(`.
const KINDS: [TokenKind; 11] = {
    use TokenKind::*;
    [Word, Name, String, Number, Bits, Parameter, Variable, Symbol, Comment, Marker, Unclosed]
};

/// A token's kind, its offset and its extent.
///
/// The extent is its length in bytes. A `(` needs none, and keeps there how many places further on its `)` is.
#[derive(Clone, Copy)]
pub struct PackedToken(u64);

impl PackedToken {
    /// Packs a token that ends within [`MAX_TEXT_BYTES`].
    pub fn new(token: Token) -> Self {
        Self::of(token.kind as usize, token.start, token.end - token.start)
    }

    /// Makes the `(` at offset `start`, whose `)` is `reach` places further on.
    pub fn opening(start: usize, reach: usize) -> Self {
        Self::of(KINDS.len(), start, reach)
    }

    fn of(number: usize, start: usize, extent: usize) -> Self {
        Self((number as u64) << (2 * FIELD_BITS) | (start as u64) << FIELD_BITS | extent as u64)
    }

    fn number(self) -> usize {
        (self.0 >> (2 * FIELD_BITS)) as usize
    }

    fn extent(self) -> usize {
        self.0 as usize & MAX_TEXT_BYTES
    }

    fn is_opening(self) -> bool {
        self.number() == KINDS.len()
    }

    pub fn kind(self) -> TokenKind {
        KINDS.get(self.number()).copied().unwrap_or(TokenKind::Symbol)
    }

    /// The offset of its first byte.
    pub fn start(self) -> usize {
        (self.0 >> FIELD_BITS) as usize & MAX_TEXT_BYTES
    }

    /// The offset after its last byte.
    pub fn end(self) -> usize {
        self.start() + if self.is_opening() { 1 } else { self.extent() }
    }

    /// How many places further on its `)` is, if it is a `(` that closes; otherwise none.
    pub fn reach(self) -> usize {
        if self.is_opening() { self.extent() } else { 0 }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_kind_and_the_greatest_offsets_come_back() {
        for kind in KINDS {
            for (start, end) in [(0, MAX_TEXT_BYTES), (MAX_TEXT_BYTES - 1, MAX_TEXT_BYTES)] {
                let packed = PackedToken::new(Token { kind, start, end });
                assert_eq!((packed.kind(), packed.start(), packed.end(), packed.reach()), (kind, start, end, 0));
            }
        }
        let opening = PackedToken::opening(7, MAX_TEXT_BYTES);
        assert_eq!((opening.kind(), opening.end(), opening.reach()), (TokenKind::Symbol, 8, MAX_TEXT_BYTES));
    }
}

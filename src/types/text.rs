//! Users' text on its way to a terminal.

/// Makes text from applications harmless to a terminal, by escaping its control characters.
pub fn plain(text: &str) -> String {
    let is_risky = |c: char| c.is_control() || matches!(c, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
    text.chars().map(|c| if is_risky(c) { c.escape_default().to_string() } else { c.to_string() }).collect()
}

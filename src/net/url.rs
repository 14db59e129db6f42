//! The URLs of flows' participants.

use url::Url;

const MAX_URL_BYTES: usize = 2048;

/// Parses the URL of a participant. An error is the end of a sentence that starts with "the URL".
pub fn participant_url(text: &str) -> Result<Url, &'static str> {
    let url = text.parse::<Url>().ok().filter(|url| matches!(url.scheme(), "http" | "https"));
    match url.ok_or("must start with http:// or https://")? {
        _ if text.len() > MAX_URL_BYTES => Err("is longer than 2048 bytes"),
        url if !url.username().is_empty() || url.password().is_some() => Err("holds credentials; use branch_headers"),
        url => Ok(url),
    }
}

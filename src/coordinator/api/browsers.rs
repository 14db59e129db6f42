//! Keeping other sites' pages from using an operator's browser as their way in.

use std::net::IpAddr;

use axum::http::uri::Authority;
use axum::http::{HeaderMap, header};

fn text<'a>(headers: &'a HeaderMap, name: &str) -> Option<&'a str> {
    headers.get(name).map(|value| value.to_str().unwrap_or_default())
}

/// Whether a page of another origin has caused the request. Callers that are no browsers send neither header.
pub fn is_cross_site(headers: &HeaderMap) -> bool {
    if let Some(site) = text(headers, "sec-fetch-site") {
        return !matches!(site, "same-origin" | "none");
    }
    // Browsers send only this one to a plain http:// address other than loopback.
    text(headers, "origin").is_some_and(|origin| {
        let sides = origin.split_once("://").zip(text(headers, "host"));
        sides.is_none_or(|((_, origin), host)| !origin.eq_ignore_ascii_case(host))
    })
}

/// Whether someone has followed a link, as from an alert to the console. The other page learns nothing from that.
pub fn is_visit(headers: &HeaderMap) -> bool {
    text(headers, "sec-fetch-mode") == Some("navigate") && text(headers, "sec-fetch-dest") == Some("document")
}

/// Whether the request calls this coordinator by a name that somebody else may have pointed at it. A page from that
/// name would count as the same origin. Addresses and `localhost` cannot be pointed anywhere.
pub fn is_misnamed(headers: &HeaderMap, own_names: &[String]) -> bool {
    let Some(host) = headers.get(header::HOST) else { return false };
    let Ok(authority) = Authority::try_from(host.as_bytes()) else { return true };
    let name = authority.host().trim_end_matches('.');
    let mut known = own_names.iter().map(String::as_str).chain(["localhost"]);
    name.trim_matches(['[', ']']).parse::<IpAddr>().is_err() && !known.any(|own| own.eq_ignore_ascii_case(name))
}

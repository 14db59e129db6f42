//! The headers that the gateway takes out and puts in.

use std::net::IpAddr;

use hyper::HeaderMap;
use hyper::header::{self, HeaderName, HeaderValue};
use percent_encoding::percent_decode;

use crate::types::Xid;

/// The header that carries the xid, and its key in the baggage.
const XID: &str = "rowback-xid";
/// The header that tells the caller how the global transaction ended.
pub const OUTCOME: &str = "rowback-outcome";
const BAGGAGE: &str = "baggage";
const FORWARDED_FOR: &str = "x-forwarded-for";

/// Whether a server could take `name` for the xid's header. Some read `_` in a name as `-`.
fn names_the_xid(name: &[u8]) -> bool {
    let plain = |byte: &u8| if byte.is_ascii_alphanumeric() { byte.to_ascii_lowercase() } else { b'-' };
    name.iter().map(plain).eq(XID.bytes())
}

fn members<'a>(headers: &'a HeaderMap, name: &str) -> impl Iterator<Item = &'a [u8]> + use<'a> {
    let parts = headers.get_all(name).into_iter().flat_map(|value| value.as_bytes().split(|&byte| byte == b','));
    parts.map(<[u8]>::trim_ascii).filter(|member| !member.is_empty())
}

fn set_members(headers: &mut HeaderMap, name: &'static str, members: Vec<Vec<u8>>) {
    match HeaderValue::from_bytes(&members.join(&b',')) {
        Ok(value) if !members.is_empty() => headers.insert(name, value),
        _ => headers.remove(name),
    };
}

/// Takes out what concerns only one connection.
fn end_hop(headers: &mut HeaderMap, keeps_upgrade: bool) {
    let listed: Vec<_> = members(headers, "connection").filter_map(|name| HeaderName::from_bytes(name).ok()).collect();
    let upgrade = headers.remove(header::UPGRADE).filter(|_| keeps_upgrade && listed.contains(&header::UPGRADE));
    // The length beside a transfer coding is not the body's.
    if headers.remove(header::TRANSFER_ENCODING).is_some() {
        headers.remove(header::CONTENT_LENGTH);
    }
    listed.into_iter().for_each(|name| _ = headers.remove(name));
    ["connection", "keep-alive", "proxy-connection", "te"].into_iter().for_each(|name| _ = headers.remove(name));
    // Inside HTTP/2 a caller's headers would reach the service unseen.
    let is_http = |protocol: &HeaderValue| protocol.to_str().is_ok_and(|names| names.to_lowercase().contains("h2"));
    if let Some(protocol) = upgrade.filter(|protocol| !is_http(protocol)) {
        headers.insert(header::CONNECTION, HeaderValue::from_static("upgrade"));
        headers.insert(header::UPGRADE, protocol);
    }
}

/// Makes a caller's headers fit for the service. No xid from outside gets through.
pub fn admit(headers: &mut HeaderMap, caller: IpAddr, may_upgrade: bool) {
    end_hop(headers, may_upgrade);
    // Trailers could hold one too, and hyper sends on only those that this announces.
    headers.remove(header::TRAILER);
    let forged: Vec<_> = headers.keys().filter(|name| names_the_xid(name.as_ref())).cloned().collect();
    forged.into_iter().for_each(|name| _ = headers.remove(name));
    let is_forged = |member: &[u8]| {
        let key = member.split(|byte| b"=;".contains(byte)).next().unwrap_or_default();
        names_the_xid(percent_decode(key).collect::<Vec<_>>().trim_ascii())
    };
    if members(headers, BAGGAGE).any(is_forged) {
        let others = members(headers, BAGGAGE).filter(|member| !is_forged(member)).map(Vec::from).collect();
        set_members(headers, BAGGAGE, others);
    }
    let hops = members(headers, FORWARDED_FOR).map(Vec::from).chain([caller.to_string().into()]).collect();
    set_members(headers, FORWARDED_FOR, hops);
}

/// Adds the xid as a header and to the baggage. There it goes first, as readers may drop the end of a long one.
pub fn add_xid(headers: &mut HeaderMap, xid: &Xid) {
    let own = format!("{XID}={xid}").into_bytes();
    let baggage = [own].into_iter().chain(members(headers, BAGGAGE).map(Vec::from)).collect();
    set_members(headers, BAGGAGE, baggage);
    set_members(headers, XID, vec![xid.as_str().into()]);
}

/// Makes the service's headers fit for the caller.
pub fn release(headers: &mut HeaderMap, switches: bool) {
    end_hop(headers, switches);
    headers.remove(OUTCOME);
}

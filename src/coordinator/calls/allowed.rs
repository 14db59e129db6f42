//! The hosts that the coordinator may call. Applications choose the URLs, and must not reach the rest of its network.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::str::FromStr;

use ipnet::IpNet;

/// One entry of `--call-hosts`.
#[derive(Clone, Debug)]
pub enum Rule {
    Network(IpNet),
    Name(String),
    /// Any name under a domain, written with its leading dot.
    Suffix(String),
}

impl FromStr for Rule {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let text = text.trim().trim_end_matches('.').to_ascii_lowercase();
        let is_name = |name: &str| {
            name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-._".contains(&byte))
                && name.rsplit('.').next().is_some_and(|last| last.bytes().any(|byte| !byte.is_ascii_digit()))
        };
        match (text.parse::<IpNet>(), text.trim_matches(['[', ']']).parse::<IpAddr>(), text.strip_prefix("*.")) {
            (Ok(network), ..) => Ok(Self::Network(network)),
            (_, Ok(address), _) => Ok(Self::Network(address.into())),
            (.., Some(domain)) if is_name(domain) => Ok(Self::Suffix(format!(".{domain}"))),
            _ if is_name(&text) => Ok(Self::Name(text)),
            _ => Err("write an address, a network such as 10.0.0.0/8, a host name, or *.DOMAIN; no scheme or port"),
        }
    }
}

/// Whether an address leads to the machine itself or to its cloud, whatever name has been pointed at it.
fn is_special(address: IpAddr) -> bool {
    const METADATA: [IpAddr; 2] =
        [IpAddr::V4(Ipv4Addr::new(100, 100, 100, 200)), IpAddr::V6(Ipv6Addr::new(0xfd00, 0xec2, 0, 0, 0, 0, 0, 0x254))];
    let is_link_local = match address {
        IpAddr::V4(address) => address.is_link_local() || address.is_broadcast() || address.octets()[0] == 0,
        IpAddr::V6(address) => address.is_unicast_link_local(),
    };
    is_link_local
        || address.is_loopback()
        || address.is_unspecified()
        || address.is_multicast()
        || METADATA.contains(&address)
}

/// Whether `host` may be called at an address that it has resolved to.
pub fn allows(rules: &[Rule], host: &str, address: IpAddr) -> bool {
    let host = host.trim_end_matches('.');
    let address = address.to_canonical();
    let is_plain = !is_special(address) || (host == "localhost" && address.is_loopback());
    rules.iter().any(|rule| match rule {
        Rule::Network(network) => network.contains(&address),
        Rule::Name(name) => is_plain && host == name,
        Rule::Suffix(suffix) => is_plain && host.ends_with(suffix),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_address_counts_after_resolution_and_a_name_never_leads_to_a_special_one() {
        let rules = ["10.1.0.0/16", "::1", "Pay.example", "*.shop.svc"].map(|rule| rule.parse().unwrap());
        for (host, address, allowed) in [
            ("anything", "10.1.2.3", true),
            ("anything", "::ffff:10.1.2.3", true),
            ("anything", "10.2.0.1", false),
            ("[::1]", "::1", true),
            ("localhost", "127.0.0.1", false),
            ("pay.example.", "192.0.2.1", true),
            ("pay.example", "127.0.0.1", false),
            ("pay.example", "::ffff:169.254.0.1", false),
            ("a.shop.svc", "192.0.2.1", true),
            ("a.shop.svc", "0.0.0.0", false),
            ("ashop.svc", "192.0.2.1", false),
        ] {
            assert_eq!(allows(&rules, host, address.parse().unwrap()), allowed, "{host} at {address}");
        }
        for bad in ["", "*", "http://a", "a:80", "10.0.0/8", "10.0.0"] {
            assert!(bad.parse::<Rule>().is_err(), "{bad}");
        }
    }
}

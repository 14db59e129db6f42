//! Which requests get a global transaction.
//!
//! Frameworks take many spellings for one path, and a request that slipped past its route would write outside any
//! transaction. So a path matches if any usual reading of it does. A needless transaction does no harm.

use std::fmt;
use std::str::FromStr;

use hyper::Method;
use percent_encoding::percent_decode_str;

/// A method and a path pattern, as in `--route`.
#[derive(Clone, Debug)]
pub struct Route {
    text: String,
    method: Option<Method>,
    /// The path's segments, of which `None` matches any one.
    segments: Vec<Option<String>>,
    takes_the_rest: bool,
}

fn decoded(text: &str) -> String {
    percent_decode_str(text).decode_utf8_lossy().to_lowercase()
}

/// Drops empty segments and `;parameters`, and follows `.` and `..` if `follows_dots`.
fn tidy(segments: impl Iterator<Item = String>, follows_dots: bool) -> Vec<String> {
    let mut kept = Vec::new();
    for segment in segments {
        match segment.split(';').next().unwrap_or_default() {
            "" => {}
            "." if follows_dots => {}
            ".." if follows_dots => _ = kept.pop(),
            name => kept.push(name.to_owned()),
        }
    }
    kept
}

impl Route {
    /// Whether any usual reading of `path` matches this route.
    pub fn matches(&self, method: &Method, path: &str) -> bool {
        let fits = |segments: Vec<String>| {
            (segments.len() == self.segments.len() || (self.takes_the_rest && segments.len() > self.segments.len()))
                && self.segments.iter().zip(&segments).all(|(own, found)| own.as_ref().is_none_or(|own| own == found))
        };
        let reads = |follows_dots| {
            fits(tidy(path.split('/').map(decoded), follows_dots))
                || fits(tidy(decoded(path).split(['/', '\\']).map(String::from), follows_dots))
        };
        let is = |own: &Method| {
            // Frameworks give a `HEAD` to the handler of `GET`.
            own.as_str().eq_ignore_ascii_case(method.as_str()) || (own == Method::GET && method == Method::HEAD)
        };
        self.method.as_ref().is_none_or(is) && (reads(true) || reads(false))
    }
}

impl FromStr for Route {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        const FORM: &str = "a route is a method and a path, as in 'POST /orders' or '* /orders/*/items/**'";
        let [method, path] = text.split_whitespace().collect::<Vec<_>>()[..] else { return Err(FORM) };
        if !path.starts_with('/') || (method != "*" && !method.bytes().all(|byte| byte.is_ascii_alphabetic())) {
            return Err(FORM);
        }
        if path.contains(['?', '#']) {
            return Err("a route has no query; it matches whatever query a request has");
        }
        let mut names = tidy(path.split('/').map(decoded), true);
        let takes_the_rest = names.pop_if(|last| last == "**").is_some();
        let segment = |name: String| match &*name {
            "*" => Ok(None),
            _ if name.contains(['*', '{', '<']) || name.starts_with(':') => {
                Err("write * for any one whole segment, and ** at the end for any number of them")
            }
            _ => Ok(Some(name)),
        };
        let segments = names.into_iter().map(segment).collect::<Result<_, _>>()?;
        let method = method.to_ascii_uppercase();
        let text = format!("{method} {path}");
        let method = (method != "*").then(|| method.parse().map_err(|_| FORM)).transpose()?;
        Ok(Self { text, method, segments, takes_the_rest })
    }
}

impl fmt::Display for Route {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn matches(route: &str, request: &str) -> bool {
        let (method, path) = request.split_once(' ').unwrap();
        route.parse::<Route>().unwrap().matches(&method.parse().unwrap(), path)
    }

    #[test]
    fn every_spelling_of_a_path_meets_its_route() {
        for path in
            ["/orders", "/orders/", "//Orders", "/%6Frders", "/x/../orders", "/./orders;v=1", "/x%2F..%2Forders"]
        {
            assert!(matches("post /orders", &format!("POST {path}")), "{path}");
        }
        for request in ["GET /orders", "POST /orders/7", "POST /order", "POST /"] {
            assert!(!matches("POST /orders", request), "{request}");
        }
    }

    #[test]
    fn a_star_is_one_segment_and_two_are_the_rest() {
        for request in ["PUT /o/7/pay", "GET /o/a%2Fb/pay", "GET /o/../pay"] {
            assert!(matches("* /o/*/pay", request), "{request}");
        }
        assert!(!matches("* /o/*/pay", "PUT /o/pay"));
        assert_eq!(
            ["GET /o", "HEAD /o/1/2", "GET /p"].map(|request| matches("GET /o/**", request)),
            [true, true, false]
        );
    }

    #[test]
    fn a_route_that_could_never_match_is_refused() {
        for route in
            ["/orders", "POST orders", "POST /a /b", "POST /a?b=1", "POST /**/a", "POST /a*", "PUT /a/{id}", "PUT /:id"]
        {
            assert!(route.parse::<Route>().is_err(), "{route}");
        }
    }
}

//! The console's files, served as they are written. They hold no data, so they need no token.

use axum::Router;
use axum::http::HeaderName;
use axum::http::header::{
    CACHE_CONTROL, CONTENT_SECURITY_POLICY, CONTENT_TYPE, REFERRER_POLICY, X_CONTENT_TYPE_OPTIONS,
};
use axum::routing::get;

use crate::coordinator::Server;

/// The content security policy. With no trusted type allowed, the browser itself refuses to turn a string into markup.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; \
    base-uri 'none'; form-action 'none'; frame-ancestors 'none'; \
    require-trusted-types-for 'script'; trusted-types 'none'";

macro_rules! files {
    ($($name:literal),* $(,)?) => {
        &[$((concat!("/console/", $name), include_str!(concat!("assets/", $name)))),*]
    };
}

const PAGE: (&str, &str) = ("/", include_str!("assets/index.html"));
const FILES: &[(&str, &str)] = files![
    "api.js",
    "chart.js",
    "console.css",
    "dialog.js",
    "dom.js",
    "format.js",
    "history.js",
    "icon.svg",
    "main.js",
    "parts.js",
    "token.js",
    "views/audit.js",
    "views/flow.js",
    "views/flows.js",
    "views/locks.js",
    "views/mode.js",
    "views/overview.js",
    "views/proxies.js",
    "views/repair.js",
    "views/rows.js",
    "views/tables.js",
    "views/timeline.js",
    "views/transaction.js",
    "views/transactions.js",
];

/// Returns a route for each of the console's files.
pub fn assets() -> Router<Server> {
    FILES.iter().chain([&PAGE]).fold(Router::new(), |router, &(path, text)| {
        let headers = [
            (CONTENT_TYPE, content_type(path)),
            (CONTENT_SECURITY_POLICY, POLICY),
            (X_CONTENT_TYPE_OPTIONS, "nosniff"),
            (REFERRER_POLICY, "same-origin"),
            (HeaderName::from_static("cross-origin-opener-policy"), "same-origin"),
            // After an upgrade, old and new modules must not mix.
            (CACHE_CONTROL, "no-cache"),
        ];
        router.route(path, get(async move || (headers, text)))
    })
}

fn content_type(path: &str) -> &'static str {
    match path.rsplit('.').next() {
        Some("js") => "text/javascript; charset=utf-8",
        Some("css") => "text/css; charset=utf-8",
        Some("svg") => "image/svg+xml",
        _ => "text/html; charset=utf-8",
    }
}

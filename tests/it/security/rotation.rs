use super::*;

const IN_USE: &str = "a changed file is now in use";
const UNUSABLE: &str = "a changed file cannot be used";

#[tokio::test]
async fn tokens_and_certificates_are_replaced_under_load_and_no_transaction_fails() {
    let secrets = Secrets::new();
    let next = Secrets::new();
    let read = |from: &Secrets, name| fs::read_to_string(from.path(name)).unwrap();
    secrets.write("own", PROXY);
    secrets.write("trusted", read(&secrets, "ca.pem"));
    let process = coordinator(&secrets.flags(&format!("{TOKENS} {TLS}"))).await;
    let url = format!("https://{}", process.port.address());
    let stack = stack_on(url, &secrets.flags("token-file=own coordinator-ca=trusted")).await;
    let mut app = stack.connect(0).await;
    let mut commits = 0;
    app.begin().await;
    let done = std::cell::Cell::new(false);
    let load = async {
        while !done.get() {
            let xid = app.begin_and_join().await;
            app.run("UPDATE t SET n = n + 1 WHERE id = 1").await;
            app.commit(&xid).await;
            commits += 1;
            tokio::time::sleep(std::time::Duration::from_millis(20)).await;
        }
    };
    let rotate = async {
        secrets.write("proxy", format!("{PROXY}\nnew-{PROXY}\n"));
        logs(&process, IN_USE, 1).await;
        secrets.write("own", format!("new-{PROXY}\n"));
        secrets.write("trusted", read(&secrets, "ca.pem") + &read(&next, "ca.pem"));
        logs(&stack.proxies[0], IN_USE, 2).await;
        for name in ["cert.pem", "key.pem"] {
            secrets.write(name, format!("\u{feff}{}", read(&next, name).replace('\n', "\r\n")));
        }
        logs(&process, IN_USE, 2).await;
        secrets.write("proxy", format!("new-{PROXY}\n"));
        logs(&process, "its token was withdrawn", 1).await;
        logs(&process, "a proxy has linked", 2).await;
        done.set(true);
    };
    tokio::join!(load, rotate);
    assert_eq!(stack.value("SELECT n FROM t WHERE id = 1").await, commits.to_string());
    assert!(secrets.client(&process.port).connect().await.is_err());
    assert_eq!(next.client(&process.port).showing(PROXY).gist("GET /v1/link").await, "401 unauthorized");
}

#[tokio::test]
async fn a_bad_file_changes_nothing_and_a_withdrawn_token_stops_on_an_open_connection() {
    let secrets = Secrets::new();
    let other = Secrets::new();
    let process = coordinator(&secrets.flags(&format!("{TOKENS} {TLS}"))).await;
    let nobody = secrets.client(&process.port);
    let operator = nobody.showing(OPERATOR);
    let mut open = nobody.connect().await.unwrap();
    fs::remove_file(secrets.path("app")).unwrap();
    secrets.write("operator", "");
    fs::copy(other.path("key.pem"), secrets.path("key.pem")).unwrap();
    logs(&process, UNUSABLE, 3).await;
    nobody.showing(APP).begin().await;
    assert_eq!(operator.ask_on(&mut open, "GET /v1/locks").await.unwrap().gist(), "200");

    for kind in ["app", "proxy", "operator"] {
        secrets.write(kind, "# Nobody\n");
    }
    logs(&process, IN_USE, 3).await;
    assert_eq!(operator.ask_on(&mut open, "GET /v1/locks").await.unwrap().gist(), "401 unauthorized");
    assert_eq!(nobody.gist("GET /v1/locks").await, "401 unauthorized");
}

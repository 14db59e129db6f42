use super::*;

/// The exit code and all that `rowback WORDS` prints.
async fn run(words: &str) -> (i32, String) {
    let finished = rowback(&words.split(' ').collect::<Vec<_>>()).await;
    (finished.status.code().unwrap(), finished.stdout + &finished.stderr)
}

#[tokio::test]
async fn the_command_that_show_prints_resolves_the_conflict() {
    let stack = start("CREATE TABLE t (id INT PRIMARY KEY, n INT, s TEXT); INSERT INTO t VALUES (1, 100, NULL)").await;
    let xid = block(&stack, "UPDATE t SET n = 70; UPDATE t SET n = 40", "UPDATE t SET n = 55, s = CHAR(27)").await;
    let at = format!("--coordinator {}", stack.api.url);
    assert_mentions(&run(&format!("tx list --search {} {at}", &xid[20..])).await.1, &[&xid, "blocked"]);
    assert_eq!(run(&format!("tx list --search a&b {at}")).await, (0, "No global transactions.\n".into()));

    let suggested = async |action: &str| {
        let shown = run(&format!("tx show {xid} {at}")).await.1;
        let command = shown.lines().find(|line| line.contains(&format!(" {action} --conflict"))).expect(&shown);
        (command.trim().strip_prefix("rowback ").unwrap().replace("'WHY'", "agreed"), shown)
    };
    let (keep, shown) = suggested("keep").await;
    let rows = [
        &*format!("{}.t (id=1): someone else changed it", stack.main),
        "  COLUMN  BEFORE  AFTER  CURRENT",
        "* n       70      40     55",
        r"* s       NULL    NULL   '\u{1b}'",
    ];
    assert_mentions(&shown, &[&rows.join("\n")]);
    let (code, said) = run(&keep).await;
    assert_eq!(code, 5, "{said}");
    assert_eq!(run(&keep).await.0, 1, "that fingerprint was the newer branch's");
    assert_eq!(run(&suggested("force").await.0).await, (0, "rolled_back\n".into()));
    assert_eq!(table(&stack, "t").await, "1,100,NULL");

    assert_mentions(
        &run(&format!("tx audit {at}")).await.1,
        &["REASON", &xid, "keep", "force", "applied", "@", "agreed"],
    );
    assert_mentions(
        &run(&format!("tx audit {xid} {at}")).await.1,
        &["force (applied)", "discarded: id = 1, n = 55, s = _"],
    );
    assert_eq!(run(&format!("tx resolve {xid} keep --conflict 00 {at}")).await.0, 2, "there is no reason");
}

#[tokio::test]
async fn only_an_operator_sees_rows_or_repairs_and_the_audit_names_the_token() {
    let app = "application-0123456789";
    let proxy = "proxy-0123456789abcdef";
    let operator = "operator-0123456789abc";
    let named = format!("on-call:{operator}");
    let tokens = ["--app-tokens", app, "--proxy-tokens", proxy, "--operator-tokens", &named];
    let stack = Stack::plan().coordinator_flags(&tokens).proxy_flags(&["--token", proxy]).start().await;
    stack.setup(TABLE).await;
    let mut db = stack.connect(0).await;
    let xid = db.begin_and_join().await;
    db.run("UPDATE t SET n = 0").await;
    stack.setup("UPDATE t SET n = -31337").await;
    assert_eq!(db.error(&format!("SELECT global_rollback('{xid}')")).await.code, 1401);
    let run_as =
        async |token, words: &str| run(&format!("tx {words} --token {token} --coordinator {}", stack.api.url)).await;

    let (code, said) = run_as(app, &format!("show {xid} --json")).await;
    assert!(code == 0 && said.contains("blocked") && !said.contains("-31337") && !said.contains("conflict"), "{said}");
    let said = run_as(operator, &format!("show {xid}")).await.1;
    assert!(said.contains("-31337") && !said.contains(operator), "{said}");
    let fingerprint = said.split(' ').skip_while(|word| *word != "--conflict").nth(1).unwrap();
    let keep = format!("resolve {xid} keep --conflict {fingerprint} --reason agreed");
    for words in [&keep, &format!("abandon {xid} --reason gone"), &format!("settle {xid} commit"), "audit"] {
        assert_mentions(&run_as(app, &format!("{words} --json")).await.1, &["forbidden"]);
    }
    assert_eq!(run_as(operator, &keep).await, (0, "rolled_back\n".into()));
    assert_mentions(&run_as(operator, "audit").await.1, &["on-call from 127.0.0.1"]);
}

#[tokio::test]
async fn every_help_has_an_example_and_completions_know_the_commands() {
    let tx = ["", " list", " show", " rollback", " retry", " resolve", " abandon", " settle", " audit"]
        .map(|word| format!("tx{word}"));
    for command in tx.iter().map(String::as_str).chain(["locks", "locks list", "locks mode"]) {
        assert_mentions(&run(&format!("{command} --help")).await.1, &["Example", &format!("\n  rowback {command}")]);
    }
    for shell in ["bash", "zsh", "fish"] {
        assert_mentions(&run(&format!("completions {shell}")).await.1, &["abandon", "against-outcome"]);
    }
    assert_eq!(run("completions ksh").await.0, 2);
}

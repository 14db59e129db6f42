//! TCC with no xid.

use super::*;

#[tokio::test]
async fn a_decision_reaches_every_branch_newest_first_and_cannot_be_changed() {
    let (_process, dtm) = coordinator(&[]).await;
    let shop = Participant::start().await;
    for (gid, other, status, op) in [("submit", "abort", "succeed", "confirm"), ("abort", "submit", "failed", "cancel")]
    {
        dtm.open_tcc(&shop, tcc(gid), 2).await;
        dtm.open_tcc(&shop, tcc(gid), 2).await;
        dtm.ok("registerTccBranch", with(shop.branch(gid, 3), json!({"try": shop.url, "status": "prepared"}))).await;
        let clash = with(shop.branch(gid, 1), json!({"data": "other"}));
        assert_eq!(dtm.fails("registerBranch", clash).await, "another branch has the id 01");
        assert_eq!((&*dtm.status(gid).await, &*shop.calls(gid)), ("prepared", ""));

        let stands = async || {
            dtm.ok(gid, tcc(gid)).await;
            for (route, body) in [(other, tcc(gid)), ("prepare", tcc(gid)), ("registerBranch", shop.branch(gid, 4))] {
                assert_mentions(&dtm.fails(route, body).await, &["cannot"]);
            }
        };
        shop.hold(gid, &format!("{op} 02"));
        stands().await;
        shop.release(gid);
        dtm.ends(&shop, gid, status, &format!("{op} 03, {op} 02, {op} 01")).await;
        stands().await;
        let call = &shop.of(gid)[2];
        assert_eq!(call.line, format!("POST /{op}/1?gid={gid}&trans_type=tcc&branch_id=01&op={op}"));
        assert_eq!(call.body, r#"{"step":1}"#);
    }
    for (route, body) in [("submit", tcc("none")), ("abort", tcc("none")), ("registerBranch", shop.branch("none", 1))] {
        assert_mentions(&dtm.fails(route, body).await, &["no flow"]);
    }
}

#[tokio::test]
async fn an_undecided_one_is_cancelled_and_a_confirm_is_repeated_until_it_succeeds() {
    let (_process, dtm) = coordinator(&[]).await;
    let shop = Participant::start().await;
    dtm.open_tcc(&shop, with(tcc("late"), json!({"timeout_to_fail": 2})), 1).await;
    shop.statuses("refused", "confirm 02", &[409]);
    dtm.open_tcc(&shop, with(tcc("refused"), json!({"retry_interval": 600})), 2).await;
    dtm.ok("submit", tcc("refused")).await;
    shop.receives("refused", "confirm 01").await;
    dtm.retry("refused").await;
    dtm.ends(&shop, "refused", "succeed", "confirm 02, confirm 01, confirm 02").await;

    dtm.ends(&shop, "late", "failed", "cancel 01").await;
    assert_mentions(&dtm.fails("registerBranch", shop.branch("late", 2)).await, &["timed out"]);
    assert_mentions(&dtm.fails("submit", tcc("late")).await, &["timed out"]);
}

#[tokio::test]
async fn a_branch_that_races_the_decision_is_called_exactly_if_it_was_accepted() {
    let (_process, dtm) = coordinator(&[]).await;
    let shop = Participant::start().await;
    for gid in ["alone".to_owned(), dtm.begin_xid().await] {
        dtm.open_tcc(&shop, tcc(&gid), 1).await;
        let register = |number| dtm.post("registerBranch", shop.branch(&gid, number));
        let many = |numbers: std::ops::Range<usize>| futures_util::future::join_all(numbers.map(register));
        let (early, (), late) = tokio::join!(many(2..8), dtm.ok("submit", tcc(&gid)), many(8..14));
        let answers = early.iter().chain(&late).zip(2..);
        let accepted = answers.filter(|(answer, _)| answer.status == 200).map(|(_, number)| number);
        let expected: Vec<_> = [1].into_iter().chain(accepted).map(|number| format!("confirm {number:02}")).collect();
        eventually("it ends", async || dtm.status(&gid).await == "succeed").await;
        let mut calls: Vec<_> = shop.of(&gid).into_iter().map(|call| call.name).collect();
        calls.sort();
        assert_eq!(calls, expected);
    }
}

//! The order of a saga's calls, and what each answer leads to.

use super::*;

#[tokio::test]
async fn steps_run_in_order_and_are_undone_in_reverse_from_the_one_that_failed() {
    let (_process, dtm) = coordinator(&[]).await;
    let shop = Participant::start().await;
    dtm.ok("submit", shop.saga("good", 3)).await;
    dtm.ends(&shop, "good", "succeed", "action 01, action 02, action 03").await;

    shop.statuses("bad", "action 03", &[409]);
    dtm.ok("submit", shop.saga("bad", 4)).await;
    let calls = "action 01, action 02, action 03, compensate 03, compensate 02, compensate 01";
    dtm.ends(&shop, "bad", "failed", calls).await;
    assert_eq!(dtm.reason("bad").await, "action 03 failed");
    let undo = &shop.of("bad")[4];
    assert_eq!(undo.line, "POST /compensate/2?gid=bad&trans_type=saga&branch_id=02&op=compensate");
    assert_eq!((&*undo.body, undo.headers["content-type"].to_str().unwrap()), (r#"{"step":2}"#, "application/json"));

    let mut partly = shop.saga("partly", 2);
    partly["steps"][1]["compensate"] = "".into();
    shop.statuses("partly", "action 02", &[409]);
    dtm.ok("submit", partly).await;
    dtm.ends(&shop, "partly", "failed", "action 01, action 02, compensate 01").await;
}

#[tokio::test]
async fn concurrent_steps_wait_only_for_their_orders_and_no_compensation_overtakes_its_action() {
    let (_process, dtm) = coordinator(&[]).await;
    let shop = Participant::start().await;
    let sorted = |gid| {
        let mut names: Vec<_> = shop.of(gid).into_iter().map(|call| call.name).collect();
        names.sort();
        names.join(", ")
    };
    let concurrent = custom(json!({"concurrent": true, "orders": {"2": [0, 1], "3": [1]}}));
    for (gid, answer) in [("good", 200), ("bad", 409)] {
        shop.hold(gid, "action 01");
        shop.statuses(gid, "action 04", &[answer]);
        dtm.ok("submit", with(shop.saga(gid, 4), concurrent.clone())).await;
        shop.receives(gid, "action 01").await;
        shop.receives(gid, "action 04").await;
    }
    eventually("one is aborting", async || dtm.status("bad").await == "aborting").await;
    for gid in ["good", "bad"] {
        assert_eq!(sorted(gid), "action 01, action 02, action 04");
        shop.release(gid);
    }
    eventually("both end", async || [dtm.status("good").await, dtm.status("bad").await] == ["succeed", "failed"]).await;
    assert_eq!(sorted("good"), "action 01, action 02, action 03, action 04");
    assert_eq!(sorted("bad"), "action 01, action 02, action 04, compensate 01, compensate 02, compensate 04");
    let calls = shop.calls("bad");
    assert!(calls.find("compensate 04") < calls.find("compensate 02"), "{calls}");
}

#[tokio::test]
async fn answers_and_options_decide_between_repeating_and_undoing() {
    use Answer::{Body, Held, Status};
    let (_process, dtm) = coordinator(&[]).await;
    let shop = Participant::start().await;
    let again = ("succeed", "action 01, action 01, action 02");
    let undone = ("failed", "action 01, compensate 01");
    let given_up = ("failed", "action 01, action 01, compensate 01");
    let forward = custom(json!({"retry_forward": true}));
    let cases = [
        ("error", vec![Status(500)], json!({}), again),
        ("no-content", vec![Status(204)], json!({}), again),
        ("working", vec![Status(425)], json!({}), again),
        ("old-working", vec![Body(200, r#"{"dtm_result":"ONGOING"}"#)], json!({}), again),
        ("old-failure", vec![Body(200, r#"{"dtm_result":"FAILURE"}"#)], json!({}), undone),
        ("old-success", vec![Body(200, r#"{"dtm_result":"SUCCESS"}"#)], json!({}), ("succeed", "action 01, action 02")),
        ("silent", vec![Held(200)], json!({"request_timeout": 1}), again),
        ("forward", vec![Status(409)], forward.clone(), again),
        ("within-limit", vec![Status(500)], json!({"retry_limit": 1}), again),
        ("limit", vec![Status(500), Status(500)], json!({"retry_limit": 1}), given_up),
        ("forward-limit", vec![Status(409), Status(409)], with(forward, json!({"retry_limit": 1})), given_up),
        ("late", vec![Status(425)], json!({"timeout_to_fail": 2, "retry_interval": 600}), undone),
    ];
    let mut expected = Vec::new();
    for (gid, answers, options, end) in cases {
        shop.script(gid, "action 01", answers);
        dtm.ok("submit", with(shop.saga(gid, 2), options)).await;
        expected.push((gid, end));
    }
    shop.statuses("stubborn", "action 01", &[409]);
    shop.statuses("stubborn", "compensate 01", &[409]);
    dtm.ok("submit", shop.saga("stubborn", 2)).await;
    expected.push(("stubborn", ("failed", "action 01, compensate 01, compensate 01")));

    for (gid, (status, calls)) in expected {
        dtm.ends(&shop, gid, status, calls).await;
    }
    assert_eq!(dtm.reason("limit").await, "action 01 was given up after 2 attempts: it answered 500");
    assert_eq!(dtm.reason("late").await, "timed out after 2000 ms");
}

#[tokio::test]
async fn wait_result_tells_success_failure_or_that_it_goes_on() {
    let (_process, dtm) = coordinator(&[]).await;
    let shop = Participant::start().await;
    let saga = |gid| with(shop.saga(gid, 2), json!({"wait_result": true, "retry_interval": 600}));
    shop.statuses("bad", "action 01", &[409]);
    shop.statuses("slow", "action 02", &[503]);
    for _repeated in 0..2 {
        dtm.ok("submit", saga("good")).await;
        assert_eq!(shop.calls("good"), "action 01, action 02");
        assert_mentions(&dtm.fails("submit", saga("bad")).await, &["action 01 failed"]);
        assert_eq!(shop.calls("bad"), "action 01, compensate 01");
        let slow = dtm.post("submit", saga("slow")).await;
        let message = "action 02, attempt 1: it answered 503";
        assert_eq!((slow.status, slow.json), (425, json!({"dtm_result": "ONGOING", "message": message})));
    }
}

#[tokio::test]
async fn a_gid_names_one_saga_however_often_it_is_submitted() {
    let (_process, dtm) = coordinator(&[]).await;
    let shop = Participant::start().await;
    shop.hold("one", "action 02");
    let repeat = async || {
        futures_util::future::join_all((0..8).map(|_| dtm.ok("submit", shop.saga("one", 2)))).await;
        let other_payloads = with(shop.saga("one", 2), json!({"payloads": ["{}", "{}"]}));
        for other in [shop.saga("one", 3), other_payloads, shop.message("one", 2), tcc("one")] {
            assert_eq!(dtm.fails("submit", other).await, "this gid is that of another saga");
        }
        assert_mentions(&dtm.fails("abort", shop.saga("one", 2)).await, &["cannot abort"]);
    };
    repeat().await;
    shop.release("one");
    dtm.ends(&shop, "one", "succeed", "action 01, action 02").await;
    repeat().await;
    dtm.ends(&shop, "one", "succeed", "action 01, action 02").await;
}

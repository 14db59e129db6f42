//! Messages that are given to the coordinator over HTTP.

use super::*;

#[tokio::test]
async fn a_prepared_message_waits_for_its_sender() {
    let (_process, dtm) = coordinator(&[]).await;
    let shop = Participant::start().await;
    for gid in ["sent", "sent", "dropped"] {
        dtm.ok("prepare", shop.message(gid, 2)).await;
    }
    dtm.ok("submit", shop.message("direct", 2)).await;
    dtm.ends(&shop, "direct", "succeed", "action 01, action 02").await;
    assert_eq!((&*dtm.status("sent").await, &*shop.calls("sent")), ("prepared", ""));

    dtm.ok("submit", shop.message("sent", 2)).await;
    dtm.ends(&shop, "sent", "succeed", "action 01, action 02").await;
    assert_eq!(shop.of("sent")[0].line, "POST /action/1?gid=sent&trans_type=msg&branch_id=01&op=action");
    dtm.fails("abort", shop.message("sent", 2)).await;

    dtm.ok("abort", shop.message("dropped", 2)).await;
    dtm.fails("submit", shop.message("dropped", 2)).await;
    dtm.ends(&shop, "dropped", "failed", "").await;
}

#[tokio::test]
async fn the_check_back_decides_for_a_sender_that_is_gone() {
    let (_process, dtm) = coordinator(&[]).await;
    let shop = Participant::start().await;
    let message = |gid| with(shop.message(gid, 1), json!({"timeout_to_fail": 1}));
    shop.statuses("no", "msg 00", &[409]);
    shop.statuses("unsure", "msg 00", &[500]);
    shop.script("overtaken", "msg 00", [Answer::Held(409)]);
    shop.hold("overtaken", "action 01");
    for gid in ["yes", "no", "unsure", "overtaken"] {
        dtm.ok("prepare", message(gid)).await;
    }
    shop.receives("overtaken", "msg 00").await;
    dtm.ok("submit", message("overtaken")).await;
    shop.receives("overtaken", "action 01").await;
    shop.release("overtaken");

    dtm.ends(&shop, "overtaken", "succeed", "msg 00, action 01").await;
    dtm.ends(&shop, "yes", "succeed", "msg 00, action 01").await;
    dtm.ends(&shop, "no", "failed", "msg 00").await;
    dtm.ends(&shop, "unsure", "succeed", "msg 00, msg 00, action 01").await;
    assert_eq!(shop.of("no")[0].line, "GET /check?gid=no&trans_type=msg&branch_id=00&op=msg");
    assert_eq!(dtm.reason("no").await, "its sender did not commit");
}

#[tokio::test]
async fn delivery_can_be_delayed_and_is_repeated_up_to_its_limit() {
    let (_process, dtm) = coordinator(&[]).await;
    let shop = Participant::start().await;
    shop.statuses("refused", "action 01", &[409]);
    shop.statuses("bounded", "action 01", &[500, 404]);
    for (gid, options) in [
        ("far", custom(json!({"delay": 600}))),
        ("near", custom(json!({"delay": 1}))),
        ("refused", json!({})),
        ("bounded", json!({"retry_limit": 1})),
    ] {
        dtm.ok("submit", with(shop.message(gid, 2), options)).await;
    }
    dtm.ends(&shop, "near", "succeed", "action 01, action 02").await;
    dtm.ends(&shop, "refused", "succeed", "action 01, action 01, action 02").await;
    dtm.ends(&shop, "bounded", "failed", "action 01, action 01").await;
    assert_eq!(dtm.reason("bounded").await, "action 01 was given up after 2 attempts: it answered 404");
    assert_eq!((&*dtm.status("far").await, &*shop.calls("far")), ("submitted", ""));
}

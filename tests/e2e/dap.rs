//! DAP and Prio3 as others have them: the draft's test vector, and Janus's client and collector.

use alpine_dap::{
    Aggregator, BatchShare, Decode, Encode, HpkeSecret, Period, VerifyKey,
    messages::{PrepareStepResult, Report, ReportMetadata, Role, TaskId, Time},
};
use alpine_protocol::{Digest, internal::Shape};
use alpine_tests::{
    assert_says,
    inputs::MONDAY,
    needs,
    sums::{offers, request},
};
use prio::{topology::ping_pong::PingPongMessage, vdaf::Client};
use serde_json::{Value, json};

use crate::secure_sums::{NO_NOISE, fleet_and_helper};

fn metadata(id: [u8; 16]) -> ReportMetadata {
    ReportMetadata::new(id.into(), Time::from_seconds_since_epoch(MONDAY as u64))
}

#[test]
fn the_drafts_vector_passes_through_both_aggregators() {
    let vector: Value = serde_json::from_str(include_str!("../fixtures/vdaf/Prio3SumVec_0.json")).unwrap();
    let bytes = |value: &Value| hex::decode(value.as_str().unwrap()).unwrap();
    let shape: Shape = serde_json::from_value(vector.clone()).unwrap();
    let (task, secret) = (Digest([1; 32]), HpkeSecret::generate());
    let verify_key = VerifyKey(bytes(&vector["verify_key"]).try_into().unwrap());
    let aggregator = Aggregator::new(task, shape, verify_key, secret.clone()).unwrap();
    let mut sums = [(); 2].map(|()| BatchShare::empty(shape.length));
    for case in vector["prep"].as_array().unwrap() {
        let metadata = metadata(bytes(&case["nonce"]).try_into().unwrap());
        let shares = [0, 1].map(|index| (secret.public(), bytes(&case["input_shares"][index])));
        let report =
            alpine_dap::seal_report(task.0.into(), metadata.clone(), bytes(&case["public_share"]), shares);
        let (begun, init) = aggregator.lead(&Report::get_decoded(&report.unwrap()).unwrap()).unwrap();
        assert_eq!(
            init.message(),
            &PingPongMessage::Initialize { prep_share: bytes(&case["prep_shares"][0][0]) }
        );
        let (helpers, answer) = aggregator.help(&init).unwrap();
        let message = PingPongMessage::Finish { prep_msg: bytes(&case["prep_messages"][0]) };
        assert_eq!(answer, PrepareStepResult::Continue { message });
        sums[0].add(metadata.id(), &aggregator.finish(begun, &answer).unwrap());
        sums[1].add(metadata.id(), &helpers);
    }
    assert!((0..2).all(|index| sums[index].encode().ends_with(&bytes(&vector["agg_shares"][index]))));
    let (period, [leaders, helpers]) = (Period { offer: task, start: 0, seconds: 1 }, sums);
    let sealed = helpers.seal(Role::Helper, period, secret.public()).unwrap();
    assert_eq!(json!(leaders.unshard(&sealed, period, &secret).unwrap()), vector["agg_result"]);
}

#[test]
fn a_report_outside_the_range_is_rejected_and_spoils_no_batch() {
    let (fleet, helper) = fleet_and_helper();
    let task = helper.launch(&fleet, &format!("--field x:0:255 {NO_NOISE} --uploads"));
    let (offer, secure) = (offers(&task).remove(0), task.secure.unwrap());
    let id = TaskId::from(offer.id().0);
    let upload = |body: &[u8]| {
        let (status, answer) =
            request("PUT", &format!("{}/dap/tasks/{id}/reports", fleet.api.url), "", body).unwrap();
        format!("{status} {}", String::from_utf8_lossy(&answer))
    };
    let report = |nonce: u8, excess: u8| {
        let vdaf = alpine_dap::vdaf(offer.aggregation().shape()).unwrap();
        let (public, shares) = vdaf.shard(&vec![100], &[nonce; 16]).unwrap();
        let mut leaders = shares[0].get_encoded().unwrap();
        // The share of the lowest bit, which then is no bit.
        leaders[5] ^= excess;
        let shares = [
            (secure.leader_key, leaders),
            (secure.offers[0].unverified().hpke_key, shares[1].get_encoded().unwrap()),
        ];
        alpine_dap::seal_report(id, metadata([nonce; 16]), public.get_encoded().unwrap(), shares).unwrap()
    };
    [report(1, 0), report(2, 1), report(3, 0)].iter().for_each(|report| assert_eq!(upload(report), "201 "));
    assert_says!(upload(b"no report"), "400", "invalidMessage");
    assert_says!(upload(&[0; 41 << 10]), "413");
    assert_eq!(fleet.cli("task collect 1").json()["rejected"], 1);
    let estimate = fleet.cli("task estimate 1").json()[0].take();
    assert_eq!(json!([estimate["reports"], estimate["total"]]), json!([2, 200.0]));
    assert_says!(upload(&report(4, 0)), "reportRejected", "closed");

    let closed = helper.launch(&fleet, "--field x:0:1 --budget 4/day");
    let url = format!("{}/dap/tasks/{}", fleet.api.url, TaskId::from(offers(&closed)[0].id().0));
    let (_, answer) = request("PUT", &format!("{url}/reports"), "", &report(5, 0)).unwrap();
    assert_says!(String::from_utf8_lossy(&answer), "without --uploads");
    let viewer = fleet.cli("token create reader --role viewer").stdout;
    for (method, url) in [
        ("POST", format!("{url}/collection_jobs/x")),
        ("GET", format!("{}/api/v1/tasks/2/dap", fleet.api.url)),
    ] {
        assert_eq!(request(method, &url, viewer.trim(), &[]).unwrap().0, 403);
    }
}

#[test]
fn janus_uploads_to_the_edge_and_collects_the_right_sum() {
    let peer =
        needs("the program of tests/janus, at ALPINE_TEST_JANUS", std::env::var("ALPINE_TEST_JANUS").ok());
    let Some(peer) = peer else { return };
    let (fleet, helper) = fleet_and_helper();
    helper.launch(&fleet, &format!("--field x:0:255 --field 'door:open|shut' {NO_NOISE} --uploads"));
    let tasks = fleet.cli("task dap 1").json();
    let janus = |task: &Value, reports: Value| {
        let job = json!({"leader": format!("{}/dap/", fleet.api.url), "token": fleet.api.token, "task": task, "reports": reports, "from": MONDAY, "seconds": 7200});
        fleet.scratch.write("job.json", job.to_string());
        fleet.scratch.run(&format!("{peer} < job.json")).json()
    };
    let numbers = json!([[MONDAY, [17]], [MONDAY + 60, [255]], [MONDAY + 3600, [3]]]);
    assert_eq!(janus(&tasks[0], numbers), json!({"reports": 3, "sum": [275]}));
    let doors = json!([[MONDAY, [1, 0, 0, 0]], [MONDAY, [0, 1, 0, 0]], [MONDAY, [0, 1, 0, 0]]]);
    assert_eq!(janus(&tasks[2], doors), json!({"reports": 3, "sum": [1, 2, 0, 0]}));
    assert_eq!(janus(&tasks[0], json!([])), json!({"reports": 3, "sum": [275]}));
    assert_eq!(helper.log(&fleet.scratch).len(), 3);
    assert_eq!(fleet.cli("task estimate 1 --field x --by hour").json()[0]["series"][0]["mean"], 136.0);
}

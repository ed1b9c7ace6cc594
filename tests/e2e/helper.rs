//! The helper by itself, against an edge that tries to get more than it was promised.

use alpine_dap::{
    Aggregator, BatchShare, Decode, Encode, HpkeSecret, OfferRequest, Period, Problem, VerifyKey,
    messages::{
        AggregateShare, AggregationJobId, AggregationJobInitializeReq, AggregationJobResp,
        PartialBatchSelector, PrepareError, PrepareInit, PrepareResp, PrepareStepResult, Report,
        ReportMetadata, ReportShare, TaskId, Time, problem_type::DapProblemType as Kind,
    },
};
use alpine_privacy::internal::CheckedOffer;
use alpine_protocol::{
    Length, Split,
    internal::{Design, Noise, SignedOffer},
};
use alpine_tests::{
    assert_says,
    fleet::{Broker, Fleet},
    inputs::MONDAY,
    process::Scratch,
    sums::{Helper, request},
    tool,
};

const HOUR: i64 = 3600;

/// A leader that adds no noise of its own, and sends the helper whatever it likes.
struct Edge {
    url: String,
    token: String,
    offer: CheckedOffer,
    leader: Aggregator,
    collector: HpkeSecret,
}

impl Edge {
    /// Gets the first offer of a task for `x:0:255` at ε 4 a day.
    fn new(scratch: &Scratch, helper: &Helper, noise: Noise) -> Self {
        let design = Design::of("4/day".parse().unwrap(), Length::HOUR, noise);
        let aggregation = design.aggregations(&["x:0:255".parse().unwrap()], &Split::Even).unwrap().remove(0);
        let (secret, collector) = (HpkeSecret::generate(), HpkeSecret::generate());
        let verify_key = VerifyKey::generate();
        let asked = OfferRequest {
            address: helper.url.clone(),
            aggregation,
            verify_key,
            collector_key: collector.public(),
        };
        let (_, answer) = request(
            "POST",
            &format!("{}/offers", helper.url),
            &helper.token,
            &serde_json::to_vec(&asked).unwrap(),
        )
        .unwrap();
        let signed: SignedOffer = serde_json::from_slice(&answer).unwrap();
        let key = alpine_files::read_public_key(&scratch.path("helper.pub")).unwrap();
        Self {
            url: format!("{}/tasks/{}", helper.url, TaskId::from(signed.id().0)),
            token: helper.token.clone(),
            offer: CheckedOffer::check(&signed, &key, 0, secret.public()).unwrap(),
            leader: Aggregator::new(signed.id(), asked.aggregation.shape(), asked.verify_key, secret)
                .unwrap(),
            collector,
        }
    }

    fn report(&self, hour: i64, value: f64) -> Report {
        let values = vec![Some(value); self.offer.aggregation().slots() as usize];
        let report = self.offer.simulate((0, 0), MONDAY + hour * HOUR, &values, &mut rand::rng()).unwrap();
        Report::get_decoded(&report.sharded.unwrap().dap).unwrap()
    }

    /// The answer, or DAP's kind of refusal; `None` if the helper died.
    fn call(&self, method: &str, path: &str, body: &impl Encode) -> Option<Result<Vec<u8>, Kind>> {
        let (status, answer) =
            request(method, &format!("{}/{path}", self.url), &self.token, &body.get_encoded().unwrap())?;
        Some(if status < 300 { Ok(answer) } else { Err(Problem::decode(&answer).unwrap().kind) })
    }

    /// The edge's share of each report.
    fn job(&self, id: u8, reports: &[Report]) -> Option<Result<Vec<Result<BatchShare, PrepareError>>, Kind>> {
        let (begun, inits): (Vec<_>, Vec<_>) =
            reports.iter().map(|report| self.leader.lead(report).unwrap()).unzip();
        let job =
            AggregationJobInitializeReq::new(Vec::new(), PartialBatchSelector::new_time_interval(), inits);
        let answer =
            self.call("PUT", &format!("aggregation_jobs/{}", AggregationJobId::from([id; 16])), &job)?;
        Some(answer.map(|answer| {
            let answers = AggregationJobResp::get_decoded(&answer).unwrap().prepare_resps().to_vec();
            let share = |(begun, answer): (_, PrepareResp)| {
                let mut share = BatchShare::empty(self.offer.aggregation().length());
                self.leader
                    .finish(begun, answer.result())
                    .map(|output| share.add(answer.report_id(), &output))
                    .map(|()| share)
            };
            begun.into_iter().zip(answers).map(share).collect()
        }))
    }

    /// Its share of reports that the helper must take.
    fn add(&self, id: u8, reports: &[Report]) -> Vec<BatchShare> {
        self.job(id, reports).unwrap().unwrap().into_iter().map(Result::unwrap).collect()
    }

    fn rejection(&self, id: u8, report: &Report) -> Option<PrepareError> {
        self.job(id, std::slice::from_ref(report)).unwrap().unwrap().remove(0).err()
    }

    /// The sum of these hours, with the helper's noise alone.
    fn sum(&self, hours: std::ops::Range<i64>, shares: &[BatchShare]) -> Option<Result<Vec<i64>, Kind>> {
        let mut all = BatchShare::empty(self.offer.aggregation().length());
        shares.iter().for_each(|share| all.merge(share));
        let seconds = ((hours.end - hours.start) * HOUR) as u64;
        let period = Period { offer: self.offer.id(), start: (MONDAY + hours.start * HOUR) as u64, seconds };
        let answer = self.call("POST", "aggregate_shares", &all.request(period).unwrap())?;
        let unshard = |answer: Vec<u8>| {
            all.unshard(
                AggregateShare::get_decoded(&answer).unwrap().encrypted_aggregate_share(),
                period,
                &self.collector,
            )
            .unwrap()
        };
        Some(answer.map(unshard))
    }
}

/// The bounds are five standard deviations of the statistic.
#[test]
fn one_home_among_known_fakes_has_the_helpers_full_noise() {
    const SUMS: i64 = 300;
    let scratch = Scratch::default();
    let helper = Helper::start(&scratch, "helper", "");
    // A Laplace draw's size has the scale as its mean and its deviation. ‖y‖∞ of a cube has 26 and √26 times the scale.
    for (noise, hours, mean, deviation) in
        [(Noise::Laplace, 1, 30_600.0 / 19.0, 30_600.0 / 19.0), (Noise::Cube, 24, 26.0 * 63.75, 325.1)]
    {
        let edge = Edge::new(&scratch, &helper, noise);
        let reports: Vec<_> = (0..SUMS)
            .flat_map(|index| [200.0, 0.0, 0.0].map(|value| edge.report(index * hours, value)))
            .collect();
        let shares = edge.add(0, &reports);
        let size = |(shares, index): (&[BatchShare], i64)| {
            let sum = edge.sum(index * hours..(index + 1) * hours, shares).unwrap().unwrap();
            let truth = |place: i64| if place < hours { 200 } else { 0 };
            sum.iter().zip(0..).map(|(element, place)| (element - truth(place)).abs()).max().unwrap()
        };
        let found = shares.chunks(3).zip(0..).map(size).sum::<i64>() as f64 / SUMS as f64;
        assert!((found - mean).abs() < 5.0 * deviation / (SUMS as f64).sqrt(), "{noise:?}: {found}");
    }
}

#[test]
fn no_replay_overlap_or_restore_gives_a_second_draw() {
    let scratch = Scratch::default();
    let mut helper = Helper::start(&scratch, "helper", "");
    let edge = Edge::new(&scratch, &helper, Noise::Laplace);
    let (home, unsummed) = (edge.report(1, 200.0), edge.report(9, 200.0));
    let shares = edge.add(0, std::slice::from_ref(&home));
    assert_eq!(edge.rejection(1, &home), Some(PrepareError::ReportReplayed));
    assert_eq!(edge.job(2, &[unsummed.clone(), unsummed.clone()]).unwrap().err(), Some(Kind::InvalidMessage));
    assert_eq!(edge.job(0, std::slice::from_ref(&unsummed)).unwrap().err(), Some(Kind::InvalidMessage));

    // The home's share for the helper, under a fake of another hour or id whose own share the edge can open.
    for (job, metadata) in [
        (
            3,
            ReportMetadata::new(
                *home.metadata().id(),
                Time::from_seconds_since_epoch((MONDAY + 2 * HOUR) as u64),
            ),
        ),
        (4, ReportMetadata::new([7; 16].into(), *home.metadata().time())),
    ] {
        let init = edge.leader.lead(&home).unwrap().1;
        let share = ReportShare::new(
            metadata,
            home.public_share().into(),
            home.helper_encrypted_input_share().clone(),
        );
        let inits = vec![PrepareInit::new(share, init.message().clone())];
        let request =
            AggregationJobInitializeReq::new(Vec::new(), PartialBatchSelector::new_time_interval(), inits);
        let answer =
            edge.call("PUT", &format!("aggregation_jobs/{}", AggregationJobId::from([job; 16])), &request);
        let answer = AggregationJobResp::get_decoded(&answer.unwrap().unwrap()).unwrap();
        assert_eq!(
            answer.prepare_resps()[0].result(),
            &PrepareStepResult::Reject(PrepareError::HpkeDecryptError)
        );
    }

    assert_eq!(edge.sum(1..2, &[]).unwrap(), Err(Kind::BatchMismatch));
    let first = edge.sum(1..2, &shares).unwrap();
    assert!(first.is_ok());
    assert_eq!(edge.sum(1..2, &shares).unwrap(), first);
    for hours in [0..2, 1..3, 0..24] {
        assert_eq!(edge.sum(hours, &shares).unwrap(), Err(Kind::BatchOverlap));
    }
    assert_eq!(edge.rejection(5, &edge.report(1, 0.0)), Some(PrepareError::BatchCollected));

    let open = edge.add(6, std::slice::from_ref(&unsummed));
    let database = rusqlite::Connection::open(scratch.path("helper/helper.sqlite")).unwrap();
    let key: Vec<u8> = database.query_row("SELECT hpke FROM keys", [], |row| row.get(0)).unwrap();
    helper.restore(&scratch);
    assert!(!scratch.read("helper/helper.sqlite").windows(32).any(|bytes| bytes == key));
    assert_eq!(edge.sum(1..2, &shares).unwrap(), first);
    assert_eq!(edge.sum(9..10, &open).unwrap(), Err(Kind::InvalidTask));
    assert_eq!(edge.job(7, &[home]).unwrap().err(), Some(Kind::InvalidTask));
    assert_eq!(helper.log(&scratch).len(), 1);
    let fresh = Edge::new(&scratch, &helper, Noise::Laplace);
    assert!(fresh.sum(1..2, &fresh.add(0, &[fresh.report(1, 0.0)])).unwrap().is_ok());
}

/// strace kills it at the nth write, sync or commit to its database, for every n that a job and a sum have.
#[test]
fn a_helper_that_is_killed_at_any_step_draws_each_sum_once() {
    let Some(_) = tool("strace") else { return };
    let scratch = Scratch::default();
    let mut helper = Helper::start(&scratch, "helper", "");
    let edge = Edge::new(&scratch, &helper, Noise::Laplace);
    let (mut hour, mut deaths) = (0, [0, 0]);
    for call in ["pwrite64", "fsync", "unlink"] {
        for nth in 1.. {
            hour += 1;
            let files = "-P $PWD/helper/helper.sqlite -P $PWD/helper/helper.sqlite-journal";
            let strace = format!("strace -Dfqq -o /dev/null {files} -e inject={call}:signal=KILL:when={nth}");
            let (reports, before) = ([edge.report(hour, 200.0)], deaths);
            helper.restart(&scratch, &strace);
            deaths[0] += i32::from(edge.job(hour as u8, &reports).is_none());
            helper.restart(&scratch, "");
            let shares = edge.add(hour as u8, &reports);
            helper.restart(&scratch, &strace);
            let first = edge.sum(hour..hour + 1, &shares);
            deaths[1] += i32::from(first.is_none());
            let again = [(); 2].map(|()| {
                helper.restart(&scratch, "");
                edge.sum(hour..hour + 1, &shares).unwrap().unwrap()
            });
            assert!(
                again[0] == again[1] && first.is_none_or(|first| first.unwrap() == again[0]),
                "{call} {nth}"
            );
            if deaths == before {
                break;
            }
        }
    }
    assert!(deaths.iter().all(|&count| count >= 3), "{deaths:?}");
    let log = helper.log(&scratch);
    assert!(log.len() == hour as usize && log.iter().all(|sum| sum["reports"] == 1));
}

#[test]
fn it_serves_over_tls_and_keeps_to_its_limits() {
    let fleet = Fleet::start(Broker::Embedded).unwrap();
    let scratch = &fleet.scratch;
    let helper = Helper::start(scratch, "helper", "--https localhost --max-offers 3");
    let flags = "--field x:0:1 --budget 4/day";
    assert_says!(scratch.fail(&helper.launching(&fleet, flags)), "not from an authority that is trusted");
    let flags = format!("{flags} --helper-ca helper/tls/ca.pem");
    helper.launch(&fleet, &flags);
    assert_says!(scratch.fail(&helper.launching(&fleet, &flags)), "--max-offers");
    assert!(!fleet.cli("task list").stdout.contains(&helper.token));
    assert_says!(scratch.fail("alpine-helper serve --listen 127.0.0.1:0 --data helper"), "another helper");

    let Some(_) = tool("curl") else { return };
    let curl =
        |rest: &str| scratch.run(&format!("curl -sS --cacert helper/tls/ca.pem {}{rest}", helper.url)).stdout;
    assert_eq!(curl("/healthz"), "ok");
    assert_says!(curl("/metrics"), "alpine_helper_offers_total 3");
    assert_says!(curl("/offers --data x"), "unauthorizedRequest");
    scratch.write("large", vec![0; alpine_dap::MAX_REQUEST_BYTES + 1]);
    let large =
        format!("/offers --data-binary @large -H 'DAP-Auth-Token: {}' -w '%{{http_code}}'", helper.token);
    assert_says!(curl(&large), "413");
    for (file, cause) in [("helper.key", "owners have pinned it"), ("helper.sqlite", "restore a backup")] {
        assert_says!(
            scratch.fail(&format!(
                "rm -rf copy; cp -R helper copy; rm copy/{file}; alpine-helper key --data copy"
            )),
            cause
        );
    }
}

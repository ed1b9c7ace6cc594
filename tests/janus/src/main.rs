//! Uploads reports with `janus_client`, and prints the sum that `janus_collector` then gets.
//!
//! Its input is JSON: the `leader`, a `token`, one `task` as `alpine-edge task dap` prints it, `reports` as pairs of a
//! time and a vector, and the interval to collect as `from` and `seconds`.

use anyhow::{Context, Result};
use janus_client::Client;
use janus_collector::{Collector, PrivateCollectorCredential};
use janus_messages::{Duration, Interval, Query, TaskId, Time};
use prio::vdaf::prio3::Prio3SumVec;
use serde_json::{Value, from_value, json};

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    let job: Value = serde_json::from_reader(std::io::stdin())?;
    let text = |pointer| job.pointer(pointer).and_then(Value::as_str).context(pointer);
    let number = |pointer| job.pointer(pointer).and_then(Value::as_u64).context(pointer);
    let size = |pointer| number(pointer).map(|number| number as usize);
    let task: TaskId = text("/task/task_id")?.parse()?;
    let (bits, length) = (size("/task/vdaf/bits")?, size("/task/vdaf/length")?);
    let vdaf = Prio3SumVec::new_sum_vec(2, bits, length, size("/task/vdaf/chunk_length")?)?;

    let (leader, helper) = (text("/leader")?, text("/task/helper")?);
    let precision = Duration::from_seconds(number("/task/time_precision")?);
    let client = Client::new(task, leader.parse()?, helper.parse()?, precision, vdaf.clone()).await?;
    for (time, vector) in from_value::<Vec<(u64, Vec<u128>)>>(job["reports"].clone())? {
        client.upload_with_time(&vector, Time::from_seconds_since_epoch(time)).await?;
    }

    let credential: PrivateCollectorCredential = serde_json::from_str(
        &json!({
            "id": 1,
            "kem": "X25519HkdfSha256",
            "kdf": "Sha256",
            "aead": "AesGcm128",
            "public_key": text("/task/collector_public_key")?,
            "private_key": text("/task/collector_private_key")?,
            "token": text("/token")?,
        })
        .to_string(),
    )?;
    let backoff = janus_collector::ExponentialBackoff::default();
    let collector = Collector::builder(
        task,
        leader.parse()?,
        credential.authentication_token(),
        credential.hpke_keypair(),
        vdaf,
    )
    .with_collect_poll_backoff(backoff)
    .build()?;
    let from = Time::from_seconds_since_epoch(number("/from")?);
    let interval = Interval::new(from, Duration::from_seconds(number("/seconds")?))?;
    let collection = collector.collect(Query::new_time_interval(interval), &()).await?;
    println!("{}", json!({"reports": collection.report_count(), "sum": collection.aggregate_result()}));
    Ok(())
}

//! The store's behaviour, on SQLite and, where `ALPINE_TEST_POSTGRES` names a server, on PostgreSQL.

use alpine_protocol::{Epsilon, Length, Name, Report, Split, Timing};

use super::*;
use crate::fleet::TaskRecord;

const DAY: u64 = 86_400;

/// Runs `test` on an empty store of each kind, with two terminals and a task.
fn on_each_database(name: &str, test: impl Fn(&Store, &Location)) {
    let folder = tempfile::tempdir().unwrap();
    let mut locations = vec![Location::Sqlite(folder.path().join("edge.sqlite"))];
    match std::env::var("ALPINE_TEST_POSTGRES") {
        Ok(server) => {
            let mut admin = Connection::postgres(&format!("{server}/postgres")).unwrap();
            admin.script(&format!("DROP DATABASE IF EXISTS {name} WITH (FORCE)")).unwrap();
            admin.script(&format!("CREATE DATABASE {name}")).unwrap();
            locations.push(Location::Postgres(format!("{server}/{name}")));
        }
        Err(_) => {
            assert!(std::env::var_os("CI").is_none(), "CI must set ALPINE_TEST_POSTGRES");
            let _ = std::io::Write::write_all(
                &mut std::io::stderr(),
                b"skipped on PostgreSQL: ALPINE_TEST_POSTGRES is not set\n",
            );
        }
    }
    for location in locations {
        let store = Store::open(location.clone()).unwrap();
        let group = Name::default_group();
        let fields = vec!["x:0:1".parse().unwrap(), "y:0:1".parse().unwrap()];
        let task = TaskRecord {
            id: 1,
            name: String::new(),
            group: group.clone(),
            fields,
            period_ms: 0,
            split: Split::Weighted(vec![3, 1]),
            created: 10 * DAY,
        };
        let enrol =
            |session: &mut Session<'_>, name: &str, label| session.enrol(&name.parse()?, &group, label);
        store
            .change(|session| {
                enrol(session, "a", "100%'; DROP TABLE reports; --")
                    .and(enrol(session, "B", ""))
                    .and(session.put(1, &task))
            })
            .unwrap();
        test(&store, &location);
    }
}

fn arrival(terminal: i64, seq: u64, time: u64) -> Arrival {
    Arrival {
        terminal,
        report: Report {
            seq,
            time: time as u32,
            task: 1,
            release: 0,
            epsilon: Epsilon::floor(4.0).unwrap(),
            mask: 0b11,
            outputs: vec![5, 6],
        },
    }
}

fn counted(store: &Store, from: u64, to: u64) -> u64 {
    store.count().unwrap();
    store.tallies(1, 0, (from, to)).unwrap().iter().map(|tally| tally.reports).sum()
}

#[test]
fn overlapping_batches_from_two_writers_are_stored_once() {
    on_each_database("once", |store, location| {
        let write = |store: &Store, reverse: bool| {
            let batch = |first: u64| {
                (first..first + 30)
                    .flat_map(|seq| {
                        [reverse, !reverse].map(|second| arrival(1 + i64::from(second), seq, 10 * DAY))
                    })
                    .collect::<Vec<_>>()
            };
            (0..10).map(|step| store.ingest(&batch(step * 20), 10 * DAY).unwrap()).sum::<usize>()
        };
        let replica = Store::open(location.clone()).unwrap();
        let stored = std::thread::scope(|scope| {
            [(store, false), (&replica, true)]
                .map(|(store, reverse)| scope.spawn(move || write(store, reverse)))
                .map(|thread| thread.join().unwrap())
        });
        assert_eq!(
            (stored[0] + stored[1], store.reports(0, 1000).unwrap().len(), counted(store, 0, u64::MAX)),
            (420, 420, 420)
        );
        assert_eq!(
            store.change(|session| session.enrol(&"a".parse()?, &Name::default_group(), "")).unwrap(),
            210
        );
    });
}

#[test]
fn a_reader_that_follows_the_ids_misses_nothing_between_two_writers() {
    on_each_database("following", |store, _| {
        let mut cursor = 0;
        let mut seen = 0;
        std::thread::scope(|scope| {
            // The small batches take later ids than a large one, and commit before it.
            let writers = [(1, 2000), (2, 20)].map(|(terminal, size)| {
                scope.spawn(move || {
                    for first in (0..6000).step_by(size) {
                        let batch: Vec<_> =
                            (first..).take(size).map(|seq| arrival(terminal, seq, 10 * DAY)).collect();
                        store.ingest(&batch, 10 * DAY).unwrap();
                    }
                })
            });
            let mut written = false;
            while !written {
                written = writers.iter().all(|writer| writer.is_finished());
                let page = store.reports(cursor, 12_000).unwrap();
                cursor = page.last().map_or(cursor, |last| last.id);
                seen += page.len();
            }
        });
        assert_eq!(seen, 12_000);
    });
}

#[test]
fn a_window_counts_exactly_its_minutes() {
    on_each_database("windows", |store, _| {
        let times: Vec<u64> = (0..400).map(|step| 10 * DAY + step * 1020).collect();
        store
            .ingest(
                &times.iter().zip(0..).map(|(&time, seq)| arrival(1, seq, time)).collect::<Vec<_>>(),
                15 * DAY,
            )
            .unwrap();
        for (from, to) in [
            (10 * DAY, 10 * DAY + 60),
            (10 * DAY + 1020, 13 * DAY + 7260),
            (11 * DAY, 12 * DAY),
            (0, u64::MAX),
        ] {
            assert_eq!(
                counted(store, from, to),
                times.iter().filter(|time| (from..to).contains(time)).count() as u64
            );
        }
        let shares = [0, 1].map(|field| {
            store
                .tallies(1, field, (0, u64::MAX))
                .unwrap()
                .iter()
                .map(|t| (t.share.get(), t.output))
                .collect::<Vec<_>>()
        });
        assert_eq!(shares, [[(3.0, 5)], [(1.0, 6)]]);

        store.ingest(&[arrival(2, 0, 7)], 20 * DAY).unwrap();
        assert_eq!(
            counted(store, 20 * DAY, 20 * DAY + 1),
            1,
            "a clock at 1970 gives way to the time of arrival"
        );
    });
}

#[test]
fn expiry_keeps_estimates_and_still_knows_duplicates() {
    on_each_database("expiry", |store, _| {
        store.ingest(&[arrival(1, 0, 10 * DAY), arrival(1, 1, 10 * DAY)], 10 * DAY).unwrap();
        store.ingest(&[arrival(1, 2, 12 * DAY)], 12 * DAY).unwrap();
        store.count().unwrap();
        assert_eq!(store.expire(11 * DAY, || true).unwrap(), 2);
        assert_eq!(store.ingest(&[arrival(1, 0, 10 * DAY)], 12 * DAY).unwrap(), 0);
        assert_eq!((store.reports(0, 10).unwrap().len(), counted(store, 0, u64::MAX)), (1, 3));
    });
}

#[test]
fn text_stays_text_and_lists_keep_one_order() {
    on_each_database("text", |store, _| {
        let names = |search, after| {
            store
                .view(|session| session.terminals(None, search, after, 10))
                .unwrap()
                .iter()
                .map(|t| t.name.to_string())
                .collect::<Vec<_>>()
        };
        assert_eq!(
            [names("", ""), names("", "B"), names("%", ""), names("_", "")],
            [vec!["B", "a"], vec!["a"], vec!["a"], vec![]]
        );
        assert!(
            store
                .change(|session| session.retire(&"a".parse()?).and(Err::<(), _>(anyhow::anyhow!("undone"))))
                .is_err()
        );
        assert_eq!(names("drop table", ""), ["a"]);
    });
}

#[test]
fn one_replica_leads_until_it_goes() {
    on_each_database("leader", |store, _| {
        let mut first = Leadership::default();
        let mut second = Leadership::default();
        assert!(first.check(store).unwrap());
        assert_eq!(second.check(store).unwrap(), !store.is_shared());
        drop(first);
        assert!((0..500).any(|_| {
            std::thread::sleep(std::time::Duration::from_millis(10));
            second.check(store).unwrap()
        }));
    });
}

#[test]
fn a_newer_format_is_refused() {
    on_each_database("format", |store, location| {
        store.write(|db| db.script("UPDATE meta SET value = 4 WHERE key = 'format'")).unwrap();
        assert!(Store::open(location.clone()).err().unwrap().to_string().contains("format 4"));
    });
}

#[test]
fn a_report_counts_under_its_slot_however_late_it_comes() {
    on_each_database("slots", |store, _| {
        let now = 20_000 * DAY;
        let timed = |seq, day: u64, recorded| {
            let timing = Timing { slot: Some(Length::DAY), recorded };
            Delivery { arrival: arrival(1, seq, day * DAY), timing, seal: None }
        };
        let deliveries = [timed(0, 19_900, false), timed(1, 3, true), timed(2, 3, false)];
        store.take_in(&deliveries, Rules { now, requires_keys: false }).unwrap();
        let on = |day: u64| counted(store, day * DAY, (day + 1) * DAY);
        assert_eq!([on(19_900), on(3), on(19_999)], [1, 1, 1], "only a clock that was never set gives way");
    });
}

#[test]
fn many_small_batches_merge_and_keep_their_terminals() {
    on_each_database("merging", |store, _| {
        for seq in 0..40 {
            store.ingest(&[arrival(1 + i64::from(seq % 4 == 0), seq, 10 * DAY)], 10 * DAY).unwrap();
            store.count().unwrap();
        }
        let rows =
            store.read(|db| db.query("SELECT level FROM counts WHERE span = 60", &[], |_| Ok(()))).unwrap();
        assert_eq!((rows.len(), by_terminal(store)), (2 + 8, [0, 30, 10]));
    });
}

/// The reports of the first field, by the terminal's key.
fn by_terminal(store: &Store) -> [u64; 3] {
    let mut sums = [0; 3];
    let add = |_, outcome: Outcome, reports| {
        sums[outcome.terminal as usize] += if outcome.field == 0 { reports } else { 0 };
        Ok(())
    };
    store.visit_counts(1, (0, u64::MAX), Length::DAY, add).unwrap();
    sums
}

#[test]
fn format_one_keeps_what_was_counted_queued_or_expired() {
    on_each_database("migration", |store, location| {
        // Five reports have expired, two are stored and counted, and one is stored and queued.
        let stored = [arrival(1, 5, 10 * DAY), arrival(2, 0, 10 * DAY), arrival(2, 1, 11 * DAY)];
        store.ingest(&stored, 11 * DAY).unwrap();
        let queued = stored[2].report.encode();
        store.write(|db| db.script(BACK_TO_FORMAT_TWO)).unwrap();
        let format_one = "DROP TABLE counts; DELETE FROM meta WHERE key IN ('counted', 'minutes_from');
            UPDATE meta SET value = 1 WHERE key = 'format';
            CREATE TABLE uncounted (id BIGINT, received BIGINT, reports BYTEA);
            CREATE TABLE tallies (task BIGINT, field BIGINT, span BIGINT, start BIGINT, mechanism BIGINT, share BIGINT, output BIGINT, reports BIGINT);
            INSERT INTO tallies VALUES (1, 0, 3600, 864000, 0, 3000000, 5, 7), (1, 0, 86400, 864000, 0, 3000000, 5, 7);
            INSERT INTO usage VALUES (1, 80, 7)";
        store.write(|db| db.script(format_one)).unwrap();
        let batch = [&[queued.len() as u8][..], &queued].concat();
        store
            .write(|db| {
                db.execute("INSERT INTO uncounted VALUES (1, $1, $2)", &sql::values![11 * DAY, batch])
            })
            .unwrap();

        let migrated = Store::open(location.clone()).unwrap();
        migrated.count().unwrap();
        assert_eq!(by_terminal(&migrated), [5, 1, 2]);
        assert_eq!(migrated.usage(1).unwrap().into_values().sum::<u64>(), 8);
        assert_eq!(counted(&migrated, 10 * DAY + 60, 10 * DAY + 120), 7, "expired minutes count by the hour");
    });
}

const BACK_TO_FORMAT_TWO: &str = "UPDATE meta SET value = 2 WHERE key = 'format';
    DROP TABLE identities; DROP INDEX terminals_by_failure; DROP INDEX reports_by_time;
    DROP INDEX events_by_kind; ALTER TABLE events DROP COLUMN actor;
    ALTER TABLE terminals DROP COLUMN failed; ALTER TABLE progress DROP COLUMN last_release;
    ALTER TABLE progress DROP COLUMN expired_below; ALTER TABLE progress DROP COLUMN expired_until;
    ALTER TABLE reports DROP COLUMN taken; ALTER TABLE reports DROP COLUMN mark; ALTER TABLE reports DROP COLUMN task";

#[test]
fn format_two_still_knows_copies_of_stored_and_of_expired_reports() {
    on_each_database("copies", |store, location| {
        let sent = [0, 1, 2].map(|seq| arrival(1, seq, (10 + seq) * DAY));
        store.ingest(&sent[..1], 10 * DAY).unwrap();
        store.ingest(&sent[1..], 12 * DAY).unwrap();
        assert_eq!(store.expire(11 * DAY, || true).unwrap(), 1);
        store.write(|db| db.script(BACK_TO_FORMAT_TWO)).unwrap();

        let migrated = Store::open(location.clone()).unwrap();
        assert_eq!(migrated.ingest(&sent, 13 * DAY).unwrap(), 0);
        let of_a_new_image = [0, 1].map(|seq| arrival(1, seq, 13 * DAY));
        assert_eq!(migrated.ingest(&of_a_new_image, 13 * DAY).unwrap(), 2);
    });
}

#[test]
fn a_used_sequence_number_on_another_report_is_stored_and_told_of_once() {
    on_each_database("namesakes", |store, _| {
        let mut other = arrival(1, 0, 10 * DAY);
        other.report.outputs[0] += 1;
        let batch = [arrival(1, 0, 10 * DAY), arrival(1, 0, 10 * DAY), other, arrival(1, 0, 11 * DAY)];
        assert_eq!([0, 1].map(|_| store.ingest(&batch, 11 * DAY).unwrap()), [3, 0]);
        let events = store.view(|session| session.events(i64::MAX, 10)).unwrap();
        assert_eq!(events.iter().map(|event| &event.kind[..]).collect::<Vec<_>>(), ["conflict"]);
    });
}

//! Reports on their way through the intake and the store, on each database.

use std::{collections::BTreeMap, sync::Arc};

use alpine_protocol::{
    Epsilon, Length, Name, Split,
    internal::{Report, Task},
};

use super::{Arrival, Fate, View, intake};
use crate::internal::{
    records::{Act, Draw, EventFilter, Outcome, StoredReport, TerminalId},
    store::{Leadership, Location, Session, Store, testing},
};

const DAY: u64 = 86_400;

/// Runs `test` on an empty store of each kind, with two terminals and a task.
fn on_each_database(name: &str, test: impl Fn(&Store, &Location)) {
    testing::on_each_database(name, |store, location| {
        let fields = vec!["x:0:1".parse().unwrap(), "y:0:1".parse().unwrap()];
        let task = Task { split: Split::Weighted(vec![3, 1]), created: 10 * DAY, ..Task::of(1, fields) };
        let fill = |session: &mut Session| {
            session.enrol(&"a".parse()?, &task.group, "100%'; DROP TABLE reports; --")?;
            session.enrol(&"B".parse()?, &task.group, "")?;
            session.put(1, &task)
        };
        store.change(fill).unwrap();
        test(&store, location);
    });
}

fn arrival(terminal: u32, seq: u64, time: u64) -> Arrival {
    let first = Report::of(seq, 1, Epsilon::floor(4.0).unwrap(), 0);
    let report = Report { time: time as u32, mask: 0b11, outputs: vec![5, 6], ..first };
    Arrival { terminal: TerminalId(terminal), report, seal: None }
}

/// How many of the reports are new.
fn ingest(store: &Store, arrivals: &[Arrival], now: u64) -> usize {
    let fates = intake::store_reports(store, &Act::new(now, None), arrivals, false).unwrap();
    fates.iter().filter(|fate| matches!(fate, Fate::Stored { is_new: true, .. })).count()
}

fn reports(store: &Store, after: u64, limit: u32) -> Vec<StoredReport> {
    let named = store.read(|session| session.reports(after as i64, limit)).unwrap();
    named.into_iter().map(|(_, stored)| stored).collect()
}

/// How often each share of ε and each output came up in a field.
fn tallies(store: &Store, field: u8, times: (u64, u64)) -> BTreeMap<(u32, u8), u64> {
    let mut sums = BTreeMap::new();
    let add = |_, outcome: Outcome, reports| {
        if let (true, Draw::Plain(output)) = (outcome.field == field, outcome.draw) {
            *sums.entry((outcome.share, output)).or_default() += reports;
        }
        Ok(())
    };
    store.count().unwrap();
    store.visit_counts(1, times, Length::DAY, add).unwrap();
    sums
}

fn counted(store: &Store, from: u64, to: u64) -> u64 {
    tallies(store, 0, (from, to)).into_values().sum()
}

#[test]
fn overlapping_batches_from_two_writers_are_stored_once() {
    on_each_database("once", |store, location| {
        let write = |store: &Store, reverse: bool| {
            let batch = |first: u64| {
                (first..first + 30)
                    .flat_map(|seq| {
                        [reverse, !reverse].map(|second| arrival(1 + u32::from(second), seq, 10 * DAY))
                    })
                    .collect::<Vec<_>>()
            };
            (0..10).map(|step| ingest(store, &batch(step * 20), 10 * DAY)).sum::<usize>()
        };
        let replica = Store::open(location.clone()).unwrap();
        let stored = std::thread::scope(|scope| {
            [(store, false), (&replica, true)]
                .map(|(store, reverse)| scope.spawn(move || write(store, reverse)))
                .map(|thread| thread.join().unwrap())
        });
        assert_eq!(
            (stored[0] + stored[1], reports(store, 0, 1000).len(), counted(store, 0, u64::MAX)),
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
                        ingest(store, &batch, 10 * DAY);
                    }
                })
            });
            let mut written = false;
            while !written {
                written = writers.iter().all(|writer| writer.is_finished());
                let page = reports(store, cursor, 12_000);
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
        ingest(
            store,
            &times.iter().zip(0..).map(|(&time, seq)| arrival(1, seq, time)).collect::<Vec<_>>(),
            15 * DAY,
        );
        for (from, to) in [
            (10 * DAY, 10 * DAY + 60),
            (10 * DAY + 1020, 13 * DAY + 7260),
            (11 * DAY, 12 * DAY),
            (0, u64::MAX),
        ] {
            assert_eq!(
                counted(store, from, to),
                times.iter().filter(|&time| (from..to).contains(time)).count() as u64
            );
        }
        let shares = [0, 1].map(|field| {
            let found = tallies(store, field, (0, u64::MAX)).into_keys();
            found.map(|(share, output)| (f64::from(share) / 1e6, output)).collect::<Vec<_>>()
        });
        assert_eq!(shares, [[(3.0, 5)], [(1.0, 6)]]);

        ingest(store, &[arrival(2, 0, 7)], 20 * DAY);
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
        ingest(store, &[arrival(1, 0, 10 * DAY), arrival(1, 1, 10 * DAY)], 10 * DAY);
        ingest(store, &[arrival(1, 2, 12 * DAY)], 12 * DAY);
        store.count().unwrap();
        assert_eq!(store.expire(11 * DAY..99 * DAY, || true).unwrap(), 2);
        assert_eq!(ingest(store, &[arrival(1, 0, 10 * DAY)], 12 * DAY), 0);
        assert_eq!((reports(store, 0, 10).len(), counted(store, 0, u64::MAX)), (1, 3));
    });
}

#[test]
fn text_stays_text_and_lists_keep_one_order() {
    on_each_database("text", |store, _| {
        let names = |search, after| {
            store
                .read(|session| session.terminals(None, search, after, 10))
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
        assert!(first.bid(store).unwrap());
        assert_eq!(second.bid(store).unwrap(), !store.is_shared());
        drop(first);
        assert!((0..500).any(|_| {
            std::thread::sleep(std::time::Duration::from_millis(10));
            second.bid(store).unwrap()
        }));
    });
}

#[test]
fn a_newer_format_is_refused() {
    on_each_database("format", |store, location| {
        store.run_sql("UPDATE meta SET value = 99 WHERE key = 'format'");
        assert!(Store::open(location.clone()).err().unwrap().to_string().contains("format 99"));
    });
}

#[test]
fn a_report_counts_under_its_slot_however_late_it_comes() {
    on_each_database("slots", |store, _| {
        let now = 20_000 * DAY;
        let timed = |seq, day: u64, recorded| {
            let mut arrival = arrival(1, seq, day * DAY);
            (arrival.report.slot, arrival.report.recorded) = (Some(Length::DAY), recorded);
            arrival
        };
        ingest(store, &[timed(0, 19_900, false), timed(1, 3, true), timed(2, 3, false)], now);
        let on = |day: u64| counted(store, day * DAY, (day + 1) * DAY);
        assert_eq!([on(19_900), on(3), on(19_999)], [1, 1, 1], "only a clock that was never set gives way");
    });
}

#[test]
fn many_small_batches_merge_and_keep_their_terminals() {
    on_each_database("merging", |store, _| {
        for seq in 0..40 {
            ingest(store, &[arrival(1 + u32::from(seq % 4 == 0), seq, 10 * DAY)], 10 * DAY);
            store.count().unwrap();
        }
        let rows = store.select_numbers("SELECT level FROM counts").unwrap();
        assert_eq!((rows.len(), by_terminal(store)), (3, [0, 30, 10]));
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
        ingest(store, &stored, 11 * DAY);
        let queued = stored[2].report.encode();
        go_back_to_format_two(store);
        let format_one = "DROP TABLE counts; DELETE FROM meta WHERE key IN ('counted', 'minutes_from');
            UPDATE meta SET value = 1 WHERE key = 'format';
            CREATE TABLE uncounted (id BIGINT, received BIGINT, reports BYTEA);
            CREATE TABLE tallies (task BIGINT, field BIGINT, span BIGINT, start BIGINT, mechanism BIGINT, share BIGINT, output BIGINT, reports BIGINT);
            INSERT INTO tallies VALUES (1, 0, 3600, 864000, 0, 3000000, 5, 7), (1, 0, 86400, 864000, 0, 3000000, 5, 7);
            INSERT INTO usage VALUES (1, 80, 7)";
        store.run_sql(format_one);
        let batch = [&[queued.len() as u8][..], &queued].concat();
        store.run_sql_with_bytes(&format!("INSERT INTO uncounted VALUES (1, {}, $1)", 11 * DAY), batch);

        let migrated = Store::open(location.clone()).unwrap();
        migrated.count().unwrap();
        assert_eq!(by_terminal(&migrated), [5, 1, 2]);
        assert_eq!(migrated.usage(1).unwrap().into_values().sum::<u64>(), 8);
        assert_eq!(counted(&migrated, 10 * DAY + 60, 10 * DAY + 120), 7, "expired minutes count by the hour");
    });
}

fn go_back_to_format_two(store: &Store) {
    for StoredReport { id, report, .. } in reports(store, 0, 100) {
        store.run_sql_with_bytes(&format!("UPDATE reports SET report = $1 WHERE id = {id}"), report.encode());
    }
    store.run_sql(BACK_TO_FORMAT_TWO);
}

const BACK_TO_FORMAT_TWO: &str = "UPDATE meta SET value = 2 WHERE key = 'format';
    DROP TABLE batches; DROP TABLE shares; DROP TABLE senders; DROP TABLE tags; DELETE FROM meta WHERE key = 'sums';
    DROP INDEX terminals_by_change; ALTER TABLE terminals DROP COLUMN changed; DELETE FROM meta WHERE key = 'roster_reset';
    DROP TABLE identities; DROP INDEX terminals_by_failure; DROP INDEX reports_by_time;
    DROP INDEX events_by_kind; ALTER TABLE events DROP COLUMN actor;
    ALTER TABLE terminals DROP COLUMN failed; ALTER TABLE progress DROP COLUMN last_release;
    ALTER TABLE progress DROP COLUMN expired_below; ALTER TABLE progress DROP COLUMN expired_until;
    ALTER TABLE reports DROP COLUMN taken; ALTER TABLE reports DROP COLUMN mark; ALTER TABLE reports DROP COLUMN task";

#[test]
fn format_two_still_knows_copies_of_stored_and_of_expired_reports() {
    on_each_database("copies", |store, location| {
        let sent = [0, 1, 2].map(|seq| arrival(1, seq, (10 + seq) * DAY));
        ingest(store, &sent[..1], 10 * DAY);
        ingest(store, &sent[1..], 12 * DAY);
        store.count().unwrap();
        assert_eq!(store.expire(11 * DAY..99 * DAY, || true).unwrap(), 1);
        go_back_to_format_two(store);

        let migrated = Store::open(location.clone()).unwrap();
        assert_eq!(ingest(&migrated, &sent, 13 * DAY), 0);
        let of_a_new_image = [0, 1].map(|seq| arrival(1, seq, 13 * DAY));
        assert_eq!(ingest(&migrated, &of_a_new_image, 13 * DAY), 2);
    });
}

#[test]
fn a_used_sequence_number_on_another_report_is_stored_and_told_of_once() {
    on_each_database("namesakes", |store, _| {
        let mut other = arrival(1, 0, 10 * DAY);
        other.report.outputs[0] += 1;
        let batch = [arrival(1, 0, 10 * DAY), arrival(1, 0, 10 * DAY), other, arrival(1, 0, 11 * DAY)];
        assert_eq!([0, 1].map(|_| ingest(store, &batch, 11 * DAY)), [3, 0]);
        let events = store.read(|session| session.events(&EventFilter::default(), i64::MAX, 10)).unwrap();
        assert_eq!(events.iter().map(|event| &event.kind[..]).collect::<Vec<_>>(), ["conflict"]);
    });
}

#[test]
fn a_column_of_the_wrong_type_is_an_error_that_names_it() {
    on_each_database("types", |store, _| {
        let select = |value: &str| store.select_numbers(&format!("SELECT {value} AS task"));
        assert_eq!(select("CAST(NULL AS BIGINT)").unwrap(), [None]);
        for wrong in ["CAST(1.5 AS REAL)", "'1'", "CAST(-1 AS BIGINT)"] {
            let error = select(wrong).unwrap_err().to_string();
            assert!(error.contains("the column `task`"), "{wrong}: {error}");
        }
    });
}

#[test]
fn a_view_follows_each_change_of_the_roster_and_shares_one_that_has_not_changed() {
    on_each_database("roster", |store, _| {
        let next = |view: &View| store.read(|session| view.next(session, |_| unreachable!())).unwrap();
        let [a, b, c, other] = ["a", "B", "c", "other"].map(|name| name.parse::<Name>().unwrap());
        let mut view = next(&View::default());
        type Change<'a> = &'a dyn Fn(&mut Session) -> anyhow::Result<()>;
        let changes: [Change<'_>; 4] = [
            &|session| session.enrol(&c, &other, "").map(drop),
            &|session| session.enrol(&a, &other, "").map(drop),
            &|session| session.retire(&b).map(drop),
            &|session| session.erase_terminal(TerminalId(3)),
        ];
        for (change, expected) in changes.into_iter().zip([
            "B:default a:default c:other",
            "B:default a:other c:other",
            "a:other c:other",
            "a:other",
        ]) {
            store.change(change).unwrap();
            view = next(&view);
            let mut members: Vec<_> =
                view.roster.iter().map(|(name, member)| format!("{name}:{}", member.group)).collect();
            members.sort();
            assert_eq!(members.join(" "), expected);
        }
        store.change(|_| Ok(())).unwrap();
        assert!(Arc::ptr_eq(&view.roster, &next(&view).roster));
    });
}

#[test]
fn a_roster_of_several_pages_is_read_whole() {
    on_each_database("pages", |store, _| {
        let group = "large".parse().unwrap();
        let enrol = |session: &mut Session| {
            (0..2000).try_for_each(|index| session.enrol(&format!("t{index}").parse()?, &group, "").map(drop))
        };
        store.change(enrol).unwrap();
        let keys =
            |group| store.read(|session| session.each_terminal(group, |terminal| terminal.id.0)).unwrap();
        assert!(keys(None).into_iter().eq(1..=2002) && keys(Some(&group)).into_iter().eq(3..=2002));
    });
}

#[test]
fn counts_in_the_small_shards_of_an_earlier_format_are_found_under_their_terminal() {
    on_each_database("shards", |store, location| {
        let group = Name::default_group();
        let enrol = |session: &mut Session| {
            (3..=600).try_for_each(|id| session.enrol(&format!("t{id}").parse()?, &group, "").map(drop))
        };
        store.change(enrol).unwrap();
        ingest(store, &[arrival(600, 0, 10 * DAY)], 10 * DAY);
        store.count().unwrap();
        go_back_to_format_two(store);
        store.run_sql("UPDATE counts SET shard = 600 / 64");

        let migrated = Store::open(location.clone()).unwrap();
        assert_eq!(migrated.spending(TerminalId(600), &[1], 0).unwrap(), [(10 * DAY, 4.0)].into());
    });
}

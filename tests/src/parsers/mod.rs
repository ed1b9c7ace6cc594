//! What must hold of each parser for any input. Each check returns whether the input was accepted.
//! This file is also a module of the fuzzer, so it uses only the host and the protocol.

mod graph;

use std::{io::Cursor, path::Path, sync::LazyLock};

use alpine_privacy::CheckedTable;
use alpine_protocol::{
    Artifact, Chunk, DeviceKey, Document, Domain, Envelope, Epsilon, Field, InvitationKey, Length, Manifest,
    Mark, Name, SecretKey, Share, Signer, Split, component,
    component::Parts,
    internal::{Chance, JoinToken, Received, Report, Sharded, StatusMessage, Task},
};
use alpine_readings::{Column, Format, Lines, Picker, Record, Selection, Table, Times};
use alpine_runtime::inference::Vetted;

/// A parser's name and its check.
pub type Target = (&'static str, fn(&[u8]) -> bool);

/// Every parser.
pub const TARGETS: [Target; 13] = [
    ("report", report),
    ("message", message),
    ("envelope", envelope),
    ("component", signed_component),
    ("model", model),
    ("graph", |choices| model(&graph::model(choices))),
    ("table", table),
    ("readings", readings),
    ("time", time),
    ("stream", readings),
    ("input-message", input_message),
    ("meter", meter),
    ("export", export),
];

static KEY: LazyLock<SecretKey> = LazyLock::new(SecretKey::generate);
const EMPTY_COMPONENT: &[u8] = b"\0asm\x0d\0\x01\0";

/// Inputs that the parser called `name` accepts.
pub fn seeds(name: &str) -> Vec<Vec<u8>> {
    let fields = vec!["a:0:1".parse().unwrap(), "b:x|y".parse().unwrap()];
    let task = Task { split: Split::Weighted(vec![1, 2]), ..Task::of(1, fields) }.to_sign(&[], 0);
    let token = JoinToken {
        terminal: Name::default_group(),
        group: Name::default_group(),
        broker: String::new(),
        root: KEY.public(),
        trust: 1,
        first_seq: 0,
        access: None,
    };
    match name {
        "report" => [1, 0b1010]
            .map(|mask: u32| {
                let (slot, outputs) =
                    ((mask > 1).then_some(Length::HOUR), vec![3; mask.count_ones() as usize]);
                Report { time: 1, slot, mask, outputs, ..Report::of(300, 1, Epsilon::MIN, 0) }.encode()
            })
            .into_iter()
            .chain([Report { no_value: Some(0), chance: Some(Chance::at_most(0.04)), ..Report::of(1, 1, Epsilon::MIN, 3) }.encode()])
            .chain([Report::of_shares(
                300,
                1,
                Sharded { offer: 1, cost: Epsilon::MIN.into(), steps: 1, dap: vec![7; 40] },
            )
            .encode()])
            .flat_map(|report| [signer().key.seal(&report, Mark(1)), report])
            .collect(),
        "time" => [
            "2018-10-29T13:05:00.5+01:00",
            "10/29/2018 1:05 PM",
            "Mon, 29 Oct 2018 13:05:00 GMT",
            "1540818300123",
            "20181029130500",
            "181029140500W",
            "2018-10-28 02:30-02:45",
            "28/10/2018 2:00 AM to 3:00 AM",
        ]
        .map(Vec::from)
        .into(),
        "stream" => [
            "[{\"x\": {\"a\": 1}, \"b\": \"x\"},\n{\"e\": [{\"n\": \"a\", \"v\": \"2 kW\"}]}]",
            "home/hall {\"a\": NaN, \"b\": \"x\"}\nhome/a 1\n",
            "m,room=a\\ b a=1i,b=\"x\" 17\n",
            "a=1 kW, b=x\n",
            "#group,false\n_field,_value\na,1\nb,x\n",
            "\0\0Name,x\nA (W),b\n\"1\",1 W,x\nb;a\ny;2\0\0x;3\n",
        ]
        .map(Vec::from)
        .into(),
        "meter" => [
            &include_bytes!("../../fixtures/cases/p1-telegrams.txt")[..],
            include_bytes!("../../fixtures/cases/tic-frames.txt"),
            include_bytes!("../../fixtures/cases/tic-historic.txt"),
            include_bytes!("../../fixtures/cases/sml-frames.bin"),
            // DSMR 2.2 has no checksum, so that changes to it get further.
            b"/ABC5\r\n\r\n1-0:1.7.0(0000.40*kW)\r\n0-1:24.3.0(250114080000)(00)(60)(1)(0-1:24.2.1)(m3)\r\n(00812.345)\r\n!\r\n",
        ]
        .map(Vec::from)
        .into(),
        "export" => [
            &include_bytes!("../../fixtures/cases/nem12.csv")[..],
            include_bytes!("../../fixtures/cases/day-per-row.csv"),
            include_bytes!("../../fixtures/cases/green-button.xml"),
            include_bytes!("../../fixtures/cases/wrapped-list.json"),
        ]
        .map(Vec::from)
        .into(),
        "input-message" => {
            ["home/a\n1.5", "z/hall\n{\"t\": {\"A\": [1]}, \"a\": {\"value\": 2}}"].map(Vec::from).into()
        }
        "message" => {
            let chunk = Chunk { digest: Artifact::of(b"").digest, offset: 0, bytes: b"x" }.encode();
            vec![
                serde_json::to_vec(&manifest()).unwrap(),
                serde_json::to_vec(&task).unwrap(),
                StatusMessage::Status(Box::default()).encode(),
                signer().sign(&StatusMessage::Status(Box::default())),
                signer().sign(&StatusMessage::Hello { trust: 1 }),
                signer().sign(&StatusMessage::Leave { trust: 1, erase: true }),
                chunk,
                token.to_string().into(),
            ]
        }
        "envelope" => vec![Envelope::seal(&manifest(), &[&KEY]).encode()],
        "component" => vec![
            Parts::parse(&component::pack(EMPTY_COMPONENT, [("a", &b"asset"[..])]).unwrap())
                .unwrap()
                .sign(&KEY)
                .unwrap(),
        ],
        "model" => [
            Parts::parse(alpine_runtime::builtin::POLICIES[0].bytes).unwrap().assets["actor.onnx"],
            &include_bytes!("../../fixtures/onnx/pytorch-torchscript.onnx")[..],
            include_bytes!("../../fixtures/onnx/sb3-torchscript.onnx"),
            include_bytes!("../../fixtures/onnx/sklearn-regressor.onnx"),
        ]
        .map(Vec::from)
        .into(),
        // A perceptron; a softmax of its own transpose; and a mean that is reshaped and joined to itself.
        "graph" => [
            &[0, 2, 0, 2, 0, 2, 0, 0, 1, 2, 2, 3, 0, 1, 1, 3, 2, 0, 2, 0, 0, 0, 0][..],
            &[0, 3, 1, 2, 3, 33, 0, 0, 0, 0, 26, 0, 0, 0, 1, 0, 1, 0, 0],
            &[
                0, 3, 1, 2, 3, 35, 1, 0, 0, 2, 1, 1, 0, 32, 1, 0, 0, 2, 2, 7, 2, 0, 34, 1, 0, 0, 0, 0, 1, 0,
                0, 0, 0,
            ],
        ]
        .map(Vec::from)
        .into(),
        "table" => {
            vec![[&[20, 2][..], &[0.0, 1.0, 0.7, 0.3, 0.3, 0.7].map(f64::to_le_bytes).concat()].concat()]
        }
        _ => [
            "a,b\n1,x\n\"2.5\",y\n",
            "title\r\nA;B\r\n1.234,5;x\r\n",
            "{\"a\": 1e3, \"b\": \"y\"}\n",
            "a b\n−1 NA\n",
            "a,b,\"c\nd\"\n1,x,\"e \"\"f\"\"\n\ng\"\n",
        ]
        .map(Vec::from)
        .into(),
    }
}

fn manifest() -> Manifest {
    let settings = serde_json::from_str(r#"{"fusion": {"weights": {"a": 0.5}}}"#).unwrap();
    Manifest {
        counter: 1,
        group: Name::default_group(),
        canary: None,
        expires: 0,
        components: vec![Artifact::of(b"x")],
        settings,
    }
}

fn signer() -> Signer {
    Signer::new(&DeviceKey::generate(), &InvitationKey::generate().offer(), 1).unwrap()
}

fn report(bytes: &[u8]) -> bool {
    let Ok(report) = Report::decode(bytes) else { return false };
    assert_eq!(Report::decode(&report.encode()), Ok(report.clone()));
    assert!(
        report.shares(&Split::Even).map(|(_, share, _)| share.millionths()).sum::<u32>()
            <= Share::from(report.epsilon).millionths()
    );
    true
}

/// What a validly signed message, or a terminal, may say.
fn message(bytes: &[u8]) -> bool {
    let manifest =
        serde_json::from_slice::<Manifest>(bytes).ok().filter(|manifest| manifest.validate().is_ok());
    assert!(
        manifest
            .iter()
            .flat_map(|manifest| &manifest.components)
            .all(|artifact| artifact.size <= component::MAX_BYTES as u64)
    );
    let task = serde_json::from_slice::<Task>(bytes).ok().filter(|task| task.validate().is_ok());
    for field in task.iter().flat_map(|task| &task.fields) {
        assert_eq!(field.to_string().parse::<Field>().as_ref(), Ok(field));
        assert!((0.0..=1.0).contains(&field.to_unit(0.5)));
    }
    let chunk = Chunk::decode(bytes).inspect(|chunk| assert_eq!(chunk.encode(), bytes));
    let joins = String::from_utf8_lossy(bytes).parse::<JoinToken>().is_ok();
    manifest.is_some() || task.is_some() || Received::decode(bytes).is_ok() || chunk.is_ok() || joins
}

fn envelope(bytes: &[u8]) -> bool {
    Envelope::decode(bytes)
        .and_then(|envelope| envelope.open::<Manifest>(&KEY.public()))
        .inspect(|opened| assert_eq!(opened, &manifest()))
        .is_ok()
}

fn signed_component(bytes: &[u8]) -> bool {
    let Ok(parts) = Parts::parse(bytes) else { return false };
    assert_eq!(Parts::parse(&parts.assemble()).unwrap().assets, parts.assets);
    parts
        .verify(&[KEY.public()])
        .inspect(|_| assert!(parts.code() == EMPTY_COMPONENT && parts.assets.values().eq([&b"asset"])))
        .is_ok()
}

/// The vetter's idea of a model's size must be tract's, or its limits would mean nothing.
fn model(bytes: &[u8]) -> bool {
    let loaded = Vetted::new(bytes).and_then(Vetted::load);
    let surprises_tract = |error: &_| {
        let cause = format!("{error:#}");
        assert!(!cause.contains("where its graph calls for") && !cause.contains("panicked"), "{cause}");
    };
    let Ok(mut model) = loaded.inspect_err(surprises_tract) else { return false };
    let cost = model.cost();
    model.run(vec![0.5; cost.inputs]).inspect(|output| assert_eq!(output.len(), cost.outputs)).is_ok()
}

fn table(bytes: &[u8]) -> bool {
    let [step, outputs, numbers @ ..] = bytes else { return false };
    let numbers: Vec<f64> = numbers.as_chunks().0.iter().copied().map(f64::from_le_bytes).collect();
    let Some((epsilon, (values, probabilities))) =
        Epsilon::from_step(*step).zip(numbers.split_at_checked((*outputs).into()))
    else {
        return false;
    };
    let domain = Domain { levels: probabilities.len() / values.len().max(1), categorical: false };
    CheckedTable::check(epsilon.into(), domain, values.into(), probabilities)
        .inspect(|table| assert!(table.privacy_loss() <= epsilon.get() + 1e-12))
        .is_ok()
}

fn readings(bytes: &[u8]) -> bool {
    let columns = vec![Column::number("a"), Column::of(&"b:x|y".parse().unwrap())];
    let table = Lines::new(Box::new(Cursor::new(bytes.to_vec())))
        .and_then(|lines| Table::new(Path::new("input"), lines, &Format::default(), columns));
    let Ok(rows) = table.and_then(|table| table.read_all(10_000)) else { return false };
    assert!(rows.iter().all(|row| row.len() == 2
        && row[0].is_none_or(|a| !a.is_nan())
        && row[1].is_none_or(|b| b == 0.0 || b == 1.0)));
    !rows.is_empty()
}

/// From a port, as `init` reads it.
fn meter(bytes: &[u8]) -> bool {
    let lines = Lines::of_port(Box::new(Cursor::new(bytes.to_vec())));
    let Ok(mut table) = Table::new(Path::new("port"), lines, &Format::default(), Vec::new()) else {
        return false;
    };
    let mut quantities = Vec::new();
    while table.read(&mut Vec::new()).unwrap_or(false) {
        quantities.extend(table.quantities());
    }
    assert!(quantities.iter().all(|quantity| quantity.value.is_finite()));
    !quantities.is_empty()
}

fn export(bytes: &[u8]) -> bool {
    let read = |name| {
        let lines = Lines::new(Box::new(Cursor::new(bytes.to_vec())))?;
        let mut table = Table::new(
            Path::new("input"),
            lines,
            &Format::default(),
            vec![Column::number(name), Column::time("date")],
        )?;
        let (mut times, mut row, mut count) = (Times::new(None, "Europe/Zurich".parse().ok()), Vec::new(), 0);
        while let Some(time) = table.read_timed(&mut row, &mut times)? {
            assert!(u32::try_from(time).is_ok() && row[0].is_none_or(|value| !value.is_nan()));
            count += 1;
        }
        anyhow::Ok(count)
    };
    ["KWH", "Wh", "value"].into_iter().any(|name| read(name).is_ok_and(|count| count > 0))
}

fn time(bytes: &[u8]) -> bool {
    let time = Times::new(None, "Europe/Zurich".parse().ok()).parse(&String::from_utf8_lossy(bytes));
    time.inspect(|&time| assert!(u32::try_from(time).is_ok())).is_ok()
}

/// A topic, a line break, and a payload.
fn input_message(bytes: &[u8]) -> bool {
    let (topic, payload) = bytes.split_at(bytes.iter().position(|&byte| byte == b'\n').unwrap_or(0));
    let topic = String::from_utf8_lossy(topic);
    let wanted = vec![Column::of(&"a:0:9".parse().unwrap())];
    let mut row = Vec::new();
    let is_read = Picker::new(String::new(), wanted, &Selection::default(), None).read_message(
        &topic,
        Record::of_message(&topic, payload),
        &mut row,
    );
    assert!(!is_read || matches!(row[..], [value] if value.is_none_or(|value| !value.is_nan())));
    is_read
}

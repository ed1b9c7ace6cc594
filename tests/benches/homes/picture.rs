//! The README's picture, from generated homes and the built programs.

use alpine_tests::{process::Scratch, repo};
use plotters::{
    coord::{Shift, types::RangedCoordf64},
    prelude::*,
};
use rand::{Rng, SeedableRng, rngs::StdRng};

use super::{HIGH, Homes, QUARTERS_PER_DAY, truth};

const HOMES: usize = 400;
const DAYS: usize = 28;
const TRUE: RGBColor = RGBColor(60, 60, 60);
const SEEN: RGBColor = RGBColor(213, 94, 0);
const FONT: (&str, u32) = ("sans-serif", 15);

type Chart<'a, 'b> = ChartContext<'a, SVGBackend<'b>, Cartesian2d<RangedCoordf64, RangedCoordf64>>;

pub(crate) fn draw() {
    let scratch = Scratch::default();
    let mut rng = StdRng::seed_from_u64(3);
    let homes: Vec<_> = (0..HOMES).map(|_| home(&mut rng)).collect();
    let series = Homes::new(&scratch, &homes).series("1h", "hour-of-day");
    let report = scratch.run("head -n 1 reports/0").json();

    let path = repo("docs/day.svg");
    let canvas = SVGBackend::new(&path, (1080, 300)).into_drawing_area();
    canvas.fill(&WHITE).unwrap();
    let panels = canvas.split_evenly((1, 3));

    let day = homes[0][..QUARTERS_PER_DAY].iter().enumerate();
    let steps =
        day.flat_map(|(quarter, &watts)| [quarter, quarter + 1].map(|edge| (edge as f64 / 4.0, watts / 1e3)));
    chart(&panels[0], "One home's true day", 0.0..HIGH / 1e3)
        .draw_series(LineSeries::new(steps, TRUE.stroke_width(2)))
        .unwrap();

    let hour = (report["time"].as_u64().unwrap() % 86_400 / 3600) as f64;
    let value = report["values"]["power"].as_f64().unwrap() / 1e3;
    let mut seen = chart(
        &panels[1],
        "All that the edge sees of it",
        (value - 1.0).min(0.0)..(value + 1.0).max(HIGH / 1e3),
    );
    seen.draw_series(LineSeries::new([(hour, value), (hour + 1.0, value)], SEEN.stroke_width(6))).unwrap();
    panels[1]
        .draw_text("one noisy value, for one random hour", &FONT.into_font().color(&SEEN), (70, 45))
        .unwrap();

    let mut fleet = chart(&panels[2], &format!("{HOMES} homes' typical day, over {DAYS} days"), 0.0..5.0);
    let at = |hour: usize, watts: f64| (hour as f64 + 0.5, watts / 1e3);
    let line = |pointer: &str| -> Vec<_> {
        series
            .iter()
            .enumerate()
            .map(|(hour, point)| at(hour, point.pointer(pointer).unwrap().as_f64().unwrap()))
            .collect()
    };
    let band: Vec<_> =
        line("/mean_interval/0").into_iter().chain(line("/mean_interval/1").into_iter().rev()).collect();
    fleet.draw_series([Polygon::new(band, SEEN.mix(0.2))]).unwrap();
    let true_day = truth(&homes, 4, 24).into_iter().enumerate().map(|(hour, watts)| at(hour, watts));
    fleet.draw_series(LineSeries::new(true_day, TRUE.stroke_width(2))).unwrap();
    fleet.draw_series(LineSeries::new(line("/mean"), SEEN.stroke_width(2))).unwrap();
    panels[2].draw_text("the truth", &FONT.into_font().color(&TRUE), (70, 45)).unwrap();
    panels[2]
        .draw_text("the estimate, and its 95% interval", &FONT.into_font().color(&SEEN), (70, 62))
        .unwrap();
    canvas.present().unwrap();
}

fn chart<'a, 'b>(
    panel: &'a DrawingArea<SVGBackend<'b>, Shift>,
    title: &str,
    kilowatts: std::ops::Range<f64>,
) -> Chart<'a, 'b> {
    let mut builder = ChartBuilder::on(panel);
    builder.caption(title, (FONT.0, 18)).margin(10).x_label_area_size(40).y_label_area_size(45);
    let mut chart = builder.build_cartesian_2d(0.0..24.0, kilowatts).unwrap();
    let whole = |value: &f64| format!("{value:.0}");
    let mut mesh = chart.configure_mesh();
    mesh.x_desc("hour").y_desc("kW").label_style(FONT).x_label_formatter(&whole).y_label_formatter(&whole);
    mesh.x_labels(6).y_labels(6).max_light_lines(0).bold_line_style(BLACK.mix(0.08)).draw().unwrap();
    chart
}

/// A base load, with appliances that are likelier at breakfast and in the evening.
fn home(rng: &mut StdRng) -> Vec<f64> {
    let base = rng.random_range(200.0..900.0);
    let peaks = [(rng.random_range(6.0..8.5), 1.0), (rng.random_range(18.0..20.5), 2.2)];
    let quarter = |index: usize| {
        let hour = (index % QUARTERS_PER_DAY) as f64 / 4.0;
        let busy: f64 =
            peaks.iter().map(|(at, width): &(f64, f64)| (-((hour - at) / width).powi(2)).exp()).sum();
        let appliance =
            if rng.random::<f64>() < 0.03 + 0.8 * busy { rng.random_range(1500.0..6000.0) } else { 0.0 };
        (base + appliance + rng.random_range(0.0..150.0_f64)).round()
    };
    (0..DAYS * QUARTERS_PER_DAY).map(quarter).collect()
}

//! A self-contained HTML page of claims, tables and plots.

use anyhow::Result;
use plotters::prelude::*;

const COLOURS: [RGBColor; 8] = [
    RGBColor(0, 114, 178),
    RGBColor(213, 94, 0),
    RGBColor(0, 158, 115),
    RGBColor(204, 121, 167),
    RGBColor(230, 159, 0),
    RGBColor(86, 180, 233),
    RGBColor(120, 94, 240),
    RGBColor(90, 90, 90),
];
const STYLE: &str = "body{font:15px/1.5 system-ui,sans-serif;max-width:64rem;margin:2rem auto;padding:0 1rem;color:#1c2530}\
    table{border-collapse:collapse;margin:1rem 0}td,th{border-bottom:1px solid #d5dbe1;padding:.3rem .7rem;text-align:left;vertical-align:top}\
    .holds{color:#0a6b3d}.fails{color:#b3261e}.holds,.fails{font-weight:600;white-space:nowrap}svg{max-width:100%}";

/// A named line of points.
pub(super) type Series = (String, Vec<(f64, f64)>);

#[derive(Default)]
pub(super) struct Page {
    body: String,
    /// What the paper says, what was measured, and whether that bears it out.
    pub claims: Vec<(String, String, bool)>,
}

impl Page {
    pub(super) fn section(&mut self, title: &str, method: &str) {
        tracing::info!("{title}");
        self.body += &format!("<h2>{}</h2>\n<p>{}</p>\n", escape(title), escape(method));
    }

    /// Sets a claim beside its measurement, here and in the summary.
    pub(super) fn claim(&mut self, paper: &str, measured: String, holds: bool) {
        self.body += &format!(
            "<p>{} <b>The paper:</b> {} <b>Here:</b> {}</p>\n",
            verdict(holds),
            escape(paper),
            escape(&measured)
        );
        self.claims.push((paper.into(), measured, holds));
    }

    pub(super) fn table(&mut self, header: &[&str], rows: impl IntoIterator<Item = (String, Vec<f64>)>) {
        self.body += &format!(
            "<table><tr>{}</tr>\n",
            header.iter().map(|cell| format!("<th>{}</th>", escape(cell))).collect::<String>()
        );
        for (name, numbers) in rows {
            self.body += &format!(
                "<tr><td>{}</td>{}</tr>\n",
                escape(&name),
                numbers.iter().map(|x| format!("<td>{x:.3}</td>")).collect::<String>()
            );
        }
        self.body += "</table>\n";
    }

    pub(super) fn plot(&mut self, x_label: &str, y_label: &str, series: &[Series]) -> Result<()> {
        self.plot_with_margins(x_label, y_label, series, &[])
    }

    /// `margins` has, for each point of each series, half the width of its interval along both axes.
    pub(super) fn plot_with_margins(
        &mut self,
        x_label: &str,
        y_label: &str,
        series: &[Series],
        margins: &[Vec<(f64, f64)>],
    ) -> Result<()> {
        let span = |axis: fn(&(f64, f64)) -> f64| {
            let values = series.iter().flat_map(|(_, points)| points).map(axis);
            let (low, high) =
                values.fold((f64::MAX, f64::MIN), |(low, high), value| (low.min(value), high.max(value)));
            let margin = 0.04 * (high - low).max(1e-3);
            low - margin..high + margin
        };
        let mut svg = String::new();
        {
            let legend_rows = series.len().div_ceil(3) as u32;
            let canvas = SVGBackend::with_string(&mut svg, (500, 300 + 18 * legend_rows)).into_drawing_area();
            let (above, legend) = canvas.split_vertically(300);
            let mut chart = ChartBuilder::on(&above)
                .margin(10)
                .x_label_area_size(40)
                .y_label_area_size(55)
                .build_cartesian_2d(span(|p| p.0), span(|p| p.1))?;
            let font = ("sans-serif", 15);
            chart
                .configure_mesh()
                .x_desc(x_label)
                .y_desc(y_label)
                .label_style(font)
                .x_labels(6)
                .y_labels(6)
                .max_light_lines(0)
                .bold_line_style(BLACK.mix(0.08))
                .draw()?;
            for (index, (name, points)) in series.iter().enumerate() {
                let colour = COLOURS[index % COLOURS.len()];
                chart.draw_series(LineSeries::new(points.iter().copied(), colour.stroke_width(2)))?;
                let intervals = points.iter().zip(margins.get(index).into_iter().flatten());
                let bars = intervals.flat_map(|(&(x, y), &(dx, dy))| {
                    [[(x - dx, y), (x + dx, y)], [(x, y - dy), (x, y + dy)]]
                });
                chart.draw_series(bars.map(|ends| PathElement::new(ends, colour)))?;
                legend.draw_text(
                    &format!("━ {name}"),
                    &font.into_font().color(&colour),
                    (30 + 155 * (index % 3) as i32, 18 * (index / 3) as i32),
                )?;
            }
            canvas.present()?;
        }
        self.body += &svg;
        Ok(())
    }

    pub(super) fn finish(self, title: &str, introduction: &str) -> String {
        let row = |(paper, measured, holds): &(String, String, bool)| {
            format!(
                "<tr><td>{}</td><td>{}</td><td>{}</td></tr>\n",
                verdict(*holds),
                escape(paper),
                escape(measured)
            )
        };
        format!(
            "<!doctype html>\n<html lang=\"en\"><meta charset=\"utf-8\"><title>{title}</title><style>{STYLE}</style>\n<h1>{title}</h1><p>{}</p>\n\
             <table><tr><th></th><th>The paper</th><th>Measured here</th></tr>\n{}</table>\n{}</html>\n",
            escape(introduction),
            self.claims.iter().map(row).collect::<String>(),
            self.body
        )
    }
}

fn verdict(holds: bool) -> &'static str {
    if holds { "<span class=\"holds\">Holds.</span>" } else { "<span class=\"fails\">Not reproduced.</span>" }
}

fn escape(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;")
}

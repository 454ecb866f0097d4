//! The manual's charts, as SVG files in the folder that `--charts` names.

use std::path::PathBuf;
use std::sync::OnceLock;

use plotters::coord::Shift;
use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};

pub static FOLDER: OnceLock<PathBuf> = OnceLock::new();

/// The first is ours.
const COLORS: [RGBColor; 3] =
    [RGBColor(0, 114, 178), RGBColor(150, 150, 150), RGBColor(230, 159, 0)];
const FONT: &str = "sans-serif";

/// One part of a chart: its caption, and a figure or a series for each contender.
pub type Panel<T> = (String, Vec<(String, T)>);

fn side_by_side<T>(
    file: &str,
    panels: &[Panel<T>],
    draw: impl Fn(&DrawingArea<SVGBackend<'_>, Shift>, &Panel<T>),
) {
    let Some(path) = FOLDER.get().map(|folder| folder.join(file)) else { return };
    let page = SVGBackend::new(&path, (900, 320)).into_drawing_area();
    page.fill(&WHITE).unwrap();
    for (area, panel) in page.split_evenly((1, panels.len())).iter().zip(panels) {
        draw(area, panel);
    }
    page.present().unwrap();
}

/// Bars on one scale, each under its name and figure.
pub fn bars(file: &str, unit: &str, panels: &[Panel<f64>]) {
    let longest = panels.iter().flat_map(|(_, bars)| bars).map(|bar| bar.1).fold(0.0, f64::max);
    side_by_side(file, panels, |area, (caption, bars)| {
        let chart = ChartBuilder::on(area)
            .caption(caption, (FONT, 19))
            .margin(16)
            .build_cartesian_2d(0.0..longest, -(bars.len() as f64)..0.0)
            .unwrap();
        let style = TextStyle::from((FONT, 16)).pos(Pos::new(HPos::Left, VPos::Center));
        for (row, (name, figure)) in bars.iter().enumerate() {
            let (top, color) = (-(row as f64), COLORS[row.min(1)]);
            let bar = Rectangle::new([(0.0, top - 0.5), (*figure, top - 0.9)], color.filled());
            let label = Text::new(format!("{name}: {figure:.0} {unit}"), (0.0, top - 0.28), &style);
            chart.plotting_area().draw(&bar).unwrap();
            chart.plotting_area().draw(&label).unwrap();
        }
    });
}

/// Percentages of hits over a cache's size.
pub fn hit_ratios(file: &str, panels: &[Panel<Vec<(f64, f64)>>]) {
    side_by_side(file, panels, |area, (caption, lines)| {
        let sizes: Vec<_> = lines[0].1.iter().map(|point| point.0).collect();
        let least = lines.iter().flat_map(|line| &line.1).map(|it| it.1).fold(100.0, f64::min);
        let sizes = (sizes[0]..sizes[sizes.len() - 1]).log_scale().base(2.0);
        let mut chart = ChartBuilder::on(area)
            .caption(caption, (FONT, 19))
            .margin(16)
            .x_label_area_size(36)
            .y_label_area_size(44)
            .build_cartesian_2d(sizes, (least / 10.0).floor() * 10.0..100.0)
            .unwrap();
        let whole = |figure: &f64| format!("{figure:.0}");
        let mut mesh = chart.configure_mesh();
        mesh.x_desc("Entries")
            .y_desc("Hits, in percent")
            .label_style((FONT, 15))
            .max_light_lines(0);
        mesh.x_label_formatter(&whole).y_label_formatter(&whole).draw().unwrap();
        for ((name, points), color) in lines.iter().zip(COLORS) {
            let style = color.stroke_width(2);
            let line = chart.draw_series(LineSeries::new(points.clone(), style)).unwrap();
            line.label(name).legend(move |(x, y)| PathElement::new([(x, y), (x + 18, y)], style));
        }
        let mut legend = chart.configure_series_labels();
        legend.position(SeriesLabelPosition::UpperLeft).label_font((FONT, 15)).draw().unwrap();
    });
}

//! Requests a second as bars. Each kind of request has its own scale.

use std::fmt::Write;

use super::report::Served;

const ROW: usize = 17;
const LEFT: usize = 300;
const MAX_BAR_WIDTH: f64 = 390.0;

pub fn draw(served: &[Served]) -> String {
    let mut shapes = String::new();
    let mut y = 40;
    for group in served.chunk_by(|first, second| first.work == second.work) {
        let max = group.iter().map(|row| row.sample.rate).fold(0.0, f64::max);
        writeln!(
            shapes,
            r#"<text x="12" y="{}" font-weight="bold">{}</text>"#,
            y + 11,
            group[0].work
        )
        .unwrap();
        for Served { peer, sample, .. } in group {
            let width = MAX_BAR_WIDTH * sample.rate / max;
            let line = y + 11;
            let colour = if *peer == "wasmboot" { "#5b4bd6" } else { "#b4b8c0" };
            writeln!(
                shapes,
                r#"<text x="{}" y="{line}" text-anchor="end">{peer}</text><rect x="{LEFT}" y="{y}" width="{width:.0}" height="14" fill="{colour}"/><text x="{:.0}" y="{line}">{:.0}</text>"#,
                LEFT - 8,
                LEFT as f64 + width + 6.0,
                sample.rate
            )
            .unwrap();
            y += ROW;
        }
        y += 10;
    }
    format!(
        r##"<svg xmlns="http://www.w3.org/2000/svg" width="760" height="{y}" font-family="sans-serif" font-size="12" fill="#1c1e24">
<rect width="100%" height="100%" fill="#fff"/>
<text x="12" y="22" font-size="14">Requests a second; each group has its own scale</text>
{shapes}</svg>
"##
    )
}

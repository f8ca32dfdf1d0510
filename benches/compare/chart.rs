//! The bar chart of docs/performance.md.

use crate::common::thousands;
use crate::contender::Contender;
use crate::throughput::Case;

const WIDTH: usize = 720;
const BARS_LEFT: usize = 140;
const LONGEST_BAR: f64 = 500.0;
const ROW: usize = 20;
const COLOURS: [&str; 3] = ["#c2410c", "#64748b", "#b6c0cd"];

/// Draws a group of bars per case, each group to a scale of its own.
pub(crate) fn draw(cases: &[Case]) -> String {
    let title = "Events a second (each group has its own scale)";
    let mut shapes = vec![format!(r#"<text x="16" y="28" font-size="16">{title}</text>"#)];
    let mut y = 36;
    for case in cases {
        y += ROW + 8;
        shapes.push(format!(r#"<text x="16" y="{y}" font-weight="bold">{}</text>"#, case.name));
        let rates = Contender::ALL.map(|contender| case.rate(contender));
        let fastest = rates.iter().flatten().copied().fold(1.0, f64::max);
        for ((contender, rate), colour) in Contender::ALL.iter().zip(rates).zip(COLOURS) {
            let Some(rate) = rate else { continue };
            y += ROW;
            let (top, length) = (y - 12, (LONGEST_BAR * rate / fastest).ceil() as usize);
            shapes.extend([
                format!(r#"<text x="16" y="{y}">{}</text>"#, contender.name()),
                format!(r#"<rect x="{BARS_LEFT}" y="{top}" width="{length}" height="15" fill="{colour}"/>"#),
                format!(r#"<text x="{}" y="{y}">{}</text>"#, BARS_LEFT + length + 6, thousands(rate)),
            ]);
        }
    }
    let (height, shapes) = (y + ROW, shapes.join("\n"));
    format!(
        r##"<svg xmlns="http://www.w3.org/2000/svg" width="{WIDTH}" height="{height}" role="img" font-family="sans-serif" font-size="13" fill="#1f2937">
<title>{title}</title>
<rect width="{WIDTH}" height="{height}" fill="#fff"/>
{shapes}
</svg>
"##
    )
}

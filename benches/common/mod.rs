//! What both benchmarks use.

#[path = "../../tests/it/support/mod.rs"]
pub(crate) mod support;

/// Requests in flight at once, in every measurement of load.
pub(crate) const IN_FLIGHT: usize = 250;

/// Prints a Markdown table under a heading. Cells are given joined by ` | `.
pub(crate) fn print_table(title: &str, header: &str, rows: &[String]) {
    println!("### {title}\n\n| {header} |");
    println!("|---|{}", "--:|".repeat(header.matches(" | ").count()));
    for row in rows {
        println!("| {row} |");
    }
    println!();
}

/// Mebibytes, or NaN where the platform does not tell.
pub(crate) fn mebibytes(bytes: Option<u64>) -> f64 {
    bytes.map_or(f64::NAN, |bytes| bytes as f64 / f64::from(1 << 20))
}

/// A whole number with commas between its thousands.
pub(crate) fn thousands(number: f64) -> String {
    let mut text = format!("{number:.0}");
    for at in (1..text.len()).rev().skip(2).step_by(3) {
        text.insert(at, ',');
    }
    text
}

//! How long one thing takes on an idle service: starting, and a lone event.

use std::time::{Duration, Instant};

use crate::common::print_table;
use crate::common::support::{Project, Proxy};
use crate::contender::Contender;
use crate::load::Load;
use crate::ratings::Ratings;
use crate::{Bench, NETWORK, median};

pub(crate) async fn startup(bench: &Bench) {
    let mut medians = Vec::new();
    for contender in [Contender::Afterwrite, Contender::Batch] {
        let app = contender.app(&Project::on(&bench.emulator).await);
        let mut times = Vec::new();
        for _ in 0..3 * bench.runs() {
            let start = Instant::now();
            let _service = app.serve().await;
            times.push(start.elapsed());
        }
        medians.push(median(&times, milliseconds));
    }
    let (ours, theirs) = (medians[0], medians[1]);
    let row = format!("start to listening | {ours:.0} | {theirs:.0} | 1/{:.0}", theirs / ours);
    print_table("Start-up, ms", "measure | afterwrite | Node | of Node", &[row]);
}

pub(crate) async fn lone_event(bench: &Bench) {
    let mut rows = Vec::new();
    for contender in Contender::ALL {
        let (direct, _) = one_by_one(bench, contender, Duration::ZERO, bench.count(300)).await;
        let (slowed, calls) = one_by_one(bench, contender, NETWORK, bench.count(40)).await;
        rows.push(format!("{} | {direct:.1} | {slowed:.1} | {calls}", contender.name()));
    }
    print_table("A lone event, ms", "service | loopback | +20 ms | Firestore calls", &rows);
}

/// Medians of milliseconds and, behind a proxy, of Firestore calls. As many
/// events again go first, as a warm-up.
async fn one_by_one(
    bench: &Bench,
    contender: Contender,
    latency: Duration,
    events: usize,
) -> (f64, f64) {
    let entrant = contender.start(bench, latency).await;
    let ratings = Ratings::new(&entrant.project, 1, 1);
    let mut samples = Vec::new();
    for _ in 0..2 * events {
        let (event, start) = (ratings.next(), Instant::now());
        entrant.service.deliver(&event).await;
        samples.push((start.elapsed(), entrant.proxy.iter().flat_map(Proxy::take_calls).count()));
    }
    ratings.check(&Load::default()).await;
    let samples = &samples[events..];
    (median(samples, |(time, _)| milliseconds(time)), median(samples, |&(_, calls)| calls as f64))
}

fn milliseconds(time: &Duration) -> f64 {
    time.as_secs_f64() * 1e3
}

//! Functions on timestamps. The zone database is compiled in, so an image needs none.

use std::fmt::{Display, Write};

use chrono::format::{Item, StrftimeItems};
use chrono::{DateTime, Datelike, FixedOffset, NaiveTime, TimeDelta, TimeZone, Weekday};
use chrono_tz::{TZ_VARIANTS, Tz};

use super::{Args, Function, Param, global, method};
use crate::expr::Types;
use crate::value::{Timestamp, Value};

const TIME: Param = Param::Of(Types::TIME);
const ZONE: Param = Param::Checked(Types::TEXT, check_zone);
const FORMAT: Param =
    Param::Checked(Types::TEXT, |how| format(DateTime::UNIX_EPOCH, how).map(drop));
const UNIT: Param = Param::Checked(Types::TEXT, |unit| start(DateTime::UNIX_EPOCH, unit).map(drop));

/// One of CEL's own, which read a zone by themselves.
const fn part(name: &'static str) -> Function {
    const TAKES: &[Param] = &[
        Param::Of(Types::TIME.or(Types::DURATION)),
        Param::Checked(Types::TEXT, |zone| match zone.as_str() {
            Some(offset) if offset.is_empty() || offset.contains(':') => Ok(()),
            _ => check_zone(zone),
        }),
    ];
    method(name, TAKES, Types::NUMBER).optional(1)
}

pub(super) const ALL: &[Function] = &[
    global("formatTime", &[TIME, FORMAT, ZONE], Types::TEXT).optional(1).by(format_time),
    global("startOf", &[TIME, UNIT, ZONE], Types::TIME).optional(1).by(start_of),
    global("epochMillis", &[TIME], Types::NUMBER)
        .by(|a| Ok(a.time(0).as_micros().div_euclid(1000).into())),
    part("getFullYear"),
    part("getMonth"),
    part("getDate"),
    part("getDayOfMonth"),
    part("getDayOfWeek"),
    part("getDayOfYear"),
    part("getHours"),
    part("getMinutes"),
    part("getSeconds"),
    part("getMilliseconds"),
];

enum Zone {
    Named(Tz),
    Fixed(FixedOffset),
}

fn zone(name: &Value) -> Result<Zone, String> {
    let name = name.as_str().unwrap_or("UTC");
    let named = name.parse().map(Zone::Named).ok();
    named.or_else(|| name.parse().map(Zone::Fixed).ok().filter(|_| name.len() <= 6)).ok_or_else(
        || {
            "unknown time zone; give a name such as 'Europe/Paris', or an offset such as '+05:30'"
                .into()
        },
    )
}

fn check_zone(name: &Value) -> Result<(), String> {
    zone(name).map(drop).map_err(|error| {
        let given = name.as_str().unwrap_or_default().to_lowercase();
        let is_near = |tz: &&Tz| strsim::damerau_levenshtein(&tz.name().to_lowercase(), &given) < 2;
        let near = TZ_VARIANTS.iter().find(is_near);
        near.map_or(error, |tz| format!("unknown time zone; did you mean '{tz}'?"))
    })
}

fn items(format: &Value) -> Result<Vec<Item<'_>>, String> {
    let format = format.as_str().unwrap_or_default();
    // Without a `%`, as in 'YYYY-MM-DD', every time would give the same text.
    let items = StrftimeItems::new(format).parse().ok().filter(|_| format.contains('%'));
    items.ok_or_else(|| "the format is strftime's, such as '%Y-%m-%d %H:%M'".into())
}

fn format<Z: TimeZone<Offset: Display>>(time: DateTime<Z>, how: &Value) -> Result<Value, String> {
    let mut text = String::new();
    write!(text, "{}", time.format_with_items(items(how)?.iter()))
        .map_err(|_| "the format is one for reading times, not for writing them")?;
    Ok(text.into())
}

fn format_time(args: Args) -> Result<Value, String> {
    let time = args.time(0).to_chrono();
    match zone(args.get(2))? {
        Zone::Named(zone) => format(time.with_timezone(&zone), args.get(1)),
        Zone::Fixed(zone) => format(time.with_timezone(&zone), args.get(1)),
    }
}

fn start_of(args: Args) -> Result<Value, String> {
    let time = args.time(0).to_chrono();
    match zone(args.get(2))? {
        Zone::Named(zone) => start(time.with_timezone(&zone), args.get(1)),
        Zone::Fixed(zone) => start(time.with_timezone(&zone), args.get(1)),
    }
}

fn start<Z: TimeZone>(time: DateTime<Z>, unit: &Value) -> Result<Value, String> {
    let today = time.date_naive();
    let day = match unit.as_str() {
        Some("day") => Some(today),
        Some("week") => today.week(Weekday::Mon).checked_first_day(),
        Some("month") => today.with_day(1),
        Some("year") => today.with_ordinal(1),
        _ => return Err("the unit is 'day', 'week', 'month' or 'year'".into()),
    };
    // Where clocks jump over midnight, the day starts at the first minute that it has.
    let first = |day: chrono::NaiveDate| {
        let minutes = (0..=24 * 60).map(|n| day.and_time(NaiveTime::MIN) + TimeDelta::minutes(n));
        minutes.filter_map(|local| time.timezone().from_local_datetime(&local).earliest()).next()
    };
    let start = day.and_then(first).and_then(|at| Timestamp::from_micros(at.timestamp_micros()));
    Ok(start.ok_or("the time is out of range")?.into())
}

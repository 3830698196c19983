//! Cron expressions as Spring reads them, and as crontab reads those of five fields.
//!
//! The crate croner lacks some of Spring's forms, such as `L-3`, and differs on others, such as `*/2` for weekdays.

use jiff::civil::{Date, DateTime, Time};
use jiff::tz::{AmbiguousOffset, TimeZone};
use jiff::{SignedDuration, Timestamp};

const MACROS: [(&str, &str); 7] = [
    ("@YEARLY", "0 0 0 1 1 *"),
    ("@ANNUALLY", "0 0 0 1 1 *"),
    ("@MONTHLY", "0 0 0 1 * *"),
    ("@WEEKLY", "0 0 0 * * 0"),
    ("@DAILY", "0 0 0 * * *"),
    ("@MIDNIGHT", "0 0 0 * * *"),
    ("@HOURLY", "0 0 * * * *"),
];
const MONTHS: [&str; 12] = [
    "JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC",
];
const WEEKDAYS: [&str; 7] = ["MON", "TUE", "WED", "THU", "FRI", "SAT", "SUN"];
/// A 29 February falls on each weekday within 40 years.
const MOST_DAYS: usize = 41 * 366;

/// A bit for each value.
#[derive(Clone, Copy)]
struct Set(u64);

impl Set {
    fn has(self, value: i8) -> bool {
        self.0 >> value & 1 == 1
    }

    fn from(self, least: i8) -> impl Iterator<Item = i8> {
        (least..60).filter(move |value| self.has(*value))
    }
}

/// One item of the two fields that choose days. Weekdays count from Monday as 1.
enum Day {
    OfMonth(Set),
    /// `L`, `L-3`.
    BeforeLast(i8),
    /// `15W`; for `LW` there is no day.
    NearestWorkday(Option<i8>),
    OfWeek(Set),
    /// `5L`.
    Last(i8),
    /// `5#2`.
    Nth(i8, i8),
}

pub(super) struct Cron {
    seconds: Set,
    minutes: Set,
    hours: Set,
    days: Vec<Day>,
    months: Set,
    weekdays: Vec<Day>,
    /// crontab's rule for when both fields choose days.
    takes_either_day: bool,
    /// It names times of day, rather than an interval.
    is_fixed: bool,
}

struct Field {
    name: &'static str,
    least: i8,
    most: i8,
    /// For the values from 1 on.
    names: &'static [&'static str],
    /// Where `*` starts.
    first: i8,
}

impl Field {
    const fn new(name: &'static str, least: i8, most: i8) -> Self {
        Self {
            name,
            least,
            most,
            names: &[],
            first: least,
        }
    }

    fn wrong(&self, item: &str) -> String {
        format!(
            "`{item}` is not valid for the {}, which goes from {} to {}",
            self.name, self.least, self.most
        )
    }

    fn value(&self, text: &str) -> Option<i8> {
        let named = self.names.iter().position(|name| *name == text).map(|at| at as i8 + 1);
        named
            .or_else(|| text.parse().ok())
            .filter(|value| (self.least..=self.most).contains(value))
    }

    /// `*`, `5`, `1-5`, and each with a step: `*/2`.
    fn range(&self, item: &str) -> Option<u64> {
        let (range, step) = match item.split_once('/') {
            Some((range, step)) => (range, Some(step.parse::<usize>().ok().filter(|step| *step > 0)?)),
            None => (item, None),
        };
        let (from, to) = match (range, range.split_once('-')) {
            ("*", _) => (self.first, self.most),
            // A range of weekdays that starts with Sunday starts before Monday.
            (_, Some(("7" | "SUN", to))) if self.names == WEEKDAYS => (0, self.value(to)?),
            (_, Some((from, to))) => (self.value(from)?, self.value(to)?),
            _ => (
                self.value(range)?,
                if step.is_some() { self.most } else { self.value(range)? },
            ),
        };
        (from <= to).then(|| (from..=to).step_by(step.unwrap_or(1)).map(|value| 1 << value).sum())
    }

    fn set(&self, text: &str) -> Result<Set, String> {
        text.split(',').try_fold(Set(0), |set, item| {
            Ok(Set(set.0 | self.range(item).ok_or_else(|| self.wrong(item))?))
        })
    }

    fn days(&self, text: &str, read: fn(&Self, &str) -> Option<Day>) -> Result<Vec<Day>, String> {
        let text = if text == "?" { "*" } else { text };
        text.split(',')
            .map(|item| read(self, item).ok_or_else(|| self.wrong(item)))
            .collect()
    }

    fn day_of_month(&self, item: &str) -> Option<Day> {
        Some(match (item, item.strip_prefix("L-"), item.strip_suffix('W')) {
            ("L", ..) => Day::BeforeLast(0),
            ("LW", ..) => Day::NearestWorkday(None),
            (_, Some(count), _) => Day::BeforeLast(self.value(count)?),
            (.., Some(day)) => Day::NearestWorkday(Some(self.value(day)?)),
            _ => Day::OfMonth(Set(self.range(item)?)),
        })
    }

    fn day_of_week(&self, item: &str) -> Option<Day> {
        let weekday = |text| self.value(text).map(|day| if day == 0 { 7 } else { day });
        Some(match (item.strip_suffix('L'), item.split_once('#')) {
            (Some(day), _) => Day::Last(weekday(day)?),
            (_, Some((day, count))) => Day::Nth(weekday(day)?, count.parse().ok().filter(|count| *count > 0)?),
            _ => self.range(item).map(|bits| Day::OfWeek(Set(bits | (bits & 1) << 7)))?,
        })
    }
}

impl Day {
    fn is(&self, date: Date) -> bool {
        let (day, last, weekday) = (date.day(), date.days_in_month(), date.weekday().to_monday_one_offset());
        match *self {
            Self::OfMonth(days) => days.has(day),
            Self::BeforeLast(count) => day == last - count,
            Self::OfWeek(weekdays) => weekdays.has(weekday),
            Self::Last(wanted) => weekday == wanted && day + 7 > last,
            Self::Nth(wanted, count) => weekday == wanted && (day + 6) / 7 == count,
            // The nearest within the month.
            Self::NearestWorkday(wanted) => match (wanted.unwrap_or(last), weekday) {
                (wanted, _) if wanted > last => false,
                (wanted, 1) => day == wanted || day == wanted + 1 || (wanted == 1 && day == 3),
                (wanted, 5) => day == wanted || day == wanted - 1 || (wanted == last && day == last - 2),
                (wanted, weekday) => weekday < 6 && day == wanted,
            },
        }
    }
}

impl Cron {
    pub fn parse(text: &str) -> Result<Self, String> {
        let text = text.trim().to_uppercase();
        let text = MACROS
            .iter()
            .find(|(name, _)| *name == text)
            .map_or(&*text, |(_, fields)| fields);
        let ([second, minute, hour, day, month, weekday], is_crontab) =
            match text.split_whitespace().collect::<Vec<_>>()[..] {
                [second, minute, hour, day, month, weekday] => ([second, minute, hour, day, month, weekday], false),
                [minute, hour, day, month, weekday] => (["0", minute, hour, day, month, weekday], true),
                [] => return Err("it is empty".to_owned()),
                ref fields => return Err(format!("it needs five or six fields, and has {}", fields.len())),
            };
        let weekdays = Field {
            names: &WEEKDAYS,
            first: (!is_crontab).into(),
            ..Field::new("weekday", 0, 7)
        };
        Ok(Self {
            seconds: Field::new("second", 0, 59).set(second)?,
            minutes: Field::new("minute", 0, 59).set(minute)?,
            hours: Field::new("hour", 0, 23).set(hour)?,
            days: Field::new("day", 1, 31).days(day, Field::day_of_month)?,
            months: Field {
                names: &MONTHS,
                ..Field::new("month", 1, 12)
            }
            .set(month)?,
            weekdays: weekdays.days(weekday, Field::day_of_week)?,
            takes_either_day: is_crontab && !day.starts_with(['*', '?']) && !weekday.starts_with(['*', '?']),
            is_fixed: ![second, minute, hour].iter().any(|field| field.contains(['*', '/'])),
        })
    }

    fn is_on(&self, date: Date) -> bool {
        let (day, weekday) = (
            self.days.iter().any(|day| day.is(date)),
            self.weekdays.iter().any(|day| day.is(date)),
        );
        self.months.has(date.month())
            && if self.takes_either_day {
                day || weekday
            } else {
                day && weekday
            }
    }

    /// The first time on the wall clock that is not before `from`, which is a whole second.
    fn on_the_wall(&self, from: DateTime) -> Option<DateTime> {
        let dates = std::iter::successors(Some(from.date()), |date| date.tomorrow().ok()).take(MOST_DAYS);
        dates.filter(|date| self.is_on(*date)).find_map(|date| {
            let least = if date == from.date() {
                from.time()
            } else {
                Time::midnight()
            };
            let minutes = self
                .hours
                .from(least.hour())
                .flat_map(|hour| self.minutes.from(0).map(move |minute| (hour, minute)));
            let times = minutes
                .flat_map(|(hour, minute)| self.seconds.from(0).map(move |second| date.at(hour, minute, second, 0)));
            times.into_iter().find(|time| time.time() >= least)
        })
    }

    /// When clocks change, an interval goes by the time that really passes. A fixed time that is skipped comes at the
    /// end of the gap, and one that is repeated comes only the first time.
    pub fn next(&self, after: Timestamp, zone: &TimeZone) -> Option<Timestamp> {
        let mut from = Timestamp::from_second(after.as_second() + 1).ok()?;
        loop {
            let offset = zone.to_offset(from);
            let earlier = zone.to_offset(from - SignedDuration::from_secs(1));
            if self.is_fixed
                && earlier < offset
                && self.on_the_wall(earlier.to_datetime(from))? < offset.to_datetime(from)
            {
                return Some(from);
            }
            let wall = self.on_the_wall(offset.to_datetime(from))?;
            let time = offset.to_timestamp(wall).ok()?;
            let is_repeated = matches!(zone.to_ambiguous_timestamp(wall).offset(), AmbiguousOffset::Fold { after, .. } if after == offset);
            from = match zone
                .following(from)
                .next()
                .map(|change| change.timestamp())
                .filter(|change| *change <= time)
            {
                Some(change) => change,
                None if self.is_fixed && is_repeated => time + SignedDuration::from_secs(1),
                None => return Some(time),
            };
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn firings(text: &str, zone: &str, start: &str) -> Result<Vec<String>, String> {
        let (cron, zone) = (Cron::parse(text)?, TimeZone::get(zone).unwrap());
        let times = std::iter::successors(Some(start.parse().unwrap()), |time| cron.next(*time, &zone));
        Ok(times
            .skip(1)
            .take(3)
            .map(|time| {
                time.display_with_offset(zone.to_offset(time))
                    .to_string()
                    .replace("+00:00", "Z")
            })
            .collect())
    }

    #[test]
    fn the_firings_are_springs() {
        let table = include_str!(concat!(env!("CARGO_MANIFEST_DIR"), "/../../../tests/spring/cron.tsv"));
        let rows: Vec<Vec<&str>> = table
            .lines()
            .filter(|line| !line.starts_with('#'))
            .skip(1)
            .map(|line| line.split('\t').collect())
            .collect();
        assert_eq!(rows.len(), 103);
        for row in rows {
            let found = match firings(&serde_json::from_str::<String>(row[1]).unwrap(), row[2], row[3]) {
                Ok(times) => serde_json::json!(times).to_string(),
                Err(reason) if reason == "it is empty" => "error:empty".to_owned(),
                Err(reason) if reason.contains("six fields") => "error:field-count".to_owned(),
                Err(_) => "error:invalid-field".to_owned(),
            };
            assert_eq!(found, row[4], "row {}: {}", row[0], row[1]);
        }
    }

    #[test]
    fn a_daily_time_comes_once_on_the_days_that_clocks_change() {
        let from = |start| firings("0 30 2 * * *", "Europe/Berlin", start).unwrap();
        assert_eq!(
            from("2025-03-29T00:00:00Z"),
            [
                "2025-03-29T02:30:00+01:00",
                "2025-03-30T03:00:00+02:00",
                "2025-03-31T02:30:00+02:00"
            ]
        );
        assert_eq!(
            from("2025-10-25T00:00:00Z"),
            [
                "2025-10-25T02:30:00+02:00",
                "2025-10-26T02:30:00+02:00",
                "2025-10-27T02:30:00+01:00"
            ]
        );
    }

    #[test]
    fn five_fields_are_read_as_crontab_does() {
        let from = |text| {
            firings(text, "UTC", "2025-01-15T10:20:30Z")
                .unwrap()
                .join(" ")
                .replace(":00:00Z", "")
        };
        assert_eq!(from("0 9 20 * FRI"), "2025-01-17T09 2025-01-20T09 2025-01-24T09");
        assert_eq!(from("0 9 * * */2"), "2025-01-16T09 2025-01-18T09 2025-01-19T09");
    }
}

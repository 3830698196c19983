//! Cron expressions: those of six fields as Spring reads them, and those of five as crontab does.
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
/// The search for the next time gives up after this many days. 29 February falls on each weekday within 40 years.
const MAX_SEARCH_DAYS: usize = 41 * 366;

const MONDAY: i8 = 1;
const FRIDAY: i8 = 5;
const SUNDAY: i8 = 7;

#[derive(Debug, thiserror::Error)]
pub(super) enum CronError {
    #[error("it is empty")]
    Empty,
    #[error("it needs five or six fields, and has {0}")]
    FieldCount(usize),
    #[error("`{item}` is not valid for the {field}, which goes from {min} to {max}")]
    InvalidItem {
        item: String,
        field: &'static str,
        min: i8,
        max: i8,
    },
}

pub(super) struct Cron {
    seconds: BitSet,
    minutes: BitSet,
    hours: BitSet,
    days: Vec<DayRule>,
    months: BitSet,
    weekdays: Vec<DayRule>,
    /// In crontab, a date needs to match only one of `days` and `weekdays` if both are restricted.
    matches_either_day: bool,
    /// Whether it names fixed times of day, as opposed to an interval.
    has_fixed_times: bool,
}

/// A set of numbers below 60.
#[derive(Clone, Copy)]
struct BitSet(u64);

impl BitSet {
    fn contains(self, value: i8) -> bool {
        self.0 >> value & 1 == 1
    }

    fn iter_from(self, min: i8) -> impl Iterator<Item = i8> {
        (min..60).filter(move |value| self.contains(*value))
    }
}

/// One item of the day-of-month or day-of-week field. Weekdays count from Monday as 1.
enum DayRule {
    DaysOfMonth(BitSet),
    /// `L` and `L-3`: this many days before the month's last.
    BeforeLastDay(i8),
    /// `15W`, or `LW` with `None` for the month's last day.
    NearestWorkday(Option<i8>),
    Weekdays(BitSet),
    /// `5L`: the month's last Friday.
    LastWeekday(i8),
    /// `5#2`: the month's second Friday.
    NthWeekday {
        weekday: i8,
        nth: i8,
    },
}

/// The parser for one field.
struct Field {
    name: &'static str,
    min: i8,
    max: i8,
    /// The names of the values from 1 on.
    value_names: &'static [&'static str],
    /// The first value of `*`, which matters with a step.
    wildcard_start: i8,
}

impl Field {
    const fn new(name: &'static str, min: i8, max: i8) -> Self {
        Self {
            name,
            min,
            max,
            value_names: &[],
            wildcard_start: min,
        }
    }

    fn invalid(&self, item: &str) -> CronError {
        CronError::InvalidItem {
            item: item.to_owned(),
            field: self.name,
            min: self.min,
            max: self.max,
        }
    }

    fn parse_value(&self, text: &str) -> Option<i8> {
        let value = match self.value_names.iter().position(|name| *name == text) {
            Some(index) => index as i8 + 1,
            None => text.parse().ok()?,
        };
        (self.min..=self.max).contains(&value).then_some(value)
    }

    /// Parses `*`, `5` or `1-5`, each with an optional step as in `*/2`.
    fn parse_range(&self, item: &str) -> Option<BitSet> {
        let (range, step) = match item.split_once('/') {
            Some((range, step)) => (range, Some(step.parse::<usize>().ok().filter(|step| *step > 0)?)),
            None => (item, None),
        };
        let values = match range.split_once('-') {
            // At the start of a range of weekdays, Sunday comes before Monday.
            Some(("7" | "SUN", end)) if self.value_names == WEEKDAYS => 0..=self.parse_value(end)?,
            Some((start, end)) => self.parse_value(start)?..=self.parse_value(end)?,
            None if range == "*" => self.wildcard_start..=self.max,
            None if step.is_some() => self.parse_value(range)?..=self.max,
            None => self.parse_value(range)?..=self.parse_value(range)?,
        };
        if values.is_empty() {
            return None;
        }
        Some(BitSet(values.step_by(step.unwrap_or(1)).map(|value| 1 << value).sum()))
    }

    fn parse_set(&self, text: &str) -> Result<BitSet, CronError> {
        let mut bits = 0;
        for item in text.split(',') {
            bits |= self.parse_range(item).ok_or_else(|| self.invalid(item))?.0;
        }
        Ok(BitSet(bits))
    }

    fn parse_days(
        &self,
        text: &str,
        parse_item: fn(&Self, &str) -> Option<DayRule>,
    ) -> Result<Vec<DayRule>, CronError> {
        let text = if text == "?" { "*" } else { text };
        text.split(',')
            .map(|item| parse_item(self, item).ok_or_else(|| self.invalid(item)))
            .collect()
    }

    fn parse_day_of_month(&self, item: &str) -> Option<DayRule> {
        Some(if item == "L" {
            DayRule::BeforeLastDay(0)
        } else if item == "LW" {
            DayRule::NearestWorkday(None)
        } else if let Some(days) = item.strip_prefix("L-") {
            DayRule::BeforeLastDay(self.parse_value(days)?)
        } else if let Some(day) = item.strip_suffix('W') {
            DayRule::NearestWorkday(Some(self.parse_value(day)?))
        } else {
            DayRule::DaysOfMonth(self.parse_range(item)?)
        })
    }

    /// Both 0 and 7 are Sunday.
    fn parse_day_of_week(&self, item: &str) -> Option<DayRule> {
        let parse_weekday = |text| self.parse_value(text).map(|day| if day == 0 { SUNDAY } else { day });
        Some(if let Some(weekday) = item.strip_suffix('L') {
            DayRule::LastWeekday(parse_weekday(weekday)?)
        } else if let Some((weekday, nth)) = item.split_once('#') {
            DayRule::NthWeekday {
                weekday: parse_weekday(weekday)?,
                nth: nth.parse().ok().filter(|nth| *nth > 0)?,
            }
        } else {
            let BitSet(bits) = self.parse_range(item)?;
            DayRule::Weekdays(BitSet(bits | (bits & 1) << SUNDAY))
        })
    }
}

impl DayRule {
    fn matches(&self, date: Date) -> bool {
        let day = date.day();
        let last_day = date.days_in_month();
        let weekday = date.weekday().to_monday_one_offset();
        match *self {
            Self::DaysOfMonth(days) => days.contains(day),
            Self::BeforeLastDay(days) => day == last_day - days,
            Self::Weekdays(weekdays) => weekdays.contains(weekday),
            Self::LastWeekday(wanted) => weekday == wanted && day + 7 > last_day,
            Self::NthWeekday { weekday: wanted, nth } => weekday == wanted && (day + 6) / 7 == nth,
            // A target on a weekend moves to Friday or Monday, whichever is nearer and in the same month.
            Self::NearestWorkday(target) => {
                let target = target.unwrap_or(last_day);
                match weekday {
                    _ if target > last_day => false,
                    MONDAY => day == target || day == target + 1 || (target == 1 && day == 3),
                    FRIDAY => day == target || day == target - 1 || (target == last_day && day == last_day - 2),
                    _ => weekday < FRIDAY && day == target,
                }
            }
        }
    }
}

impl Cron {
    pub fn parse(text: &str) -> Result<Self, CronError> {
        let text = text.trim().to_uppercase();
        let expansion = MACROS.iter().find(|(name, _)| *name == text);
        let text = expansion.map_or(&*text, |(_, fields)| fields);
        let fields: Vec<&str> = text.split_whitespace().collect();
        let is_crontab = fields.len() == 5;
        let [second, minute, hour, day, month, weekday] = match fields[..] {
            [second, minute, hour, day, month, weekday] => [second, minute, hour, day, month, weekday],
            [minute, hour, day, month, weekday] => ["0", minute, hour, day, month, weekday],
            [] => return Err(CronError::Empty),
            _ => return Err(CronError::FieldCount(fields.len())),
        };
        let month_field = Field {
            value_names: &MONTHS,
            ..Field::new("month", 1, 12)
        };
        let weekday_field = Field {
            value_names: &WEEKDAYS,
            wildcard_start: if is_crontab { 0 } else { MONDAY },
            ..Field::new("weekday", 0, SUNDAY)
        };
        Ok(Self {
            seconds: Field::new("second", 0, 59).parse_set(second)?,
            minutes: Field::new("minute", 0, 59).parse_set(minute)?,
            hours: Field::new("hour", 0, 23).parse_set(hour)?,
            days: Field::new("day", 1, 31).parse_days(day, Field::parse_day_of_month)?,
            months: month_field.parse_set(month)?,
            weekdays: weekday_field.parse_days(weekday, Field::parse_day_of_week)?,
            matches_either_day: is_crontab && !day.starts_with(['*', '?']) && !weekday.starts_with(['*', '?']),
            has_fixed_times: ![second, minute, hour].iter().any(|field| field.contains(['*', '/'])),
        })
    }

    fn matches_date(&self, date: Date) -> bool {
        if !self.months.contains(date.month()) {
            return false;
        }
        let matches_day = self.days.iter().any(|rule| rule.matches(date));
        let matches_weekday = self.weekdays.iter().any(|rule| rule.matches(date));
        if self.matches_either_day {
            matches_day || matches_weekday
        } else {
            matches_day && matches_weekday
        }
    }

    fn first_time_on(&self, date: Date, earliest: Time) -> Option<DateTime> {
        for hour in self.hours.iter_from(earliest.hour()) {
            for minute in self.minutes.iter_from(0) {
                for second in self.seconds.iter_from(0) {
                    let candidate = date.at(hour, minute, second, 0);
                    if candidate.time() >= earliest {
                        return Some(candidate);
                    }
                }
            }
        }
        None
    }

    /// The first matching local time that is not before `from`, which must be a whole second.
    fn next_local(&self, from: DateTime) -> Option<DateTime> {
        let dates = std::iter::successors(Some(from.date()), |date| date.tomorrow().ok()).take(MAX_SEARCH_DAYS);
        dates.filter(|date| self.matches_date(*date)).find_map(|date| {
            let earliest = if date == from.date() {
                from.time()
            } else {
                Time::midnight()
            };
            self.first_time_on(date, earliest)
        })
    }

    /// The first matching time after `after`.
    ///
    /// When the zone's offset changes, an interval follows the time that really passes. A fixed time that is skipped fires
    /// at the end of the gap, and one that is repeated fires only the first time.
    pub fn next(&self, after: Timestamp, zone: &TimeZone) -> Option<Timestamp> {
        const SECOND: SignedDuration = SignedDuration::from_secs(1);
        let mut from = Timestamp::from_second(after.as_second() + 1).ok()?;
        loop {
            let offset = zone.to_offset(from);
            let previous_offset = zone.to_offset(from - SECOND);
            let is_end_of_gap = previous_offset < offset;
            if self.has_fixed_times && is_end_of_gap {
                let gap_start = previous_offset.to_datetime(from);
                if self.next_local(gap_start)? < offset.to_datetime(from) {
                    return Some(from);
                }
            }

            let local = self.next_local(offset.to_datetime(from))?;
            let time = offset.to_timestamp(local).ok()?;
            let next_transition = zone.following(from).next().map(|transition| transition.timestamp());
            let is_repeated = match zone.to_ambiguous_timestamp(local).offset() {
                AmbiguousOffset::Fold { after, .. } => after == offset,
                _ => false,
            };
            from = match next_transition {
                // The offset with which `time` was computed does not apply then.
                Some(transition) if transition <= time => transition,
                _ if self.has_fixed_times && is_repeated => time + SECOND,
                _ => return Some(time),
            };
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn firings(text: &str, zone: &str, start: &str) -> Result<Vec<String>, CronError> {
        let cron = Cron::parse(text)?;
        let zone = TimeZone::get(zone).unwrap();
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
    fn firing_times_match_spring() {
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
                Err(CronError::Empty) => "error:empty".to_owned(),
                Err(CronError::FieldCount(_)) => "error:field-count".to_owned(),
                Err(CronError::InvalidItem { .. }) => "error:invalid-field".to_owned(),
            };
            assert_eq!(found, row[4], "row {}: {}", row[0], row[1]);
        }
    }

    #[test]
    fn a_daily_time_fires_once_when_daylight_saving_time_changes() {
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

//! The deserializer over a cursor. Every value is text, and the type that is asked for reads it.

use serde::de::{Deserializer, IntoDeserializer, Visitor};
use serde::forward_to_deserialize_any;

use super::access::{Entries, Items};
use super::error::Error;
use super::{Pass, SharedTable};
use super::{guards, hints, types};
use crate::diagnostics::{Place, Problem, Severity, nearest, quoted_list};
use crate::environment::cursor::{Found, List};
use crate::environment::variables::Entry;
use crate::environment::{Cursor, Key, Kind, View, uniform, units};
use crate::files::format_1;

#[derive(Clone)]
pub(super) struct Binder<'a> {
    pub view: View<'a>,
    pub cursor: Cursor<'a>,
    /// Set if other types have keys in this table too.
    pub shared: Option<&'a SharedTable>,
    pass: &'a Pass,
    /// One item of a list that was written with commas.
    item: Option<(Found<'a>, String)>,
    /// The keys below this one belong to other entries, as in a map with dotted keys.
    is_leaf: bool,
    /// A single value may stand for a table with only its first field.
    is_shorthand: bool,
    /// The map that this is a value of, while it is not known whether those are tables.
    unexplored_map: Option<Key>,
}

impl<'a> Binder<'a> {
    pub fn new(view: View<'a>, cursor: Cursor<'a>, pass: &'a Pass) -> Self {
        Self {
            view,
            cursor,
            shared: None,
            pass,
            item: None,
            is_leaf: false,
            is_shorthand: false,
            unexplored_map: None,
        }
    }

    fn below(&self, cursor: Cursor<'a>) -> Option<Self> {
        let is_skipped = self.pass.skipped.contains(&cursor.key);
        (!is_skipped).then(|| Self::new(self.view, cursor, self.pass))
    }

    /// For an item of a list or an entry of a map, which is shared if its container is.
    fn element(&self, cursor: Cursor<'a>) -> Option<Self> {
        let mut element = self.below(cursor)?;
        element.shared = self.shared;
        Some(element)
    }

    pub fn found(&self) -> Option<Found<'a>> {
        self.item
            .as_ref()
            .map(|(found, _)| *found)
            .or_else(|| self.cursor.value())
    }

    pub fn place(&self) -> Option<Place> {
        let value = self.found().map(|found| &found.property.place);
        value.or_else(|| Some(self.cursor.key_place()?.0)).cloned()
    }

    pub fn resolved(&self) -> Result<String, Error> {
        match (&self.item, self.cursor.value()) {
            (Some((_, text)), _) => Ok(text.clone()),
            (None, Some(found)) => self.resolve(found),
            (None, None) if self.cursor.written_names().is_empty() => Err(Error::Absent),
            (None, None) => Err(Error::expected(
                "a single value",
                "write one value, not a list or a table",
            )),
        }
    }

    fn resolve(&self, found: Found<'a>) -> Result<String, Error> {
        let text = self.view.resolve(found).map_err(Error::Known)?;
        let key = &self.cursor.key;
        let checked = guards::refuse_empty_variable(self.view, key, found, &text);
        match checked.and_then(|()| guards::refuse_invisible(key, found, &text)) {
            Ok(()) => {}
            Err(problem) if problem.severity == Severity::Warning => self.pass.side_problems.borrow_mut().push(problem),
            Err(problem) => return Err(Error::Known(problem)),
        }
        Ok(text)
    }

    /// The value without the stray spaces around it.
    fn text(&self) -> Result<String, Error> {
        let text = self.resolved()?;
        if !self.is_leaf && !self.is_shorthand && !self.cursor.written_names().contains(&"0") {
            self.report_unknown_keys(&[]);
        }
        match text.trim() {
            "" if guards::is_unset_when_empty(&self.cursor.key) => Err(Error::Absent),
            "" => Ok(text),
            trimmed => Ok(trimmed.to_owned()),
        }
    }

    fn integer<T: TryFrom<i128> + std::fmt::Display>(&self, min: T, max: T) -> Result<T, Error> {
        let number = units::integer(&self.text()?).map_err(|fix| Error::expected("a whole number", fix))?;
        T::try_from(number).map_err(|_| Error::expected(format!("from {min} to {max}"), "change the value"))
    }

    /// Refuses a list where a table belongs. Read as a table, it would have the keys `0`, `1` and so on.
    fn refuse_list(&self) -> Result<(), Error> {
        let key = &self.cursor.key;
        let first = self.cursor.child("0");
        let mut values = first.values().chain(first.leaves().into_iter().map(|(_, found)| found));
        let Some(item) = values.find(|found| found.property.name.contains("[0]")) else {
            return Ok(());
        };
        let problem = Problem::error("invalid-value", format!("`{key}` is a table, not a list"));
        let fix = format!("give each entry a name: `{key}.NAME = …`");
        Err(Error::Known(problem.at(&item.property.place).fix(fix)))
    }

    /// Refuses a single value where a table belongs. Variables are exempt, since `SERVER=x` is not meant for wasmboot.
    fn refuse_single_value(&self) -> Result<(), Error> {
        let mut written = self
            .cursor
            .values()
            .filter(|found| found.source.kind != Kind::Variables);
        match written.find(|found| !found.property.text.is_empty()) {
            None => Ok(()),
            Some(found) => {
                let key = &self.cursor.key;
                let problem = Problem::error("invalid-value", format!("`{key}` is a table, not a single value"));
                let problem = problem.at(&found.property.place);
                Err(Error::Known(problem.fix(hints::for_single_value(key))))
            }
        }
    }

    fn report_unknown_keys(&self, fields: &[&str]) {
        for name in self.cursor.written_names() {
            if fields.contains(&name) || fields.iter().any(|field| uniform(field) == uniform(name)) {
                continue;
            }
            let unknown = self.cursor.named(name).only(|source| source.kind != Kind::Variables);
            let Some((place, kind)) = unknown.key_place() else {
                continue;
            };
            let fix = hints::for_unknown_key(&self.cursor.key, name, fields);
            // A guard that is misspelt would leave something open.
            let meant = nearest(name, fields.iter().copied());
            let is_guard = meant.is_some_and(|field| {
                ["roles", "security"].contains(&field)
                    || (field == "token" && self.cursor.key.to_string() == "management")
            }) || unknown
                .key
                .uniform()
                .starts_with(&["app".to_owned(), "security".to_owned()]);
            let is_in_overlay = unknown.strongest_source().is_some_and(|source| source.is_overlay);
            let problem = Problem::error("unknown-key", format!("`{}` is not a known key", unknown.key));
            let problem = problem.at(place).fix(fix);
            let is_referred_to = || unknown.value().is_some_and(|found| self.view.refers_to(found));
            let is_foreign_guard_name = guards::is_foreign_guard_name(&self.cursor.key, name) && !is_referred_to();
            let problem = if kind == Kind::Manifest || is_in_overlay || is_guard {
                problem
            } else if is_foreign_guard_name || guards::is_misspelt_guard(&self.cursor.key, meant) {
                format_1::downgrade_to_warning(problem)
            } else {
                problem.with_severity(Severity::Warning)
            };
            self.pass.side_problems.borrow_mut().push(problem);
        }
    }

    fn leaves(&self) -> Vec<(String, Self)> {
        let leaves = self.cursor.leaves().into_iter();
        let leaves = leaves.filter_map(|(key, _)| {
            let leaf = self.below(self.cursor.at(&key))?;
            Some((key.dotted(), Self { is_leaf: true, ..leaf }))
        });
        leaves.collect()
    }
}

macro_rules! integers {
    ($($method:ident $visit:ident $type:ty;)*) => {$(
        fn $method<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
            visitor.$visit(self.integer(<$type>::MIN, <$type>::MAX)?)
        }
    )*};
}

impl<'de> Deserializer<'de> for &Binder<'_> {
    type Error = Error;

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        visitor.visit_string(self.text()?)
    }

    forward_to_deserialize_any! {
        char str string bytes byte_buf unit unit_struct tuple tuple_struct identifier
    }

    integers! {
        deserialize_i8 visit_i8 i8; deserialize_i16 visit_i16 i16;
        deserialize_i32 visit_i32 i32; deserialize_i64 visit_i64 i64;
        deserialize_u8 visit_u8 u8; deserialize_u16 visit_u16 u16;
        deserialize_u32 visit_u32 u32; deserialize_u64 visit_u64 u64;
    }

    fn deserialize_bool<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        visitor.visit_bool(units::boolean(&self.text()?).map_err(|fix| Error::expected("a boolean", fix))?)
    }

    fn deserialize_f32<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        self.deserialize_f64(visitor)
    }

    fn deserialize_f64<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        visitor.visit_f64(units::number(&self.text()?).map_err(|fix| Error::expected("a number", fix))?)
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        if self.cursor.exists() || self.item.is_some() {
            visitor.visit_some(self)
        } else {
            visitor.visit_none()
        }
    }

    fn deserialize_ignored_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        self.refuse_single_value()?;
        visitor.visit_unit()
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(self, name: &'static str, visitor: V) -> Result<V::Value, Error> {
        match name {
            types::LOCATED => types::set_place(self.place()),
            types::FLAT => {
                self.refuse_single_value()?;
                return visitor.visit_map(Entries::new(self.leaves()));
            }
            types::SHORTHAND => {
                let is_shorthand = true;
                return visitor.visit_newtype_struct(&Binder {
                    is_shorthand,
                    ..self.clone()
                });
            }
            _ => {}
        }
        visitor.visit_newtype_struct(self)
    }

    fn deserialize_seq<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        let items = match self.cursor.list().map_err(Error::Known)? {
            List::Absent if self.cursor.written_names().is_empty() => return Err(Error::Absent),
            List::Absent => return Err(Error::expected("a list", "write it as [\"a\", \"b\"]")),
            List::Items(items) => items.into_iter().filter_map(|item| self.element(item)).collect(),
            List::Joined(found) => {
                let text = self.resolve(found)?;
                let texts = text.split(',').map(str::trim).filter(|text| !text.is_empty());
                let items = texts.enumerate().filter_map(|(index, text)| {
                    let item = Some((found, text.to_owned()));
                    let cursor = self.cursor.child(&index.to_string()).only(|_| false);
                    Some(Binder {
                        item,
                        ..self.below(cursor)?
                    })
                });
                items.collect()
            }
        };
        visitor.visit_seq(Items::new(items))
    }

    fn deserialize_map<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        self.refuse_single_value()?;
        self.refuse_list()?;
        let entry = self.pass.entries.borrow().get(&self.cursor.key).copied();
        let is_unexplored = entry.is_none() && !self.cursor.variables().is_empty();
        let names = self.cursor.entry_names(entry.unwrap_or(Entry::PLAIN));
        let entries = names.into_iter().filter_map(|name| {
            let mut value = self.element(self.cursor.named(&name))?;
            value.unexplored_map = is_unexplored.then(|| self.cursor.key.clone());
            Some((name, value))
        });
        visitor.visit_map(Entries::new(entries.collect()))
    }

    fn deserialize_struct<V: Visitor<'de>>(
        self,
        _name: &'static str,
        fields: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Error> {
        if let Some(map) = &self.unexplored_map {
            let may_be_single = self.is_shorthand;
            let entry = Entry { fields, may_be_single };
            self.pass.entries.borrow_mut().insert(map.clone(), entry);
            return Err(Error::Absent);
        }
        // A single value is the first field, and the other fields may still come from other sources.
        let short = self.found().filter(|_| self.is_shorthand);
        let is_short_strongest = self.cursor.strongest_value().is_some();
        if short.is_none() && !self.shared.is_some_and(|table| table.is_shorthand) {
            self.refuse_single_value()?;
        }
        self.report_unknown_keys(self.shared.map_or(fields, |table| &table.keys));
        let entries = fields.iter().enumerate().filter_map(|(position, &field)| {
            if !(self.cursor.may_have(field) || (position == 0 && short.is_some())) {
                return None;
            }
            let mut value = self.below(self.cursor.child(field))?;
            value.shared = self.shared.and_then(|table| table.child(field));
            match (value.cursor.exists(), position == 0 && short.is_some()) {
                (true, is_short) if !(is_short && is_short_strongest) => Some((field.to_owned(), value)),
                (_, true) => Some((field.to_owned(), self.clone())),
                _ => None,
            }
        });
        visitor.visit_map(Entries::new(entries.collect()))
    }

    fn deserialize_enum<V: Visitor<'de>>(
        self,
        _name: &'static str,
        variants: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Error> {
        let text = self.text()?;
        // People write `false` for `off`, since YAML taught them that the two are the same.
        let typed = if units::boolean(&text) == Ok(false) {
            "off".to_owned()
        } else {
            uniform(&text)
        };
        let Some(variant) = variants.iter().find(|variant| uniform(variant) == typed) else {
            let fix = match nearest(&text, variants.iter().copied()) {
                Some(variant) => format!("did you mean `{variant}`?"),
                None => hints::for_unknown_choice(&self.cursor.key).to_owned(),
            };
            return Err(Error::expected(format!("one of {}", quoted_list(variants)), fix));
        };
        visitor.visit_enum((*variant).into_deserializer())
    }
}
